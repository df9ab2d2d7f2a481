import numpy as np
from numpy.testing import assert_array_equal

from gpuchisel.arrays.records import Field, Records, rows_of
from gpuchisel.backends.protocol import Probes


class Stars(Records):
    bright = Field(bool)
    place = Field(complex)


def test_each_change_leaves_the_original_alone():
    stars = Stars(3).changed(place=[1, 2j, 3], bright=True)
    moved = stars.updated(np.array([0, 2]), stars.taken(np.array([1, 0])).changed(bright=False))
    assert_array_equal(stars.joined(moved).place, [1, 2j, 3, 2j, 2j, 1])
    assert_array_equal(stars.joined(moved).bright, [1, 1, 1, 0, 1, 0])
    assert len(stars.taken(np.zeros(0, int)).changed(place=1)) == 0


def test_columns_become_rows():
    assert rows_of(Probes(*np.arange(6).reshape(3, 2)))[1]["floor"] == 3
