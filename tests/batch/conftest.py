from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from gpuchisel import mock

CPU = {"backend": "numpy", "progress": False}


@pytest.fixture(autouse=True)
def frames(tmp_path, monkeypatch, image, result):
    monkeypatch.chdir(tmp_path)
    Path("frames").mkdir()
    for n in range(8):
        fits.writeto(f"frames/f{n}.fits", np.roll(image, 20 * n, axis=0))
    return sorted(map(str, Path("frames").iterdir()))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.suffix != ".ecsv"}


def write_night(folder, count, odd, same_field=True):
    """Star fields whose seeing, sky and transparency scatter as on a good night. `odd` changes some, by number."""
    Path(folder).mkdir()
    weather = np.random.default_rng(count)
    for n in range(count):
        sky = np.random.default_rng(0 if same_field else n)
        usual = {"fwhm": 3 * weather.lognormal(0, 0.07), "clear": weather.lognormal(0, 0.05)} | odd.get(n, {})
        fluxes = usual["clear"] * np.minimum(3e3 * (1 + sky.pareto(0.7, sky.poisson(60))), 3e6)
        stars = [mock.Star(*sky.uniform(5, 295, 2), flux) for flux in fluxes]
        light = mock.render(stars, (300, 300), psf=mock.moffat(usual["fwhm"]))
        pixels = mock.observe(light, sky=1000 * weather.lognormal(0, 0.1), seed=n)
        fits.writeto(f"{folder}/f{n:02}.fits", pixels, fits.Header({"MAGZERO": 27.0}))
