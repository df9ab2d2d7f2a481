"""How closely the `gnuastro` preset follows the real programs."""

import warnings

import numpy as np

import gpuchisel
from bench import peers, real_data, shared
from gpuchisel.cli.spellings import translate

CONFIGURATIONS = {
    "defaults": ({}, {}),
    "tuned": (
        {"tilesize": "25,35", "qthresh": "0.35", "meanmedqdiff": "0.02", "noerodequant": "0.95", "snquant": "0.98"}
        | {
            "detgrowquant": "0.8",
            "detgrowmaxholesize": "1000",
            "holengb": "4",
            "dthresh": "0.1",
            "snminarea": "12",
        }
        | {"sigmaclip": "4,3", "interpnumngb": "9", "minskyfrac": "0.6", "cleangrowndet": "1"},
        {"snquant": "0.99", "gthresh": "1", "objbordersn": "2", "minriverlength": "10"},
    ),
    "channels": (
        {
            "numchannels": "2,1",
            "largetilesize": "150,150",
            "remainderfrac": "0.5",
            "smoothwidth": "3",
            "outliersigma": "10",
        },
        {"numchannels": "2,1", "largetilesize": "150,150", "remainderfrac": "0.5"},
    ),
}
FLAGS = {"cleangrowndet", "workoverch"}
PROCESSED_BY_GNUASTRO = "sdss", "ntt", "hdfs", "decam", "saao"


def configurations_for(name):
    """Those under which Gnuastro itself does not stop on the image."""
    stops = {"decam": ("tuned", "channels"), "saao": ("tuned",), "hdfs": ("channels",)}
    return [configuration for configuration in CONFIGURATIONS if configuration not in stops.get(name, ())]


def compare(image, configuration):
    detect, segment = CONFIGURATIONS[configuration]
    arguments = [
        [f"--{n}" if n in FLAGS else f"--{n}={v}" for n, v in options.items()] for options in (detect, segment)
    ]
    try:
        theirs = peers.gnuastro(image, *arguments)
    except peers.PeerStopped:  # Segment needs blank sky; with a given threshold it can still be compared
        segment = segment | {"clumpsnthresh": "1"}
        theirs = peers.gnuastro(image, arguments[0], [*arguments[1], "--clumpsnthresh=1"])
    detection = gpuchisel.detect(image, preset="gnuastro", backend="numpy", **translate(detect, "detect"))
    ours = gpuchisel.segment(detection, keepmaxnearriver=True, **translate(segment, "segment"))
    mine, other = ours.detections > 0, theirs.detections > 0
    sky_difference = np.abs(ours.sky - theirs.sky) / theirs.sky_std
    return {
        "overlap": (mine & other).sum() / (mine | other).sum(),
        "detection S/N": ours.sn_threshold / theirs.sn_threshold - 1,
        "clump S/N": ours.clump_sn_threshold / theirs.clump_sn_threshold - 1,
        "sky, RMS": np.sqrt(np.nanmean(sky_difference**2)),
        "sky, worst": np.nanmax(sky_difference),
        "objects": ours.objects.max() / theirs.objects.max() - 1,
        "clumps": ours.clumps.max() / theirs.clumps.max() - 1,
    }


def main():
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    images = {f"field {seed}": shared.field((1000, 1200), seed) for seed in range(3)}
    images |= real_data.images(*PROCESSED_BY_GNUASTRO)
    print("| Image | Configuration | Overlap | Detection S/N | Clump S/N | Sky, RMS | Sky, worst | Objects | Clumps |")
    print("|---" * 9 + "|")
    for configuration in CONFIGURATIONS:
        for name, image in images.items():
            try:
                row = "{:.3f} | {:+.1%} | {:+.1%} | {:.4f} | {:.3f} | {:+.1%} | {:+.1%}".format(
                    *compare(image, configuration).values()
                )
            except peers.PeerStopped:
                row = "Gnuastro stops" + " |" * 6
            print(f"| {name} | {configuration} | {row} |", flush=True)


if __name__ == "__main__":
    main()
