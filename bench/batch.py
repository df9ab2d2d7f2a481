"""Two hundred frames through `run_many`: the time a frame against one warm run, and the memory along the way."""

import tempfile
import threading
from pathlib import Path

import numpy as np
import psutil

import gpuchisel
from bench import peers, shared
from bench.speed import THREADS, file_to_file
from bench.timing import medians, seconds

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


if __name__ == "__main__":
    main()
