"""Batches through `run_many`: the time a frame against one warm run, the memory, and what the report costs."""

import tempfile
import threading
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil

import gpuchisel
from bench import peers, shared
from bench.speed import THREADS, file_to_file
from bench.timing import medians, seconds
from gpuchisel.batch import many
from gpuchisel.products.quality import Quality

FRAMES, SHAPE = 200, (1000, 1000)


def main():
    image = shared.field(SHAPE)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "frames").mkdir()
        peers.write_image(folder / "in.fits", image)
        for index in range(FRAMES):
            peers.write_image(folder / "frames" / f"{index:03}.fits", np.roll(image, 5 * index, axis=0))
        single = [medians({"one": lambda: file_to_file(folder)}, 15)["one"]]

        resident, finished = [], threading.Event()

        def watch():
            while not finished.wait(0.05):
                resident.append(psutil.Process().memory_info().rss)

        threading.Thread(target=watch, daemon=True).start()
        took = seconds(
            lambda: gpuchisel.run_many(
                folder / "frames", folder / "out", backend="numpy", threads=THREADS, progress=False
            )
        )
        finished.set()
        assert len(list((folder / "out").glob("*.fits"))) == FRAMES
        single.append(medians({"one": lambda: file_to_file(folder)}, 15)["one"])
    print(f"{took / FRAMES:.3f} s a frame: {took / FRAMES / np.mean(single):.2f} times a warm single run, file to file")
    print("Peak MB in each quarter:", *(round(part.max() / 1e6) for part in np.array_split(np.array(resident), 4)))


def cost_of_the_report(frames=16, rounds=5):
    """Times a batch of CCD frames, two of them suspect, with its figures, suspects and report, and with none."""
    image = shared.field((2048, 4177))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for index in range(frames):
            peers.write_image(folder / f"{index:03}.fits", np.roll(image, 5 * index, axis=0) * (1 + 2 * (index < 2)))
        options = {"backend": "numpy", "threads": THREADS, "progress": False, "overwrite": True}

        def with_report():
            summary = gpuchisel.run_many(folder, folder / "out", report=folder / "report.html", **options)
            assert np.count_nonzero(summary["suspect"] != "") == 2

        def without():
            with patch.object(Quality, "of", lambda findings: Quality()), patch.object(many, "mark_suspects"):
                gpuchisel.run_many(folder, folder / "out", **options)

        times = medians({"with": with_report, "without": without}, rounds)
    print(f"With its summary's figures and its report, a batch takes {times['with'] / times['without']:.3f} as long")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    main()
    cost_of_the_report()
