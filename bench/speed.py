"""The CPU backend beside Gnuastro, photutils, SExtractor and sep, on the paper's CCD size. Takes about ten minutes."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

import gpuchisel
from bench import peers, real_data, shared, trials
from bench.probe import serial_share, timed_operations
from bench.timing import medians, peak_memory, seconds, table
from gpuchisel import mock
from gpuchisel.backends import cpu_backend
from gpuchisel.inputs.opening import open_exposure
from gpuchisel.settings.options import Options

THREADS = 2
TEN = "ten times the pixels and the sources"
CUT_OUTS = "cut-outs"
PHOTOMETRY = f"{peers.SEXTRACTOR_COLUMNS} XWIN_IMAGE YWIN_IMAGE FLUX_AUTO FLUXERR_AUTO"


def in_memory(image, **options):
    result = gpuchisel.run(image, **{"backend": "numpy", "threads": THREADS} | options)
    len(result.catalog)
    return result


def with_sources(image):
    len(in_memory(image).sources)


def file_to_file(folder, **options):
    (folder / "ours.fits").unlink(missing_ok=True)
    in_memory(folder / "in.fits", **options).write(folder / "ours.fits")


def command(folder, *arguments, **environment):
    (folder / "in_chisel.fits").unlink(missing_ok=True)
    line = [sys.executable, "-m", "gpuchisel", *arguments]
    # An installed package has its bytecode, whatever this shell says of writing it.
    environment |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    subprocess.run(line, cwd=folder, env=os.environ | environment, capture_output=True, check=True)


def remove_outputs(folder):
    """Spares each program the deletion of its last files, which can take 0.1 s once they have reached the disk."""
    for path in {*folder.glob("*.fits")} - {folder / "in.fits"}:
        path.unlink()


def on_one_thread(path):
    in_memory(np.load(path, mmap_mode="r"), threads=1)


def thread_gains(image, folder, rounds):
    """What a second thread gives; and the most that this machine can, which is what a second process gives."""
    np.save(folder / "image.npy", image)
    with ProcessPoolExecutor(2) as pool:
        works = {count: partial(in_memory, image, threads=count) for count in (1, 2)}
        works["apart"] = lambda: list(pool.map(on_one_thread, [folder / "image.npy"] * 2))
        works["apart"]()
        took = medians(works, rounds)
    return took[1] / took[2], 2 * took[1] / took["apart"]


def tenfold(shape):
    scenes = shared.scenes()
    return scenes.observe(sum(scenes.signal(scenes.field(shape, seed), shape) for seed in range(10)), 0)


def hard_images(image):
    y, x = np.indices(image.shape, np.float32)
    galaxy = 4e4 * np.exp(-np.hypot(y - 2088, x - 1024) / 150)
    return {
        "ten times the sources": tenfold(image.shape),
        "a crowded field": np.tile(trials.crowded_field(0, (1044, 1024)), (4, 2)),
        "one galaxy over half the frame": image + mock.observe(galaxy, sky=0, seed=0),
        "a third blank, in one piece": np.where(x < image.shape[1] / 3, np.nan, image),
        "a third blank, scattered": np.where(np.random.default_rng(0).random(image.shape) < 1 / 3, np.nan, image),
        **{f"`{name}`": shared.survey_scene(name, 1000).image for name in ("deep", "cluster", "stars")},
        **real_data.images("kids_r"),
    }


def against_peers(image, folder, rounds):
    run_line = "run", "in.fits", "--backend=numpy", f"--threads={THREADS}"
    cut_outs = [image[top : top + 128, 500:628].copy() for top in range(0, 3000, 300)]
    works = {
        "gpuchisel, in memory": partial(in_memory, image),
        "gpuchisel, in memory, one thread": partial(in_memory, image, threads=1),
        "gpuchisel, in memory, with `sources`": partial(with_sources, image),
        CUT_OUTS: lambda: [with_sources(cut_out) for cut_out in cut_outs],
        "sep, in memory, one thread": partial(peers.sep_objects, image),
        "sep, with photometry": partial(peers.sep_photometry, image),
        "gpuchisel, file to file": partial(file_to_file, folder),
        "gpuchisel, file to file, `sources=False`": partial(file_to_file, folder, sources=False),
        "gpuchisel `gnuastro`, file to file": partial(file_to_file, folder, preset="gnuastro"),
        "gpuchisel, the command": partial(command, folder, *run_line),
        "SExtractor, file to file": partial(peers.sextractor_files, folder, threads=THREADS, columns=PHOTOMETRY),
        "Gnuastro, file to file": partial(peers.gnuastro_files, folder, THREADS),
        "photutils, in memory": partial(peers.photutils_catalog, image),
    }
    for preset in "default", "gnuastro":
        file_to_file(folder, preset=preset)
    command(folder, *run_line)
    took = medians(works, rounds, prepare=partial(remove_outputs, folder))
    cut_out = took.pop(CUT_OUTS) / len(cut_outs)
    gnuastro, sep = took["Gnuastro, file to file"], took["sep, in memory, one thread"]
    rows = [(name, f"{each:.2f}", f"{gnuastro / each:.1f}", f"{each / sep:.2f}") for name, each in took.items()]
    table(["Program", "Seconds", "Times faster than Gnuastro", "Time over sep's"], rows)
    whole = took["gpuchisel, in memory, with `sources`"]
    print(f"\nA 128 x 128 cut-out, with `sources`: {1e3 * cut_out:.0f} ms, 1/{whole / cut_out:.0f} of the frame's.")
    first = seconds(partial(command, folder, *run_line, NUMBA_CACHE_DIR=str(folder / "cache")))
    return gnuastro, first


def file_costs(image, folder, rounds):
    """Processor time, on all threads, since that is what a workstation's workers compete for."""
    fits.CompImageHDU(image, quantize_method=1).writeto(folder / "in.fits.fz")
    result = in_memory(image)
    works = {
        "plain": partial(open_exposure, folder / "in.fits", Options.parse({})),
        "rice": partial(open_exposure, folder / "in.fits.fz", Options.parse({})),
        "astropy": partial(fits.getdata, folder / "in.fits.fz"),
        "full": partial(result.write, folder / "full.fits", overwrite=True),
        "compact": partial(result.write, folder / "compact.fits", overwrite=True, compact=True),
    }
    medians(works, 1)
    took = medians(works, rounds, time.process_time)
    rows = [
        ("What RICE tiles add to the input, over astropy's reading of them", took["rice"] - took["plain"], "astropy"),
        ("Writing `compact`, over writing the full file", took["compact"], "full"),
    ]
    table(["Processor time", "ms", "Ratio"], [(n, f"{1e3 * t:.0f}", f"{t / took[peer]:.2f}") for n, t, peer in rows])


def costs(images, rounds):
    columns = []
    for work in in_memory, with_sources:
        took = medians({name: partial(work, each) for name, each in images.items()}, rounds)
        columns.append(
            [f"{took[name] / images[name].size / (took['field'] / images['field'].size):.1f}" for name in took]
        )
    table(["Time a pixel, over `field`'s", "With `catalog`", "With `sources` too"], zip(images, *columns, strict=True))


def profile(image, rounds):
    stages, hosts = [], []
    for _ in range(rounds):
        with timed_operations() as operations:
            hosts.append(seconds(lambda: stages.append(in_memory(image).timings)) - operations.total())
    table(
        ["Stage", "Milliseconds"], [(name, f"{1e3 * np.median([s[name] for s in stages]):.0f}") for name in stages[0]]
    )
    table(["Costliest operations", "Milliseconds"], [(name, f"{1e3 * t:.0f}") for name, t in operations.most_common(6)])
    return np.median(hosts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    warnings.simplefilter("ignore")
    image = shared.field()
    print(cpu_backend(THREADS).describe())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        peers.write_image(folder / "in.fits", image)
        gnuastro, first_run = against_peers(image, folder, rounds)
        file_costs(image, folder, 2 * rounds + 1)
        host = profile(image, 2 * rounds)
        images = {"field": image, TEN: np.tile(image, (2, 5))} | hard_images(image)
        costs(images, rounds)
        serial = np.median([serial_share(partial(in_memory, image)) for _ in range(2 * rounds)])
        gain, ceiling = thread_gains(image, folder, 5 * rounds)
        memory = {}
        for each in "field", TEN:
            np.save(folder / "image.npy", images[each])
            memory[each] = peak_memory(folder / "image.npy")
        start = medians({"help": partial(command, folder, "--help")}, 5)["help"]
    rows = [
        ("First run, with compilation", f"{first_run:.0f} s"),
        ("`gpuchisel --help`", f"{start:.2f} s"),
        (
            "Peak memory above a warm process, with the input and `sources`",
            f"{memory['field'] / image.size:.1f} bytes a pixel",
        ),
        ("Share of a one-thread run that 32 threads cannot share", f"1/{1 / serial:.1f}"),
        ("Ten times the pixels: memory", f"{memory[TEN] / memory['field']:.1f} times"),
        ("Two threads against one", f"{gain:.2f} times (two processes at once: {ceiling:.2f})"),
        (
            "The host's share, outside backend operations",
            f"{1e3 * host:.0f} ms, 1/{gnuastro / host:.0f} of Gnuastro's time",
        ),
    ]
    table(["Measure", "Value"], rows)


if __name__ == "__main__":
    main()
