"""Experiments with known truth. Each takes `find`, which turns an image into a result, and gives its figures."""

from functools import cache

import numpy as np
from scipy import ndimage

import gpuchisel
from bench import peers, real_data, shared
from gpuchisel import mock

SHAPE = (1000, 1000)
SKY, SIGMA = 10_000.0, 100.0
PAPER_SCENES = "purity", "large", "faint-n0.5", "faint-n1", "faint-n4", "faint-n10"
SKIES = "gradient", "noise doubles", "four amplifiers"


def noise(seed, shape=SHAPE):
    return np.random.default_rng([seed, 7]).standard_normal(shape, np.float32)


def paper_scene(find, scene, seed):
    image = shared.paper_scene(scene, seed)
    return shared.scenes().score(find(image).detections, image, shared.scenes().PAPER_SCENES[scene])


@cache
def _faint_stars():
    """A hundred stars in the scenes' central square, from about 3 to 9 sigma in a matched filter."""
    fluxes = np.linspace(1500, 4500, 100)
    stars = [mock.Star(410.3 + 20 * (i % 10), 410.6 + 20 * (i // 10), flux) for i, flux in enumerate(fluxes)]
    return stars, mock.render(stars, SHAPE)


def point_sources(find, seed):
    stars, model = _faint_stars()
    image = shared.scenes().observe(model, seed)
    labels = find(image).detections
    found = np.mean([labels[round(star.y), round(star.x)] > 0 for star in stars])
    return shared.scenes().score(labels, image, []) | {"completeness": found}


def correlated_noise(find, seed):
    smoothed = ndimage.gaussian_filter(noise(seed), 0.7)
    return {"false": len(np.unique(find(SKY + smoothed * np.float32(SIGMA / smoothed.std())).detections)) - 1}


def uneven_sky(find, kind, seed):
    """The RMS errors of the sky and its deviation, in counts, under a `field` of sources."""
    y, x = np.indices(SHAPE) / np.reshape(SHAPE, (2, 1, 1))
    amplifier = (4 * x).astype(int)
    sky, std = {
        "gradient": (SKY + 300 * x + 150 * y + 60 * np.sin(4 * y), SIGMA),
        "noise doubles": (SKY, SIGMA * (1 + x)),
        "four amplifiers": (
            SKY + np.array([0, 80, -60, 150])[amplifier],
            SIGMA * np.array([1, 1.1, 0.9, 1.2])[amplifier],
        ),
    }[kind]
    model = shared.scenes().signal(shared.scenes().field(SHAPE, seed))
    result = find(
        np.float32(model + sky + np.sqrt(std**2 + model) * noise(seed)),
        channels=4 if kind == "four amplifiers" else 1,
    )
    return {"sky error": np.sqrt(np.mean((result.sky - sky) ** 2))}


def injected(find, name, seed):
    """The fraction of faint stars and galaxies, added on the blank sky of a real image, that are detected."""
    image, rng = real_data.image(name), np.random.default_rng([seed, 3])
    smoothed = ndimage.gaussian_filter(image, 2)
    low, middle = np.quantile(smoothed, [0.1587, 0.5])
    crowded = ndimage.maximum_filter(ndimage.binary_opening(smoothed > middle + 3 * (middle - low), iterations=2), 21)
    places = [
        (x + rng.uniform(-8, 8), y + rng.uniform(-8, 8))
        for y in range(30, image.shape[0] - 30, 45)
        for x in range(30, image.shape[1] - 30, 45)
    ]
    places = [(x, y) for x, y in places if not crowded[round(y), round(x)]]
    unit = 2 * np.sqrt(np.pi) * 2 * (middle - low)  # the pixel deviation that would give this smoothed noise
    sources = [
        mock.Star(x, y, unit * rng.uniform(15, 60))
        if i % 2
        else mock.Sersic(x, y, unit * rng.uniform(40, 200), rng.uniform(2, 6))
        for i, (x, y) in enumerate(places)
    ]
    labels = find(image + mock.render(sources, image.shape)).detections
    return {"completeness": np.mean([labels[round(y), round(x)] > 0 for x, y in places])}


def bright_peaks(find, image):
    """The fraction of the peaks that sep finds at 20 sigma that lie inside a detection."""
    peaks = peers.sep_objects(image, 20)
    inside = find(image).detections[peaks["ypeak"], peaks["xpeak"]] > 0
    return {"peaks": len(peaks), "inside": inside.mean() if len(peaks) else np.nan}


def _stars_on(background, count, seed):
    rng = np.random.default_rng([seed, 6])
    stars = [
        mock.Star(x, y, min(3e3 * (1 + rng.pareto(0.8)), 3e6))
        for x, y in rng.uniform(0, background.shape[::-1], (count, 2))
    ]
    return mock.observe(mock.render(stars, background.shape) + background, seed=seed)


def crowded_field(seed, shape=SHAPE):
    """A star in every 60 pixels."""
    return _stars_on(np.zeros(shape), shape[0] * shape[1] // 60, seed)


def nebula(seed, shape=SHAPE):
    """Stars on clouds that are everywhere, and change by tens of sigma from one tile to the next."""
    clouds = ndimage.gaussian_filter(noise(seed, shape), 25)
    return _stars_on(1500 * np.exp(clouds / clouds.std()), shape[0] * shape[1] // 500, seed)


def _clumps_near(clumps, x, y, reach):
    return len(
        set(
            np.unique(
                clumps[
                    max(round(y) - reach, 0) : round(y) + reach + 1,
                    max(round(x) - reach, 0) : round(x) + reach + 1,
                ]
            )
        )
        - {0}
    )


def _centres(spacing):
    return [
        (x + 0.3, y + 0.6)
        for y in range(spacing, 1000 - spacing // 2, spacing)
        for x in range(spacing, 1000 - spacing // 2, spacing)
    ]


def close_pairs(find, separation, seed):
    """The fraction of pairs of stars (FWHM 3; peaks of 7 to 70 sigma, up to 2:1) that get a clump each."""
    rng, pairs = np.random.default_rng([seed, 4]), []
    for x, y in _centres(90):
        flux, turn = 10 ** rng.uniform(4, 5), separation * np.exp(2j * np.pi * rng.random())
        pairs.append((mock.Star(x, y, flux), mock.Star(x + turn.real, y + turn.imag, flux * rng.uniform(0.5, 1))))
    clumps = find(mock.observe(mock.render(sum(pairs, ()), SHAPE), seed=seed)).clumps
    return {"split": np.mean([len({clumps[round(s.y), round(s.x)] for s in pair} - {0}) == 2 for pair in pairs])}


def smooth_galaxies(find, seed):
    """On nine large, smooth galaxies: the clumps beyond the first on each, and the fraction with none at the centre."""
    shapes = [(n, flux) for n in (0.5, 1, 4) for flux in (5e5, 5e6, 5e7)]
    centres = [(x, y) for x in (200, 500, 800) for y in (200, 500, 800)]
    galaxies = [mock.Sersic(x, y, flux, 14, n, 0.7, 30) for (x, y), (n, flux) in zip(centres, shapes, strict=True)]
    clumps = find(mock.observe(mock.render(galaxies, SHAPE), seed=seed)).clumps
    return {
        "false clumps": np.mean([max(_clumps_near(clumps, x, y, 90) - 1, 0) for x, y in centres]),
        "no clump": np.mean([_clumps_near(clumps, x, y, 8) == 0 for x, y in centres]),
    }


def saturated_stars(find, seed):
    """The fraction of stars, clipped and then flat-fielded to 1%, that have exactly one clump over the core."""
    rng, centres = np.random.default_rng([seed, 5]), _centres(160)
    model = mock.render([mock.Star(x, y, 10 ** rng.uniform(7, 8.5)) for x, y in centres], SHAPE, psf=mock.moffat(5))
    image = mock.observe(model, seed=seed)
    clumps = find(np.where(image > 65_535, 65_535 * (1 + 0.01 * noise(seed)), image)).clumps
    return {"one clump": np.mean([_clumps_near(clumps, x, y, 7) == 1 for x, y in centres])}


def edge_stars(find, seed):
    """The fraction of bright stars, centred within a pixel of the image's edge, that have a clump."""
    along = range(0, 1000, 111)
    centres = [(x, y) for x in along for y in (0, 998.4)] + [(x, y) for y in along[1:-1] for x in (0.6, 999)]
    clumps = find(mock.observe(mock.render([mock.Star(x, y, 1e5) for x, y in centres], SHAPE), seed=seed)).clumps
    return {"has a clump": np.mean([_clumps_near(clumps, x, y, 2) > 0 for x, y in centres])}


def flux_scatter(flux, seeds):
    """The scatter of galaxies' fluxes over their quoted errors: under fixed labels, and when detected anew."""
    centres = _centres(120)
    model = mock.render([mock.Sersic(x, y, flux, 3) for x, y in centres], SHAPE)
    places = tuple(np.rint(centres).astype(int).T[::-1])
    labels = gpuchisel.run(mock.observe(model, seed=seeds[-1] + 1)).objects
    ratios = []
    for forced in True, False:
        rows = []
        for seed in seeds:
            image = mock.observe(model, seed=seed)
            result = None if forced else gpuchisel.run(image, gain=1)
            table, ids = (
                (gpuchisel.measure(labels, image, gain=1), labels) if forced else (result.catalog, result.objects)
            )
            rows.append(
                np.where(ids[places] > 0, [table[name][ids[places] - 1] for name in ("flux", "flux_err")], np.nan)
            )
        fluxes, errors = np.swapaxes(rows, 0, 1)
        ratios.append(np.sqrt(np.nanmean((fluxes.std(axis=0, ddof=1) / errors.mean(axis=0)) ** 2)))
    return ratios


def mean_of(trial, seeds):
    """Each figure's mean over the seeds on which the program did not stop."""
    rows = []
    for seed in seeds:
        try:
            rows.append(trial(seed))
        except peers.PeerStopped:
            continue
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]} if rows else {}
