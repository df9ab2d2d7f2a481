import os
import shutil
from importlib.util import find_spec

import numpy as np
import pytest
from astropy.io import fits

import gpuchisel
from bench import real_data, shared
from gpuchisel import mock
from gpuchisel.api import backend_choice
from gpuchisel.backends import gpu_backend, verdicts
from tests.rig import install


def require(present, what):
    """A user's machine may lack it; CI may not."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def pytest_configure(config):
    """A process has either simulated cards or real ones."""
    wanted = config.option.markexpr == "emulated" or not install.has_a_driver()
    config.simulating = wanted and install.is_possible()
    if config.simulating:
        install.installed()


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    """The emulated card's self-test must not be remembered, least of all in the user's own cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setattr(verdicts, "_KNOWN", {})


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Real data is not part of the project, so a test that asks for some is skipped without it."""
    try:
        return (yield)
    except real_data.NoRealData as error:
        pytest.skip(str(error))


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture(scope="session")
def gnuastro():
    require(shutil.which("astnoisechisel"), "Gnuastro")


@pytest.fixture(scope="session")
def real_cupy():
    require(find_spec("cupy"), "CuPy, from the nvrtc extra")
    import cupy

    return cupy


@pytest.fixture
def machine(request, monkeypatch):
    """The rig is slow, so on it `auto` takes the card for images of any size."""
    monkeypatch.setattr(backend_choice, "SMALLEST_FOR_A_CARD", 0)
    if not request.config.simulating and install.is_possible():
        pytest.skip("CuPy is left to the real GPU; run `pytest -m emulated` for these")
    require(install.is_possible(), "g++, and CuPy from the nvrtc extra")
    with install.simulated() as simulated:
        yield simulated


@pytest.fixture
def emulated_backend(machine):
    return gpu_backend()


@pytest.fixture(name="gpu_backend")
def real_gpu_backend():
    try:
        return gpu_backend()
    except gpuchisel.ChiselError as error:
        pytest.skip(str(error))


ON_CUDA = [pytest.param("emulated", marks=pytest.mark.emulated), pytest.param("gpu", marks=pytest.mark.gpu)]


@pytest.fixture(params=ON_CUDA)
def cuda(request):
    """Makes backend="cupy" work: on the rig, and again on a real device."""
    return request.getfixturevalue(f"{request.param}_backend")


@pytest.fixture(scope="session")
def image():
    """A small field that needs no fallback. It is read-only, so that no test can change it."""
    pixels = mock.field((400, 420), seed=1)[0]
    pixels.flags.writeable = False
    return pixels


@pytest.fixture(scope="session")
def result(image):
    return gpuchisel.run(image, backend="numpy")


def tan(**changes):
    """A header with a plain WCS of 0.2 arcsec pixels, north up and east left."""
    cards = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": 150.0,
        "CRVAL2": 30.0,
        "CRPIX1": 200.0,
        "CRPIX2": 200.0,
    }
    cards |= {"CD1_1": -0.2 / 3600, "CD1_2": 0.0, "CD2_1": 0.0, "CD2_2": 0.2 / 3600} | changes
    return fits.Header({keyword: value for keyword, value in cards.items() if value is not None})


@pytest.fixture(scope="session")
def deep():
    """One of the yardstick's deep fields, and its result."""
    scene = shared.survey_scene("deep", 2000)
    return scene, gpuchisel.run(scene.image, gain=1, zeropoint=shared.yardstick("survey").ZEROPOINT, backend="numpy")


def assert_same_labels(found, expected):
    for name in ("detections", "clumps", "objects"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), err_msg=name)


def assert_same_tables(found, expected, rtol=1e-6):
    assert found.colnames == expected.colnames
    for name in expected.colnames:
        np.testing.assert_allclose(np.asarray(found[name]), np.asarray(expected[name]), rtol, atol=1e-5, err_msg=name)
