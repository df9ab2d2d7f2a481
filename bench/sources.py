"""The source table beside SExtractor's, on mock surveys and on stars added to real images. Takes 15 minutes."""

import argparse
import warnings

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

import gpuchisel
from bench import peers, real_data, shared
from bench.timing import table

TUNED = {"DEBLEND_NTHRESH": 64, "DEBLEND_MINCONT": 1e-6, "BACKPHOTO_TYPE": "LOCAL"}
FIGURES = {
    ("deep", False): {
        "good": "all 10-inf good",
        "found at S/N 5 to 7": "all 5-7 found",
        "spurious": "spurious",
        "unmatched": "unmatched",
        "shredded": "shredded",
        "alone: bias": "alone 10-30 bias",
        "alone: offset": "alone 10-30 offset",
        "alone: pull": "alone 10-30 pull",
    },
    ("deep", True): {"good": "all 10-inf good", "alone: pull": "alone 10-30 pull"},
    ("cluster", False): {
        "good": "all 10-inf good",
        "on haloes: good": "halo 10-inf good",
        "giants: found": "giant found",
        "giants: bias": "giant bias",
        "dwarfs: good": "dwarf good",
    },
    ("stars", False): {"good": "all 10-inf good"},
}
BETA = 3.0


def ours(image):
    result = gpuchisel.run(image, gain=1, backend="numpy")
    return result.sources[result.sources["primary"]], result.source_map, result.sky


def score(find, name, correlated, seeds):
    survey, scenes = shared.yardstick("survey"), (shared.survey_scene(name, seed, correlated) for seed in seeds)
    return survey.score([survey.compare(scene, *find(scene.image)) for scene in scenes])


def star_light(shape, places, flux, fwhm):
    """Moffat stars, each sampled three times a pixel along both axes."""
    light, half = np.zeros(shape), int(6 * fwhm) + 4
    alpha, fine = fwhm / 2 / np.sqrt(2 ** (1 / BETA) - 1), (np.arange(3 * (2 * half + 1)) - 3 * half - 1) / 3
    padded = np.pad(light, half)
    for (x, y), total in zip(places, np.broadcast_to(flux, len(places)), strict=True):
        row, column = round(y), round(x)
        squared = (fine + column - x) ** 2 + (fine[:, None] + row - y) ** 2
        stamp = ((1 + squared / alpha**2) ** -BETA).reshape(2 * half + 1, 3, -1, 3).mean(axis=(1, 3))
        padded[row : row + 2 * half + 1, column : column + 2 * half + 1] += total * stamp / stamp.sum()
    return padded[half:-half, half:-half]


def flux_at(sn, sigma, fwhm):
    """Of a star with that S/N under its matched filter, in white noise."""
    return sn * sigma / np.linalg.norm(star_light((201, 201), [(100, 100)], 1.0, fwhm))


def matched(sources, places):
    """The primary row nearest each place, and its distance."""
    rows = sources[sources["primary"]]
    distance, nearest = KDTree(np.column_stack([rows["x"], rows["y"]])).query(places)
    return rows[nearest], distance


def own_stars(result, places, flux):
    """Copies of the result's PSF. Real stars have far more light in their wings than `star_light` gives."""
    half = len(result.psf) // 2
    light = np.zeros(np.add(result.sky.shape, 2 * half))
    for (x, y), total in zip(places, flux, strict=True):
        star = ndimage.shift(result.psf_at(x, y), (y - round(y), x - round(x)))
        light[round(y) : round(y) + 2 * half + 1, round(x) : round(x) + 2 * half + 1] += total * star
    return light[half:-half, half:-half]


def added_stars(image, sn, seed, step=40):
    """For stars added on a jittered grid: the share found, and their median error in mag and offset in pixels.

    Those where the model of the bare image passes 1 sigma count as on haloes. None is put on another source's core.
    """
    bare, rng = gpuchisel.run(image, backend="numpy"), np.random.default_rng(seed)
    grid = np.stack(np.meshgrid(*(np.arange(step, side - step, step) for side in image.shape[::-1])), -1).reshape(-1, 2)
    places = grid + rng.uniform(-step / 5, step / 5, grid.shape)
    columns, rows = np.rint(places).astype(int).T
    sigma, under = bare.sky_std[rows, columns], bare.model[rows, columns] / bare.sky_std[rows, columns]
    free = (matched(bare.sources, places)[1] > 2.5 * bare.seeing) & np.isfinite(image[rows, columns]) & (under < 20)
    places, flux, on_a_halo = places[free], sn * sigma[free] / np.linalg.norm(bare.psf), under[free] > 1
    result = gpuchisel.run(image + own_stars(bare, places, flux), backend="numpy")
    found, distance = matched(result.sources, places)
    near, error = distance < bare.seeing / 2, -2.5 * np.log10(np.maximum(found["flux"] / flux, 1e-3))
    return {
        name: (near[there].mean(), float(np.median(error[there & near])), np.median(distance[there & near]))
        for name, there in (("elsewhere", ~on_a_halo), ("on haloes", on_a_halo))
        if np.count_nonzero(there & near) >= 10
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1006), metavar=("FIRST", "STOP"))
    seeds = range(*parser.parse_args().seeds)
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    programs = {
        "`sources`": ours,
        "SExtractor, 1.5 sigma": lambda image: peers.sextractor_sources(image, 1.5),
        "SExtractor, tuned": lambda image: peers.sextractor_sources(image, 0.65, **TUNED),
    }

    def mock_rows():
        for (name, correlated), figures in FIGURES.items():
            scores = [score(find, name, correlated, seeds) for find in programs.values()]
            for title, figure in figures.items():
                yield f"`{name}`{', correlated' * correlated}", title, *(f"{s.get(figure, np.nan):.3f}" for s in scores)

    def real_rows():
        kids = real_data.image("kids_r")[1000:2600, 1000:2600]
        for name, image, sn, step in ("KiDS", kids, 10, 50), ("Dragonfly", real_data.image("dragonfly"), 30, 25):
            for place, figures in added_stars(image, sn, seeds[0], step).items():
                yield name, sn, place, *(f"{figure:.2f}" for figure in figures)

    if real_data.is_there():
        table(("Stars added to", "S/N", "Where", "Found", "Bias, mag", "Offset, pixels"), real_rows())
    table(("Scene", "Figure", *programs), mock_rows())


if __name__ == "__main__":
    main()
