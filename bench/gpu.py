"""On a real GPU: each stage by CUDA events beside the CPU backend, operations beside cupyx, and Gnuastro.

It writes one report, which holds no path or host name. Please send it to us.
"""

import argparse
import io
import platform
import shutil
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import gpuchisel
from bench import peers, shared
from bench.speed import THREADS, in_memory
from bench.timing import medians, seconds, table
from gpuchisel.backends import cpu_backend, gpu_backend, selftest
from gpuchisel.common.atomic import check_target, replacing
from gpuchisel.common.text import reason
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.tiles import Grid
from gpuchisel.stages.state.run_log import RunLog
from tests.rig.machine import CARD_NAME

REPORT = "gpuchisel-gpu-report.md"


def stage_milliseconds(cupy, image, rounds):
    spans = []

    @contextmanager
    def timing(log, stage):
        start, stop = cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        yield
        stop.record()
        spans.append((stage, start, stop))

    with patch.object(RunLog, "timing", timing):
        for _ in range(rounds):
            in_memory(image, backend="cupy")
    cupy.cuda.Device().synchronize()
    totals = Counter()
    for stage, start, stop in spans:
        totals[stage] += cupy.cuda.get_elapsed_time(start, stop) / rounds
    return totals


def against_cupyx(cupy, backend, image, rounds):
    from cupyx.profiler import benchmark
    from cupyx.scipy import ndimage

    pixels = backend.import_image(image, 10_000.0, 128.0)
    mask, flags, around = backend.above(pixels, 0.0), pixels > 0, cupy.ones((3, 3), bool)
    kernel, whole = Kernel.gaussian(2.0), Grid.cut(image.shape, image.shape)
    profile, labels = cupy.asarray(kernel.down[0]), backend.drop_small(backend.label(mask, 4), 200)
    pairs = {
        "convolve (cupyx knows no blanks)": (
            partial(backend.convolve, pixels, kernel, whole),
            lambda: ndimage.convolve1d(ndimage.convolve1d(pixels, profile, 0), profile, 1),
        ),
        "erode": (partial(backend.erode, mask, 1, 8), partial(ndimage.binary_erosion, flags, around)),
        "dilate": (partial(backend.dilate, mask, 1, 8), partial(ndimage.binary_dilation, flags, around)),
        "label": (partial(backend.label, mask, 8), partial(ndimage.label, flags, around)),
        "mean by label": (
            partial(backend.reduce, labels, pixels, "mean"),
            partial(ndimage.mean, pixels, labels.pixels, cupy.arange(1, labels.count + 1)),
        ),
    }
    for name, works in pairs.items():
        yield (
            name,
            *(1e3 * np.median(benchmark(work, name=name, n_repeat=rounds, n_warmup=1).gpu_times) for work in works),
        )


def report(backend, shape, rounds):
    import cupy

    is_real = not backend.describe().startswith(CARD_NAME)

    def shown(figure):
        return f"{figure:.2f}" if is_real else "not measured"

    print(f"# gpuchisel {gpuchisel.__version__} on a GPU\n\n- {backend.describe()}")
    print(f"- {cpu_backend(THREADS).describe()}; Python {platform.python_version()} on {platform.system()}")
    wrong = [check.operation for check in selftest.compare(backend, shape) if not check.agrees]
    print(f"- The self-test {'DIFFERS on ' + '; '.join(wrong) if wrong else 'agrees'}.")
    image = shared.field(shape)
    on_cpu, on_gpu = (in_memory(image, backend=name) for name in ("numpy", "cupy"))
    same = np.array_equal(on_cpu.objects, on_gpu.objects)
    print(f"- On {shape[0]} x {shape[1]} pixels, the labels are {'identical' if same else 'DIFFERENT'}.")

    cpu, stages = in_memory(image).timings, stage_milliseconds(cupy, image, rounds)
    table(["Stage", "GPU ms", "CPU ms"], [(name, shown(ms), shown(1e3 * cpu[name])) for name, ms in stages.items()])
    took = medians({name: partial(in_memory, image, backend=name) for name in ("cupy", "numpy")}, rounds)
    headline = {"Milliseconds": 1e3 * took["cupy"], "Times faster than the CPU": took["numpy"] / took["cupy"]}
    if shutil.which("astnoisechisel"):
        with tempfile.TemporaryDirectory() as folder, suppress(peers.PeerStopped):
            peers.write_image(Path(folder, "in.fits"), image)
            theirs = seconds(partial(peers.gnuastro_files, folder, THREADS))
            headline["Times faster than Gnuastro"] = theirs / took["cupy"]
    table(["Host array to catalogue", "GPU"], [(name, shown(figure)) for name, figure in headline.items()])
    with backend.active():
        rows = [(name, *map(shown, times)) for name, *times in against_cupyx(cupy, backend, image, rounds)]
    table(["Operation", "Ours, ms", "cupyx, ms"], rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=shared.CCD, metavar=("ROWS", "COLUMNS"))
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--output", type=Path, default=Path(REPORT))
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args(arguments)
    try:
        check_target(args.output, args.overwrite)
        backend = gpu_backend()
    except gpuchisel.ChiselError as error:
        sys.exit(f"{error} `python -m bench.gpu_costs` needs no GPU.")
    with redirect_stdout(io.StringIO()) as text:
        try:
            report(backend, tuple(args.shape), args.rounds)
        except Exception as error:  # what was measured is still worth sending, and so is the failure
            print(f"\nSTOPPED by {type(error).__name__}: {reason(error)}")
    with replacing(args.output, args.overwrite) as temporary:
        temporary.write_text(text.getvalue(), encoding="utf-8")
    print(f"{text.getvalue()}\nWrote {args.output}")
    return int(any(word in text.getvalue() for word in ("STOPPED", "DIFFER")))


if __name__ == "__main__":
    sys.exit(main())
