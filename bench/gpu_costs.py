"""What one run asks of a GPU, counted on the rig, an estimate of its kernels' time, and the host's own time.

The model is an RTX 4090, and is good to about a half. A launch takes LAUNCH_SECONDS plus the greatest of the times
for its instructions, its float64 instructions, its loads and stores, its atomics on global memory, and its bytes, which
are at most those of its arrays. Fences stall their warps, so their time is added. Moves and reads of parameters are not
counted, since `ptxas` folds them into operands; divisions and roots count as the routines that it puts in their place.
Clearing an array costs as a launch does. The model takes the card to be full throughout, which it is not at the end of
a relaxation.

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
CLOCKS_A_FENCE = 208  # a round trip of 500 ns to the second cache, if only a multiprocessor's six blocks overlap
ATOMICS_A_SECOND = 1e11  # lanes: one a clock in each slice of that cache
RETRIES = 10  # of the compare-and-swap loop that an atomic on a shared float becomes
ROUTINES = {"div": 10, "rem": 10, "sqrt": 8, "rcp": 8}  # instructions that each becomes
MEMORY_BYTES_A_SECOND, PINNED_BYTES_A_SECOND, PAGEABLE_BYTES_A_SECOND = 0.9e12, 25e9, 10e9
STEPS = ("`run`, with `catalog`", "`sources`", "Writing the full file")


def _price(instruction):
    """Its clocks to issue, in float64 units, in load units and in stalls; then, a lane, its atomics and its bytes."""
    name, verb = instruction.name, instruction.name.split(".")[0]
    is_access = verb in ("ld", "st", "atom") and ".param" not in name
    retries = RETRIES * (verb == "atom" and instruction.space == "shared" and ".f" in name)
    length = 0 if verb in ("mov", "cvta") or ".param" in name else 4 * retries or ROUTINES.get(verb, 1)
    doubles = ("f64" in name) * (retries if is_access else length)
    is_global = is_access and instruction.space == "global"
    return (
        length * CLOCKS_AN_INSTRUCTION,
        doubles * CLOCKS_A_FLOAT64,
        (2 * retries or is_access) * CLOCKS_AN_ACCESS,
        (verb == "membar") * CLOCKS_A_FENCE,
        is_global and verb == "atom",
        int(re.search(r"\d+$", name)[0]) // 8 if is_global else 0,
    )


@cache
def _prices(program):
    return np.array([_price(each) for each in program.kernel.code], float)


def estimated_seconds(launch):
    (by_warps, by_lanes), prices = launch.counts.astype(float), _prices(launch.program)
    *units, stalls = by_warps @ prices[:, :4] / CLOCKS_A_SECOND
    atomics, size = by_lanes @ prices[:, 4:]
    memory = min(size, launch.array_bytes) / MEMORY_BYTES_A_SECOND
    return LAUNCH_SECONDS + max(*units, atomics / ATOMICS_A_SECOND, memory) + stalls


def copying_seconds(traffic):
    pageable = sum(traffic.pageable_uploads) + sum(traffic.pageable_downloads)
    pinned = sum(traffic.uploads) + sum(traffic.downloads) - pageable
    return pinned / PINNED_BYTES_A_SECOND + pageable / PAGEABLE_BYTES_A_SECOND


def kernel_seconds(traffic):
    seconds = Counter()
    for launch in traffic.executed:
        seconds[launch.program.kernel.name] += estimated_seconds(launch)
    seconds["(clearing)"] = sum(LAUNCH_SECONDS + size / MEMORY_BYTES_A_SECOND for size in traffic.clearings)
    return seconds


def figures(traffic, image):
    kernels = kernel_seconds(traffic).total()
    return {
        "Launches": traffic.launches.total(),
        "Arrays cleared": len(traffic.clearings),
        "Blocking waits": traffic.waits,
        "Small uploads": sum(size < image.nbytes for size in traffic.uploads),
        "Bytes up, over the image's": f"{sum(traffic.uploads) / image.nbytes:.2f}",
        "Bytes down, over the image's": f"{sum(traffic.downloads) / image.nbytes:.2f}",
        "Peak bytes a pixel": f"{traffic.peak_bytes / image.size:.1f}",
        "Estimated ms, kernels": f"{1e3 * kernels:.1f}",
        "Estimated ms, with copies": f"{1e3 * (kernels + copying_seconds(traffic)):.1f}",
    }


def steps(image, preset, folder):
    """Does each of STEPS in turn."""
    found = gpuchisel.run(image, backend="cupy", preset=preset)
    yield found, len(found.catalog)
    yield found, found.params.sources and len(found.sources)
    yield found, found.write(Path(folder, "out.fits"), overwrite=True)


def host_seconds(machine, work, peer):
    """The median time of each step with the kernels skipped, and of the peer, which takes turns with them."""
    import cupy

    def once():
        machine.replay, stepping = iter(machine.answers), work()
        return [*(seconds_of(partial(next, stepping)) for _ in STEPS), seconds_of(peer)]

    with cupy.cuda.using_allocator(cupy.get_default_memory_pool().malloc):
        took = np.median([once() for _ in range(9)], axis=0)
    machine.replay = None
    return took


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=shared.CCD, metavar=("ROWS", "COLUMNS"))
    parser.add_argument("--preset", default="default")
    parser.add_argument("--kernels", type=int, default=12, help="how many of the costliest to list")
    args = parser.parse_args(arguments)
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    image, traffic = shared.field(tuple(args.shape)), []

    with simulated(racing=False, answers=[]) as machine, tempfile.TemporaryDirectory() as folder:
        work = partial(steps, image, args.preset, folder)
        for found, _ in work():  # noqa: B007
            traffic.append(machine.traffic)
            machine.traffic = Traffic()
        *host, sep = host_seconds(machine, work, partial(peers.sep_objects, image))
        same = np.array_equal(found.objects, gpuchisel.run(image, backend="numpy", preset=args.preset).objects)

    columns = [
        figures(each, image) | {"The host's ms": f"{1e3 * took:.0f}"} for each, took in zip(traffic, host, strict=True)
    ]
    table(["", *STEPS], [(name, *(column[name] for column in columns)) for name in columns[0]])
    seconds, launches = sum(map(kernel_seconds, traffic), Counter()), sum((t.launches for t in traffic), Counter())
    costliest = [(name, launches[name], f"{1e3 * each:.2f}") for name, each in seconds.most_common(args.kernels)]
    table(["Kernel", "Launches", "Estimated ms"], costliest)
    print(f"\nWithout the writing, the host takes {sum(host[:2]) / sep:.2f} of sep's background and extraction.")
    print("The labels are", "the CPU's." if same else "NOT the CPU's.")


if __name__ == "__main__":
    main()
