import numpy as np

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
