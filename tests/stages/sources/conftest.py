import numpy as np
from scipy.spatial import KDTree

import gpuchisel
from bench.sources import star_light


def noise(shape, seed=2000):
    return np.random.default_rng(seed).standard_normal(shape)


def jittered(shape, step, seed=2000):
    grid = np.stack(np.meshgrid(*(np.arange(step, side - step / 2, step) for side in shape[::-1])), -1).reshape(-1, 2)
    return grid + np.random.default_rng(seed).uniform(-step / 8, step / 8, grid.shape)


def galaxy(shape, x, y, flux, radius, axis_ratio=1.0, degrees=0.0, n=1.0):
    """A Sersic profile. `radius` is that of the circle as large as the ellipse that holds half its light."""
    rows, columns = np.indices(shape)
    turned = (columns - x + 1j * (rows - y)) * np.exp(-1j * np.radians(degrees))
    r = np.sqrt(turned.real**2 * axis_ratio + turned.imag**2 / axis_ratio + 1)
    light = np.exp(-(2 * n - 1 / 3) * (r / radius) ** (1 / n))
    return flux * light / light.sum()


def sources_of(light, stars=(), flux=0.0, fwhm=3.0, **options):
    """In noise of 1, with the seeing given."""
    image = light + star_light(light.shape, stars, flux, fwhm) + noise(light.shape)
    return gpuchisel.run(image, **{"seeing": fwhm, "backend": "numpy"} | options)


def drawn(shape, places, flux, form, reach=25, fine=3):
    """Sources whose light at an offset is form(dx, dy, number), averaged over each pixel."""
    image, within = np.zeros(shape), (np.arange(fine) + 0.5) / fine - 0.5
    for number, ((x, y), total) in enumerate(zip(places, np.broadcast_to(flux, len(places)), strict=True)):
        rows, columns = (
            np.arange(max(int(middle) - reach, 0), min(int(middle) + reach + 1, side))
            for middle, side in zip((y, x), shape, strict=True)
        )
        light = form((columns[:, None] + within).ravel() - x, (rows[:, None] + within).reshape(-1, 1) - y, number)
        image[np.ix_(rows, columns)] += total * light.reshape(len(rows), fine, len(columns), fine).mean(axis=(1, 3))
    return image


def gaussian(along, across=None, degrees=0.0):
    """A form of unit flux, by its FWHMs. Each may be one value, or one a source."""

    def form(dx, dy, number):
        long, short, angle = (np.resize(each, number + 1)[number] for each in (along, across or along, degrees))
        turned = (dx + 1j * dy) * np.exp(-1j * np.radians(angle)) * np.sqrt(8 * np.log(2))
        light = np.exp(-((turned.real / long) ** 2 + (turned.imag / short) ** 2) / 2)
        return light * 8 * np.log(2) / (2 * np.pi * long * short)

    return form


def strays(sources, places, radius=2.0):
    """The primary rows that lie at none of the places."""
    rows = sources[sources["primary"]]
    return rows[KDTree(places).query(np.column_stack([rows["x"], rows["y"]]))[0] > radius]
