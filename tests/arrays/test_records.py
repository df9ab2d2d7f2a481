import pickle

import numpy as np
from numpy.testing import assert_array_equal

from gpuchisel.arrays.records import Field, Records, Sums


class Stars(Records):
    bright = Field(bool)
    place = Field(complex)


def test_each_change_leaves_the_original_alone():
    stars = Stars(3).changed(place=[1, 2j, 3], bright=True)
    moved = stars.updated(np.array([0, 2]), stars.taken(np.array([1, 0])).changed(bright=False))
    assert_array_equal(stars.joined(moved).place, [1, 2j, 3, 2j, 2j, 1])
    assert_array_equal(stars.joined(moved).bright, [1, 1, 1, 0, 1, 0])
    assert len(stars.taken(np.zeros(0, int)).changed(place=1)) == 0


class Moments(Sums):
    area = Field()
    flux = Field()


def test_sums_are_a_matrix_and_a_table_at_once():
    matrix = np.arange(6.0).reshape(3, 2)
    sums = Moments.of(matrix)
    matrix[2, 1] = 9
    assert_array_equal(sums.flux, [1, 3, 9])
    assert_array_equal(pickle.loads(pickle.dumps(sums)).matrix, matrix)
    assert Moments(0).matrix.shape == Moments.of(matrix[:0]).matrix.shape == (0, 2)
