import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

import gpuchisel
from bench import measurements, shared
from bench.sources import flux_at, star_light
from gpuchisel.cli import main
from tests.conftest import assert_same_tables
from tests.stages.sources.conftest import jittered, noise

SHAPE = (600, 600)
QUIET = {"progress": False, "zeropoint": 25, "backend": "numpy"}


@pytest.fixture(scope="module")
def field():
    return star_light(SHAPE, jittered(SHAPE, 120), 10 ** (0.4 * (25 - 19)), 3) + noise(SHAPE)


def test_in_white_noise_half_are_found_at_the_threshold(field):
    table = gpuchisel.completeness(field, count=60, **QUIET)
    at_5_sigma = 25 - 2.5 * np.log10(flux_at(5, 1, 3))
    assert table.meta["MAG50"] == pytest.approx(at_5_sigma + 0.1, abs=0.2)
    assert table.meta["MAG90"] == pytest.approx(25 - 2.5 * np.log10(flux_at(5 + 1.28, 1, 3)) + 0.1, abs=0.2)
    assert (table["added"] == 60).all() and table["found"][0] > 0.95 and table["found"][-1] < 0.1
    assert_allclose(table["flux"], 10 ** (0.4 * (25 - table["mag"])))
    middle = np.argmin(np.abs(table["found"] - 0.5))
    assert table["found_err"][middle] == pytest.approx(np.sqrt(0.25 / 60), rel=0.15)
    assert abs(table["bias"][0]) < 0.03
    # Those that noise raised are found, and their median was raised by 0.67 sigma in 5.
    assert table["bias"][middle] == pytest.approx(-2.5 * np.log10(1 + 0.67 / 5), abs=0.07)
    assert 0.3 / table["flux"][0] < table["scatter"][0] / 20 < 1.5 / table["flux"][0]
    assert table["rows"][np.abs(table["mag"] - 19) < 0.3].sum() == pytest.approx(16 / 0.36)
    assert table.meta["FALSE"] < 12
    assert table.plot()._repr_png_().startswith(b"\x89PNG")


def test_false_sources_are_those_of_the_negated_image(field):
    holes = star_light(SHAPE, jittered(SHAPE, 120)[:9] + 50, 10 ** (0.4 * (25 - 20)), 3)
    table = gpuchisel.completeness(field - holes, magnitudes=[19, 20, 21], count=5, **QUIET)
    assert_allclose(table["false"], [0, 9 / 0.36, 0], atol=3)
    assert table.meta["FALSE"] == pytest.approx(9 / 0.36, abs=6)


def test_galaxies_are_harder_to_find(field):
    stars, galaxies = (
        gpuchisel.completeness(field, kind=kind, magnitudes=[19, 21], count=50, **QUIET)
        for kind in ("stars", "galaxies")
    )
    assert galaxies["found"][0] > 0.9 and abs(galaxies["bias"][0]) < 0.15
    assert galaxies["found"][1] < stars["found"][1] - 0.4


def test_it_is_seeded_and_the_command_gives_the_same(field, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fits.writeto("in.fits", field)
    assert (
        main(
            [
                "completeness",
                "in.fits",
                "--zeropoint",
                "25",
                "--magnitudes",
                "20,21.5,23",
                "--count",
                "20",
                "--seed",
                "3",
                "--plot",
                "p.png",
            ]
        )
        == 0
    )
    printed = capsys.readouterr()
    assert "50% are found at magnitude" in printed.out and "60/60" in printed.err and (tmp_path / "p.png").exists()
    first, second = (
        gpuchisel.completeness(field, magnitudes=[20, 21.5, 23], count=20, seed=n, **QUIET) for n in (3, 4)
    )
    assert_same_tables(Table.read("in_completeness.ecsv"), first)
    assert first["bias"][0] != second["bias"][0]


def test_a_limit_that_was_not_reached_is_not_made_up(field):
    with pytest.warns(gpuchisel.ChiselWarning, match="MAG(5|9)0 is NaN"):
        assert np.isnan(gpuchisel.completeness(field, magnitudes=[18, 19], count=5, **QUIET).meta["MAG50"])
    for options, message in ({"kind": "comets"}, "kind must be"), ({"magnitudes": -90}, "too bright"):
        with pytest.raises(gpuchisel.ChiselError, match=message):
            gpuchisel.completeness(field, **QUIET, **options)


def test_the_limit_agrees_with_the_yardstick_s_truth():
    scene, options = shared.survey_scene("stars", 2000), {"gain": 1, "zeropoint": 33.5, "backend": "numpy"}
    truth = measurements.true_limit([scene], [gpuchisel.run(scene.image, **options).sources])
    table = gpuchisel.completeness(scene.image, magnitudes=np.arange(25, 26.6, 0.25), progress=False, **options)
    assert table.meta["MAG50"] == pytest.approx(truth, abs=0.15)
