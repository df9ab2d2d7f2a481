"""An image in strips beside the same image whole. Takes 3 minutes on Linux; --huge takes 55 GB of disk."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import gpuchisel
from bench import real_data, shared
from bench.timing import table
from gpuchisel.arrays.sections import Sections, strips
from gpuchisel.outputs.hdus import header_bytes

TILE, HUGE, CAP = 2500, 50_000, 6 * 10**9
JOB = """
import resource, sys, time, gpuchisel
from gpuchisel.cli import main
def status(key):
    return 1024 * int(next(line for line in open("/proc/self/status") if line.startswith(key)).split()[1])
resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[1]),) * 2)
repr(gpuchisel.run(gpuchisel.mock.field((400, 400))[0], backend="numpy"))
open("/proc/self/clear_refs", "w").write("5")
before, start = status("VmRSS"), time.perf_counter()
assert main(["run", *sys.argv[2:], "--backend", "numpy", "--threads", "2"]) == 0
print(time.perf_counter() - start, status("VmHWM") - before, status("VmHWM"))
"""


def command(*arguments, cap=-1):
    """Its seconds, its peak bytes above a warm process, and its peak bytes."""
    done = subprocess.run([sys.executable, "-c", JOB, *map(str, (cap, *arguments))], stdout=subprocess.PIPE, check=True)
    return [float(each) for each in done.stdout.splitlines()[-1].split()]


def differences(whole, in_strips):
    """Pixels whose labels differ, by kind; the sky's greatest difference in sigma; and the share of rows that agree."""
    found = {}
    for name in "detections", "objects", "clumps":
        mine = getattr(whole, name)
        found[name] = sum(
            int((strip != mine[top : top + len(strip)]).sum()) for top, strip in strips(getattr(in_strips, name))
        )
    found["sky"] = float(np.abs((np.asarray(in_strips.sky) - whole.sky) / whole.sky_std).max())
    first, second = (np.column_stack([each.sources["x"], each.sources["y"]]) for each in (whole, in_strips))
    distance, nearest = KDTree(second).query(first)
    same = np.isclose(
        in_strips.sources["flux"][nearest], whole.sources["flux"], 0, whole.sources["flux_err"] / 10, True
    )
    return found | {"rows": int(np.sum(same & (distance < 0.05))) / max(len(first), len(second))}


def write_field(path, side, share=1.0):
    """The `field` scene, with that share of its sources, repeated under fresh noise. Returns its brightest ones."""
    scenes, rng = shared.scenes(), np.random.default_rng(1000)
    sources = [each for each in scenes.field((TILE, TILE), 1000) if rng.random() < share]
    light = np.tile(scenes.signal(sources, (TILE, TILE)).astype("f4"), -(-side // TILE))[:, :side]
    cards = [("SIMPLE", True), ("BITPIX", 16), ("NAXIS", 2), ("NAXIS1", side), ("NAXIS2", side)]
    with path.open("wb") as file:
        file.write(header_bytes(cards))
        for top in range(0, side, 250):
            mean = 10_000 + light[top % TILE :][: min(250, side - top)]
            file.write((mean + np.sqrt(mean) * rng.standard_normal(mean.shape, "f4")).clip(0, 32767).astype(">i2").data)
        file.write(bytes(-file.tell() % 2880))
    return np.array([(each.x, each.y) for each in sources if -15 < each.magnitude < -11.5])


def huge(folder, share):
    needed = HUGE**2 * 22
    if shutil.disk_usage(folder).free < needed:
        sys.exit(f"This needs {needed / 1e9:.0f} GB in {folder}; set TMPDIR.")
    write_field(folder / "frame.fits", TILE, share)
    frame = np.median([command(folder / "frame.fits", "-o", folder, "--compact", "--overwrite")[0] for _ in range(3)])
    bright = write_field(folder / "huge.fits", HUGE, share)
    took, _, peak = command(folder / "huge.fits", "-o", folder, "--compact", "--max-memory", "1.5GB", cap=CAP)
    result = gpuchisel.load(folder / "huge_chisel.fits")
    assert isinstance(result.objects, Sections)
    tree = KDTree(np.column_stack([result.sources["x"], result.sources["y"]]))
    first, last = (np.vstack([np.add(bright, (x, y)) for x in range(0, HUGE, TILE)]) for y in (0, HUGE - TILE))
    corner = (last[np.argmax(last.sum(axis=1))] + 0.5).astype(int)
    yield "Sources", len(result.sources)
    for name, places in ("first", first), ("last", last):
        yield (
            f"Bright sources found within 2 pixels, in the {name} {TILE} rows",
            f"{np.mean(tree.query(places)[0] < 2):.3f}",
        )
    yield "The last of them is labelled", bool(result.objects[corner[1], corner[0]])
    yield "Peak memory", f"{peak / 1e9:.1f} GB"
    yield "Nanoseconds a pixel; in a single frame", f"{1e9 * took / HUGE**2:.0f}; {1e9 * frame / TILE**2:.0f}"


def ordinary(folder):
    write_field(folder / "in.fits", 7000)
    runs = {"whole": (), "strips": ("--max-memory", "300MB")}
    rounds = [
        [
            command(folder / "in.fits", "-o", folder / f"{name}.fits", "--overwrite", "-q", *more)
            for name, more in runs.items()
        ]
        for _ in range(3)
    ]
    (whole, in_strips), (whole_peak, peak), _ = np.median(rounds, axis=0).T
    yield "7000 x 7000 in 300 MB: time over the whole image's", f"{in_strips / whole:.2f}"
    yield "Peak MB above the imports; the whole image's", f"{peak / 1e6:.0f}; {whole_peak / 1e6:.0f}"
    yield "Differences", differences(*(gpuchisel.load(folder / f"{name}.fits") for name in runs))
    for name, image in ({"`cluster`": shared.survey_scene("cluster", 1000).image} | real_data.images("kids_r")).items():
        in_strips = gpuchisel.run(image, max_memory=6 * image.size, progress=False, backend="numpy")
        yield f"Differences for {name}, in 10 strips", differences(gpuchisel.run(image, backend="numpy"), in_strips)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--huge", action="store_true", help=f"run {HUGE} x {HUGE} pixels under a cap of 6 GB instead")
    parser.add_argument("--share", type=float, default=1.0, help="of the scene's sources, for that")
    args = parser.parse_args()
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    with tempfile.TemporaryDirectory() as folder:
        table(("Figure", "Value"), huge(Path(folder), args.share) if args.huge else ordinary(Path(folder)))


if __name__ == "__main__":
    main()
