"""On a real GPU: each stage by CUDA events beside the CPU backend, operations beside cupyx, and Gnuastro."""

import shutil
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import gpuchisel
from bench import peers, shared
from bench.speed import THREADS, in_memory, table
from bench.timing import medians, seconds
from gpuchisel.backends import gpu_backend
from gpuchisel.host.kernel import Kernel
from gpuchisel.host.tiles import Grid
from gpuchisel.stages.run_log import RunLog

ROUNDS = 10


def stage_milliseconds(cupy, image):
    spans = []

    @contextmanager
    def timing(log, stage):
        start, stop = cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        yield
        stop.record()
        spans.append((stage, start, stop))

    with patch.object(RunLog, "timing", timing):
        for _ in range(ROUNDS):
            in_memory(image, backend="cupy")
    cupy.cuda.Device().synchronize()
    totals = Counter()
    for stage, start, stop in spans:
        totals[stage] += cupy.cuda.get_elapsed_time(start, stop) / ROUNDS
    return totals


def against_cupyx(cupy, backend, image):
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
            *(f"{1e3 * np.median(benchmark(work, n_repeat=ROUNDS, n_warmup=2).gpu_times):.2f}" for work in works),
        )


def main():
    try:
        backend = gpu_backend()
    except gpuchisel.ChiselError as error:
        sys.exit(f"{error} `python -m bench.launches` counts launches without one.")
    import cupy

    print(backend.describe())
    image = shared.field()
    on_cpu, on_gpu = (in_memory(image, backend=name) for name in ("numpy", "cupy"))
    print("The labels are", "identical." if np.array_equal(on_cpu.objects, on_gpu.objects) else "DIFFERENT.")
    cpu = in_memory(image).timings
    rows = [(name, f"{took:.2f}", f"{1e3 * cpu[name]:.0f}") for name, took in stage_milliseconds(cupy, image).items()]
    table(["Stage", "GPU ms", "CPU ms"], rows)
    table(["Operation", "Ours, ms", "cupyx, ms"], list(against_cupyx(cupy, backend, image)))

    took = medians({name: partial(in_memory, image, backend=name) for name in ("cupy", "numpy")}, ROUNDS)
    print(f"\nHost array to catalogue: {1e3 * took['cupy']:.1f} ms, {took['numpy'] / took['cupy']:.1f} times the CPU's")
    if shutil.which("astnoisechisel"):
        with tempfile.TemporaryDirectory() as folder:
            peers.write_image(Path(folder, "in.fits"), image)
            print(f"and {seconds(partial(peers.gnuastro_files, folder, THREADS)) / took['cupy']:.0f} times Gnuastro's")


if __name__ == "__main__":
    main()
