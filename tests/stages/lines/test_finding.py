"""Finding, splitting and outlining line emission."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpuchisel
from bench import cubes, real_data
from gpuchisel import Flags
from gpuchisel.stages.lines.correlation import Correlation
from gpuchisel.stages.lines.voxels import islands
from tests.stages.lines.conftest import BEAM, SHAPE, blob, lines, noise, with_header


@pytest.mark.parametrize(("name", "found", "good", "merged"), [("hi", 0.7, 0.78, 0.4), ("ifu", 0.58, 0.66, 0.25)])
def test_the_yardstick(name, found, good, merged):
    figures = cubes.scored(name, range(2000, 2008))
    assert figures["6-8 found"] >= found and figures["8-inf good"] >= good and figures["paired merged"] <= merged
    assert figures["false"] <= 2 and figures["8-inf split"] < 0.05


@pytest.mark.parametrize("beam", [0, BEAM])
def test_noise_gives_about_the_stated_number_of_false_sources(beam):
    counts = [len(lines(noise(seed=seed, beam=beam), false=3).sources) for seed in range(40)]
    assert 0.7 < np.mean(counts) < 4
    assert sum(len(lines(noise(seed=seed, beam=beam)).sources) for seed in range(12)) <= 2


def test_the_noise_is_followed_by_channel_and_by_place():
    shape, rng = (200, 90, 90), np.random.default_rng(0)
    by_channel = np.where(rng.random(200) < 0.05, 3, 1 + np.arange(200) / 400)
    true = 2e-3 * by_channel[:, None, None] * np.exp(np.linspace(-1, 1, 90) ** 2)
    cube = true * (noise(shape) + blob(20, shape=shape))
    cube[50], cube[:, :5] = np.nan, 0
    found = lines(cube, false=0.01)
    assert found.noise.dtype == np.float32 and np.isnan(found.noise[50]).all() and np.isnan(found.noise[:, :5]).all()
    assert np.nanquantile(np.abs(found.noise / true - 1), 0.95) < 0.08 and len(found.sources) == 1


@pytest.mark.parametrize("places", [[80], [20, 60, 100, 140]])
@pytest.mark.parametrize("level", [0, 15])
def test_a_continuum_is_removed_where_there_is_one_and_the_lines_are_kept(places, level):
    shape = (160, 60, 70)
    light = [blob(12, z, shape=shape) for z in places]
    star = blob(level, channels=1e9, shape=shape) * np.linspace(0.7, 1.3, 160)[:, None, None]
    found = lines(sum(light) + star + noise(shape))
    assert_allclose(found.sources["flux"], [each.sum() for each in light], rtol=0.1)
    assert (
        np.all(found.sources["flags"] & Flags.CONTINUUM) and "continuum was removed" in found.notes[-1]
    ) or not level
    assert_allclose(found.subtracted[:, :10], (sum(light) + star + noise(shape))[:, :10], atol=1e-5)


def test_two_sources_side_by_side_are_split():
    found = lines(blob(25) + blob(8, x=30.2, z=32) + noise(beam=BEAM))
    assert_allclose(found.sources["x"], [40.2, 30.2], atol=0.5)
    assert all(found.sources["flags"] & Flags.BLENDED)


@pytest.mark.parametrize(("peak", "apart"), [(5, 0), (30, 0), (30, 14)])
def test_the_two_horns_of_a_disc_are_not(peak, apart):
    steps = np.linspace(-1, 1, 15)
    disc = sum(blob(peak * (0.15 + 0.85 * at**6), 32 + 14 * at, x=35 + apart / 2 * at, channels=3) for at in steps)
    found = lines(disc + noise(beam=BEAM))
    assert len(found.sources) == 1 and found.sources["w50"][0] == pytest.approx(31, abs=3)


def test_two_lines_of_one_place_are_two_sources():
    assert len(lines(blob(20, 20, channels=4) + blob(6, 35, channels=4) + noise()).sources) == 2


def test_a_mask_grows_into_a_faint_halo():
    light = blob(8) + blob(0.35, fwhm=20)
    assert lines(light + noise()).sources["flux"][0] == pytest.approx(light.sum(), rel=0.2)


@pytest.mark.parametrize("beam", [0, BEAM])
def test_identical_sources_scatter_by_their_errors(beam):
    shape, places = (120, 200, 200), np.s_[20::40, 20::40, 20::40]
    spikes = np.zeros(shape)
    spikes[places] = 1
    found = lines(1500 * ndimage.gaussian_filter(spikes, (3, 1.7, 1.7)) + noise(shape, beam=beam))
    rows = found.sources[found.labels[places].ravel() - 1]
    assert 0.7 < np.sqrt(np.mean(((rows["flux"] - 1500) / rows["flux_err"]) ** 2)) < 1.4


def test_the_error_of_a_sum_is_that_of_its_covariance():
    rng, lags = np.random.default_rng(0), np.arange(-3, 4)
    correlation = Correlation(np.exp(-0.2 * (lags**2 + lags * lags[:, None] + lags[:, None] ** 2)), np.array([1, 0.4]))
    sigma = rng.random((4, 5, 6)) * (rng.random((4, 5, 6)) < 0.7)
    dz, dy, dx = (np.subtract.outer(each.ravel(), each.ravel()) for each in np.indices(sigma.shape))
    covariance = np.pad(correlation.spatial, 3)[dy + 6, dx + 6] * np.array([1, 0.4, 0, 0])[np.abs(dz)]
    assert correlation.error_of_sum(sigma) ** 2 == pytest.approx(sigma.ravel() @ covariance @ sigma.ravel())


def test_islands_are_scipy_s():
    mask = np.random.default_rng(0).random((7, 8, 9)) < 0.3
    assert_array_equal(islands(np.flatnonzero(mask), mask.shape) + 1, ndimage.label(mask)[0][mask])


@pytest.mark.parametrize("channels", [25, 1e9])
def test_a_cube_with_no_blank_sky_is_a_warning(channels):
    with pytest.warns(gpuchisel.ChiselWarning, match="no blank sky"):
        lines(blob(6, channels=channels, fwhm=150) + noise())


def test_threads_and_units_change_no_label():
    cube = blob(25) + blob(3, z=10, x=15) + blob(2, y=10, channels=1e9) + noise()
    expected = lines(cube, threads=1)
    assert_array_equal(lines(cube * np.float32(2**-70), threads=3).labels, expected.labels)
    assert expected.labels.dtype == np.int32 and expected.labels.shape == SHAPE and expected.labels.max() == 2


@pytest.mark.parametrize("given", [False, True])
def test_a_gpu_gives_the_same(cuda, given):
    shape = (32, 30, 40)
    cube = blob(9, 15, 15, 12, shape=shape) + blob(4, 14, 15, 22, shape=shape) + noise(shape)
    cube += blob(3, 0, 8, 30, channels=1e9, shape=shape)
    cube[3] = np.nan
    options = {"rms": np.ones(shape)} if given else {}
    on_gpu, on_cpu = (lines(with_header(cube), backend=name, **options) for name in ("cupy", "numpy"))
    assert on_gpu.backend == "cupy" and len(on_cpu.sources) == 2
    assert_array_equal(on_gpu.labels, on_cpu.labels)
    assert_array_equal(on_gpu.sources["flux"], on_cpu.sources["flux"])


@pytest.mark.emulated
def test_a_full_card_leaves_the_cube_to_the_cpu(emulated_backend, monkeypatch):
    monkeypatch.setattr(type(emulated_backend), "free_memory", lambda self: 1000)
    with pytest.raises(gpuchisel.ChiselError, match="MB of GPU memory"):
        lines(noise(), backend="cupy")
    with pytest.warns(gpuchisel.ChiselWarning, match="so the CPU was used"):
        assert lines(noise(), backend="auto").backend == "numpy"


def test_real_cubes():
    pair = lines(real_data.path_of("cubes/WEIN069.fits"))
    assert_allclose([pair.sources["x"][:2], pair.sources["y"][:2]], [[32, 107], [37, 33]], atol=3)
    assert pair.moment(0, id=1).data.shape[1] > 50 and pair.moment(0).data[30, 10] > 0  # the tail
    (disc,) = lines(real_data.path_of("cubes/NGC4047.co.smo7msk.fits.gz")).sources
    assert disc["velocity"] == pytest.approx(3415, abs=20) and disc["w50"] == pytest.approx(290, abs=30)
    with pytest.warns(gpuchisel.ChiselWarning, match="no blank sky"):
        lines(real_data.path_of("cubes/l1448_13co.fits"))
    assert "The noise is from the extension STAT." in lines(real_data.path_of("muse_udf_cube.fits")).notes
