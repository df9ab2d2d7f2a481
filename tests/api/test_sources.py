"""Sources in results, files and commands, and on each backend."""

import pickle

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import gpuchisel
from gpuchisel import mock
from gpuchisel.cli import main
from tests.conftest import assert_same_tables


def assert_same_sources(found, expected):
    assert_same_tables(found.sources, expected.sources)
    assert found.seeing == expected.seeing
    np.testing.assert_array_equal(found.model, expected.model)
    np.testing.assert_array_equal(found.source_map, expected.source_map)


@pytest.mark.parametrize("layout", [{}, {"compact": True}])
def test_a_file_restores_the_sources_and_their_model(result, tmp_path, layout):
    result.write(tmp_path / "out.fits", **layout)
    assert_same_sources(gpuchisel.load(tmp_path / "out.fits"), result)
    assert Table.read(tmp_path / "out.fits", "SOURCES")["primary"].sum() == fits.getval(
        tmp_path / "out.fits", "NSOURCES"
    )


def test_a_pickle_and_any_number_of_threads_give_the_same_sources(result, image):
    assert_same_sources(pickle.loads(pickle.dumps(result)), result)
    for threads in 1, 3:
        assert_same_sources(gpuchisel.run(image, backend="numpy", threads=threads), result)


def test_sources_do_not_depend_on_the_image_s_units(result, image):
    scaled = gpuchisel.run(image * np.float32(2.0**-70), backend="numpy").sources
    np.testing.assert_allclose(scaled["x"], result.sources["x"], atol=1e-3)
    np.testing.assert_allclose(scaled["flux"] * 2.0**70, result.sources["flux"], rtol=1e-3)


def test_a_file_without_sources_measures_them_when_asked(result, image, tmp_path):
    fits.writeto(tmp_path / "in.fits", image)
    assert main(["run", str(tmp_path / "in.fits"), "-o", str(tmp_path / "out.fits"), "--no-sources", "--quiet"]) == 0
    assert "SOURCES" not in [name for _, name, *_ in fits.info(tmp_path / "out.fits", output=False)]
    for table in (
        gpuchisel.load(tmp_path / "out.fits").sources,
        gpuchisel.measure(tmp_path / "out.fits", table="sources"),
    ):
        assert len(table) == len(result.sources)
        np.testing.assert_allclose(table["flux"], result.sources["flux"], rtol=0.02)


def test_table_formats_put_the_sources_beside_the_objects(result, tmp_path):
    result.write(tmp_path / "cat.ecsv")
    assert_same_tables(Table.read(tmp_path / "cat_sources.ecsv"), result.sources)


def crowd(count):
    rng = np.random.default_rng(count)
    stars = [mock.Star(*rng.uniform(5, 125, 2), flux=rng.uniform(5e3, 5e4)) for _ in range(count)]
    return mock.observe(mock.render([mock.Sersic(60, 70, 6e5, 12), *stars], (130, 140)), seed=count)


def test_a_gpu_gives_the_same_rows(cuda):
    on_cpu, on_gpu = (
        gpuchisel.run(crowd(12), backend=backend, apertures=4, saturation=2e4) for backend in ("numpy", "cupy")
    )
    assert len(on_cpu.sources) > 8
    assert_same_tables(on_gpu.sources, on_cpu.sources, rtol=1e-4)
    np.testing.assert_allclose(on_gpu.model, on_cpu.model, 1e-4, 1e-2)
    assert_same_tables(on_gpu.profile(3), on_cpu.profile(3), rtol=1e-4)
    first, second = (
        gpuchisel.measure(on_cpu, {"g": crowd(12)}, table="sources", backend=backend) for backend in ("numpy", "cupy")
    )
    assert_same_tables(second, first, rtol=1e-3)


@pytest.mark.emulated
def test_launches_do_not_grow_with_the_number_of_sources(machine):
    machine.racing = False

    def launches(count):
        result = gpuchisel.run(crowd(count), backend="cupy", seeing=3)
        before = machine.traffic.launches.total()
        assert len(result.sources) > count / 2
        return machine.traffic.launches.total() - before

    # A sparse field settles in fewer rounds, but there is a most.
    assert launches(8) <= launches(40)
    assert launches(100) <= 1.05 * launches(40)
