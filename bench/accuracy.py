"""Completeness, purity, sky and clumps, beside Gnuastro and SExtractor. Takes about half an hour."""

import argparse
import warnings
from functools import partial

import gpuchisel
from bench import peers, real_data, trials


def ours(step=gpuchisel.detect, **options):
    return lambda image, channels=1: step(image, backend="numpy", nch1=channels, **options)


def gnuastro(segment=None):
    return lambda image, channels=1: peers.gnuastro(image, [f"--numchannels={channels},1"], segment)


def sextractor(*settings):
    return lambda image, channels=1: peers.sextractor(image, *settings)


def print_table(title, programs, rows, seeds):
    print(f"\n| {title} | {' | '.join(programs)} |\n{'|---' * (len(programs) + 1)}|")
    for name, trial in rows.items():
        figures = [
            trials.mean_of(lambda seed, t=trial, find=find: t(find, seed=seed), seeds) for find in programs.values()
        ]
        cells = [" / ".join(f"{value:.2f}" for value in each.values()) or "stops" for each in figures]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1012), metavar=("FIRST", "STOP"))
    parser.add_argument("--only", nargs="+", choices=["scenes", "sky", "real", "clumps", "errors"])
    parser.add_argument("--no-peers", action="store_true", help="leave out Gnuastro and SExtractor")
    args = parser.parse_args()
    seeds = range(*args.seeds)
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    peers_left_out = {"Gnuastro", "SExtractor"} if args.no_peers else set()

    def table(title, programs, rows, seeds):
        print_table(title, {name: each for name, each in programs.items() if name not in peers_left_out}, rows, seeds)

    detectors = {
        "default": ours(),
        "paper": ours(preset="paper"),
        "Gnuastro": gnuastro(),
        "SExtractor": sextractor(0.6),
    }

    if not args.only or "scenes" in args.only:
        rows = {scene: partial(trials.paper_scene, scene=scene) for scene in trials.PAPER_SCENES}
        rows |= {"faint stars": trials.point_sources, "correlated noise (false only)": trials.correlated_noise}
        table("Completeness / false / sky bias", detectors, rows, seeds)
    if not args.only or "sky" in args.only:
        table(
            "RMS error of the sky",
            detectors,
            {kind: partial(trials.uneven_sky, kind=kind) for kind in trials.SKIES},
            seeds,
        )
    if not args.only or "real" in args.only:
        table(
            "Injected sources found",
            detectors,
            {n: partial(trials.injected, name=n) for n in real_data.images("sdss", "hdfs")},
            seeds,
        )
        images = real_data.images(*(name for name in real_data.IMAGES if name != "xmm"))
        images |= {"mock nebula": trials.nebula(seeds[0]), "mock crowd": trials.crowded_field(seeds[0])}
        rows = {
            name: lambda find, seed, image=image: trials.bright_peaks(find, image) for name, image in images.items()
        }
        table("Peaks at 20 sigma / inside a detection", {n: detectors[n] for n in ("default", "Gnuastro")}, rows, [0])
    if not args.only or "clumps" in args.only:
        programs = {
            "summit, 0.995 (default)": ours(gpuchisel.run),
            "summit, 0.99": ours(gpuchisel.run, segquant=0.99),
            "summit, 0.95": ours(gpuchisel.run, segquant=0.95),
            "summit, 0.999": ours(gpuchisel.run, segquant=0.999),
            "peak, 0.99": ours(gpuchisel.run, clumptest="peak", segquant=0.99),
            "mean, 0.99": ours(gpuchisel.run, clumptest="mean", segquant=0.99),
            "Gnuastro": gnuastro(segment=()),
            "SExtractor": sextractor(1.5, peers.SMALL_KERNEL),
        }
        rows = {
            f"pairs {apart} pixels apart: split": partial(trials.close_pairs, separation=apart) for apart in (4, 5, 6)
        }
        rows |= {
            "smooth galaxy: false clumps / none at centre": trials.smooth_galaxies,
            "saturated star: one clump": trials.saturated_stars,
            "star at the edge: has a clump": trials.edge_stars,
        }
        table("Clumps", programs, rows, seeds)
    if not args.only or "errors" in args.only:
        print("\n| Scatter of the flux over its quoted error | Fixed labels | Detected anew each time |\n|---|---|---|")
        for flux in 1e4, 3e4, 3e5, 3e6:
            print("| galaxies of {:,.0f} counts | {:.2f} | {:.2f} |".format(flux, *trials.flux_scatter(flux, seeds)))


if __name__ == "__main__":
    main()
