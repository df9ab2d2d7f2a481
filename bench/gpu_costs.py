"""What one run asks of a GPU, counted on the rig, an estimate of its kernels' time, and the host's own time.

The model is an RTX 4090, and is good to about a half. A launch takes LAUNCH_SECONDS plus the greatest of the times
for its instructions, its float64 instructions, its loads and stores, and its bytes, which are at most those of its
arrays. Moves and reads of parameters are not counted, since `ptxas` folds them into operands. Clearing an array
costs as a launch does. The model takes the card to be full throughout, which it is not at the end of a relaxation.

The host's time is measured, in runs whose launches do nothing and whose downloads are those of the first run.
"""

import argparse
import re
import tempfile
import warnings
from collections import Counter
from functools import cache, partial
from pathlib import Path

import numpy as np

import gpuchisel
from bench import peers, shared
from bench.timing import seconds as seconds_of
from bench.timing import table
from tests.rig.install import simulated
from tests.rig.machine import Traffic

LAUNCH_SECONDS = 2.5e-6
CLOCKS_A_SECOND = 128 * 2.5e9  # over all multiprocessors
CLOCKS_AN_INSTRUCTION, CLOCKS_A_FLOAT64, CLOCKS_AN_ACCESS = 1 / 2.4, 18, 2.5  # each by a whole warp
MEMORY_BYTES_A_SECOND, BUS_BYTES_A_SECOND = 0.9e12, 25e9


@cache
def _prices(program):
    """For each instruction: whether it counts, is float64 arithmetic, or is an access; and its global bytes a lane."""
    code = program.kernel.code
    accesses = [each.name.startswith(("ld.", "st.", "atom.")) and ".param" not in each.name for each in code]
    doubles = ["f64" in each.name and not access for each, access in zip(code, accesses, strict=True)]
    sizes = [int(re.search(r"\d+$", each.name)[0]) // 8 if each.space == "global" else 0 for each in code]
    costs = [not each.name.startswith(("mov", "cvta", "ld.param")) for each in code]
    return np.array(costs), np.array(doubles), np.array(accesses), np.array(sizes)


def estimated_seconds(launch):
    (by_warps, by_lanes), (costs, doubles, accesses, sizes) = launch.counts.astype(float), _prices(launch.program)
    clocks = max(
        by_warps @ costs * CLOCKS_AN_INSTRUCTION,
        by_warps @ doubles * CLOCKS_A_FLOAT64,
        by_warps @ accesses * CLOCKS_AN_ACCESS,
    )
    return LAUNCH_SECONDS + max(
        clocks / CLOCKS_A_SECOND, min(by_lanes @ sizes, launch.array_bytes) / MEMORY_BYTES_A_SECOND
    )


def report(traffic, image, kernels):
    seconds = Counter()
    for launch in traffic.executed:
        seconds[launch.program.kernel.name] += estimated_seconds(launch)
    seconds["(clearing)"] = sum(LAUNCH_SECONDS + size / MEMORY_BYTES_A_SECOND for size in traffic.clearings)
    copies = (sum(traffic.uploads) + sum(traffic.downloads)) / BUS_BYTES_A_SECOND
    rows = {
        "Launches": traffic.launches.total(),
        "Arrays cleared": len(traffic.clearings),
        "Blocking waits": traffic.waits,
        "Small uploads": sum(size < image.nbytes for size in traffic.uploads),
        "Bytes up, over the image's": f"{sum(traffic.uploads) / image.nbytes:.2f}",
        "Bytes down, over the image's": f"{sum(traffic.downloads) / image.nbytes:.2f}",
        "Peak bytes a pixel": f"{traffic.peak_bytes / image.size:.1f}",
        "Estimated ms, kernels": f"{1e3 * seconds.total():.1f}",
        "Estimated ms, with copies": f"{1e3 * (seconds.total() + copies):.1f}",
    }
    table(["One run", "Count or estimate"], rows.items())
    costliest = [(name, traffic.launches[name], f"{1e3 * each:.2f}") for name, each in seconds.most_common(kernels)]
    table(["Kernel", "Launches", "Estimated ms"], costliest)


def host_seconds(machine, work):
    """For each step of `work`, with the kernels skipped."""
    import cupy

    def steps():
        machine.replay, stepping = iter(machine.answers), work()
        return [seconds_of(partial(next, stepping, None)) for _ in range(2)]

    with cupy.cuda.using_allocator(cupy.get_default_memory_pool().malloc):
        took = np.median([steps() for _ in range(9)], axis=0)
    machine.replay = None
    return took


def gnuastro_seconds(image):
    with tempfile.TemporaryDirectory() as folder:
        peers.write_image(Path(folder, "in.fits"), image)
        return seconds_of(partial(peers.gnuastro_files, Path(folder), 2))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=shared.CCD, metavar=("ROWS", "COLUMNS"))
    parser.add_argument("--preset", default="default")
    parser.add_argument("--kernels", type=int, default=12, help="how many of the costliest to list")
    parser.add_argument("--gnuastro", action="store_true", help="also time Gnuastro, for the host's share of that")
    args = parser.parse_args(arguments)
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    image = shared.field(tuple(args.shape))

    def work():
        found = gpuchisel.run(image, backend="cupy", preset=args.preset)
        yield found, f"{image.shape[0]} x {image.shape[1]} pixels, {len(found.catalog)} objects"
        if found.params.sources:
            yield found, f"\nWhat its {len(found.sources)} sources add:"

    with simulated(racing=False, answers=[]) as machine:
        for found, title in work():  # noqa: B007
            print(title)
            report(machine.traffic, image, args.kernels)
            machine.traffic = Traffic()
        run, sources = host_seconds(machine, work)
        same = np.array_equal(found.objects, gpuchisel.run(image, backend="numpy", preset=args.preset).objects)
    share = f", 1/{gnuastro_seconds(image) / run:.0f} of Gnuastro's time" if args.gnuastro else ""
    print(f"\nThe host takes {1e3 * run:.0f} ms{share}; sources add {1e3 * sources:.0f} ms.")
    print("\nThe labels are", "the CPU's." if same else "NOT the CPU's.")


if __name__ == "__main__":
    main()
