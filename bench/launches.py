"""What one run asks of a GPU, counted on the emulator. These are counts, not times. Takes a few minutes."""

import warnings

import gpuchisel
from bench import shared
from bench.speed import table
from tests.emulator.standin import emulated_card

SHAPE = (500, 500)


def counts(name, image, preset="default"):
    with emulated_card() as card:
        result = gpuchisel.run(image, backend="cupy", preset=preset)
        costs = card.launches.total(), card.synchronisations, len(card.pinned_uploads)
        returned = card.downloaded / image.nbytes
        len(result.catalog)
        figures = result.detections.max(), *costs, f"{returned:.1%}", f"{card.peak / image.size:.1f}"
        return name, preset, *map(str, figures)


def main():
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    scenes = shared.scenes()
    sources = scenes.field(SHAPE, 0)
    sparse, field = (scenes.observe(scenes.signal(some, SHAPE), 0) for some in (sources[::8], sources))
    rows = [
        counts("an eighth of `field`", sparse),
        *(counts("`field`", field, p) for p in ("default", "paper", "gnuastro")),
    ]
    header = "Scene", "Preset", "Detections", "Launches", "Waits", "Image uploads", "Bytes back", "Peak bytes a pixel"
    table(header, rows)


if __name__ == "__main__":
    main()
