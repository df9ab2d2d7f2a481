"""Steps between amplifiers are followed, or else named."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpuchisel
from gpuchisel import mock

SHAPE, SIGMA = (512, 640), 100
Y, X = np.indices(SHAPE)


@pytest.fixture(scope="module")
def field():
    return mock.field(SHAPE, seed=2000)[0]


@pytest.mark.parametrize(
    ("sky", "channels"),
    [
        (0.4 * (X >= 320), (2, 1)),
        (20.0 * (X >= 320), (2, 1)),
        (0.7 * (Y >= 256) + X / 200, (1, 2)),
        (1.0 * ((X >= 320) ^ (Y >= 256)), (2, 2)),
        (np.array([0, 1, 0.5, 2, 2, 0, 1, 0])[X // 80], (8, 1)),
    ],
)
def test_steps_between_equal_channels_are_followed(field, sky, channels):
    found = gpuchisel.detect(field + SIGMA * sky)
    assert (found.params.nch1, found.params.nch2) == channels
    assert "as between amplifiers" in found.notes[0]
    assert np.quantile(np.abs(found.sky - 1e4 - SIGMA * sky), 0.99) < 0.1 * SIGMA
    assert_array_equal(
        found.detections, gpuchisel.detect(field + SIGMA * sky, nch1=channels[0], nch2=channels[1]).detections
    )


def test_any_other_step_is_a_warning(field):
    with pytest.warns(gpuchisel.ChiselWarning, match="step of .* at column 217.*not between equal channels"):
        assert gpuchisel.detect(field + SIGMA * (X >= 217)).params.nch1 == 1


@pytest.mark.parametrize(
    "sky", [0 * X, 3 * np.tanh((X - 320) / 15), 5.0 * (np.abs(X - 320) < 3), 2.0 * (np.abs(X - 370) < 50) * (Y < 90)]
)
def test_slopes_bright_columns_and_short_edges_are_no_steps(field, sky):
    assert not any("step of" in note for note in gpuchisel.detect(field + SIGMA * sky).notes)


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"preset": "gnuastro"}, {"findchannels": False}])
def test_it_can_be_turned_off_and_the_fixed_presets_never_look(field, options):
    assert gpuchisel.detect(field + SIGMA * (X >= 320), **options).params.nch1 == 1
