import numpy as np
import pytest

from gpuchisel.backends import cpu_backend
from gpuchisel.backends.protocol import BELOW_EVERYTHING
from gpuchisel.stages.noise.wide import dark_side, is_too_wide, smoothed_at


@pytest.mark.parametrize("shape", [(40, 55), (128, 128), (129, 301)])
def test_a_width_is_skipped_exactly_when_pure_sky_could_not_show_its_noise(shape):
    backend = cpu_backend()
    noise = backend.import_image(np.random.default_rng(0).standard_normal(shape))
    sky, widths = backend.above(noise, BELOW_EVERYTHING), np.geomspace(1.5, 60, 40)
    smoothed = [smoothed_at(backend, noise, sky, fwhm) for fwhm in widths]
    unknown = [dark_side(backend, s.image, fwhm / s.factor) is None for s, fwhm in zip(smoothed, widths, strict=True)]
    assert [is_too_wide(fwhm, shape) for fwhm in widths] == unknown
    assert any(unknown)
    assert not all(unknown)
