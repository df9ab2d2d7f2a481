"""`lines` on mock cubes: what it finds, and its time beside Gnuastro's 3-D NoiseChisel. Takes 8 minutes on Linux."""

import argparse
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

import gpuchisel
from bench import peers
from bench.timing import medians, table
from bench.yardsticks import cubes

GNUASTRO_3D = "/etc/astnoisechisel-3d.conf"
FIGURES = {
    "Found at S/N 6 to 8": "6-8 found",
    "Found above S/N 8": "8-inf found",
    "False sources a cube": "false",
    "Residuals of the continuum a cube": "continuum",
    "Good above S/N 8": "8-inf good",
    "Median flux over the truth": "8-inf flux",
    "Pairs: merged": "paired merged",
    "Others: split": "8-inf split",
}
MEMORY = """
import sys, numpy as np, gpuchisel
def status(key):
    return 1024 * int(next(line for line in open("/proc/self/status") if line.startswith(key)).split()[1])
options = dict(backend="numpy", threads=1, progress=False)
gpuchisel.lines(sys.argv[2], **options)
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS")
gpuchisel.lines(sys.argv[1], **options).labels
print(status("VmHWM") - before)
"""

search = partial(gpuchisel.lines, backend="numpy", threads=1, progress=False)


def as_hdu(scene):
    return fits.PrimaryHDU(scene.cube, fits.Header(scene.header))


def scored(name, seeds, empty=False):
    scenes = (cubes.make(name, seed, empty) for seed in seeds)
    return cubes.score([cubes.compare(scene, search(as_hdu(scene)).labels) for scene in scenes])


def costs(name, folder):
    """Times one cube from file to file, on one thread; and measures the memory, and a cube of ten times the voxels."""
    scene = cubes.make(name, 1000)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(scene.cube, fits.Header(scene.header))]).writeto(folder / "in.fits")
    fits.writeto(folder / "small.fits", scene.cube[:60, :60, :60], fits.Header(scene.header))
    fits.writeto(folder / "ten.fits", np.tile(scene.cube, (1, 2, 5)), fits.Header(scene.header))

    def ours(file):
        search(folder / file).write(folder / "out.fits", overwrite=True)

    gnuastro = "astnoisechisel", "in.fits", f"--config={GNUASTRO_3D}", "--numthreads=1", "--quiet"
    works = {"ours": partial(ours, "in.fits"), "ten": partial(ours, "ten.fits")}
    times = medians(works | {"Gnuastro": partial(peers.call, *gnuastro, folder=folder)}, 3)
    peak = subprocess.check_output([sys.executable, "-c", MEMORY, "in.fits", "small.fits"], cwd=folder)
    return {
        "Seconds, file to file": times["ours"],
        "Times faster than Gnuastro": times["Gnuastro"] / times["ours"],
        "Ten times the voxels: time": times["ten"] / times["ours"],
        "Peak memory, over the cube's": int(peak) / scene.cube.nbytes,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(3000, 3024), metavar=("FIRST", "STOP"))
    seeds = range(*parser.parse_args().seeds)
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    columns = []
    for name in "hi", "ifu":
        figures = scored(name, seeds)
        column = {title: figures[key] for title, key in FIGURES.items()}
        column["False sources an empty cube"] = scored(name, seeds, empty=True)["false"]
        with tempfile.TemporaryDirectory() as folder:
            columns.append(column | costs(name, Path(folder)))
    table(("Figure", "`hi`", "`ifu`"), ((title, *(f"{each[title]:.2f}" for each in columns)) for title in columns[0]))


if __name__ == "__main__":
    main()
