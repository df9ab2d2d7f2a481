import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpuchisel.geometry.profiles import Profiles
from gpuchisel.geometry.rings import half_width


@pytest.fixture
def cones():
    """Round, and falling in a straight line to 0 at their last rings."""
    rng = np.random.default_rng(0)
    ellipses = np.column_stack([rng.uniform(0, 99, (60, 2)), np.tile([1, 0, 1], (60, 1))])
    empty = Profiles.empty((100, 100), 0.5, ellipses, rng.integers(12, 22, 60))
    reach = empty.ring_radii[empty.counts - 1]
    return empty.with_values(rng.uniform(1, 9, 60)[empty.owners] * (1 - empty.radii / reach[empty.owners])), reach


def test_a_cone_s_half_width_and_growth(cones):
    profiles, reach = cones
    way = np.array([0.3, 0.5, 0.8, 1.0, 2.0])
    measure = numba.njit(lambda values: half_width(values, 0.5))
    widths = [measure(values) for values in np.split(profiles.values, profiles.starts[1:-1])]
    assert_allclose(widths, reach / 2, rtol=0.02)
    assert_allclose(profiles.radius_holding(0.5), reach / 2, rtol=0.02)
    within = 3 * way.clip(0, 1) ** 2 - 2 * way.clip(0, 1) ** 3
    assert_allclose(profiles.share_within(reach, way), np.tile(within, (60, 1)), atol=0.01)


def test_the_brightest_of_those_that_rank_higher(cones):
    profiles, rank = cones
    lit, lighting = np.indices((60, 60)).reshape(2, -1)
    light = profiles.light_of(lighting, *profiles.ellipses[lit, :2].T) * (rank[lighting] > rank[lit])
    light = light.reshape(60, 60)
    other, most = profiles.brightest_other(rank)
    assert_array_equal(other, np.where(light.any(axis=1), light.argmax(axis=1), -1))
    assert_allclose(most, light.max(axis=1))


def test_those_that_are_kept_overlap_as_they_would_alone(cones):
    profiles, reach = cones
    keep = reach > np.median(reach)
    assert len(profiles.overlaps[0]) > 40
    inherited, found = profiles.kept(keep).overlaps, profiles.taken(np.flatnonzero(keep)).overlaps
    assert len(found[0]) > 20
    assert_array_equal(inherited, found)


@pytest.mark.parametrize("seed", range(5))
def test_profiles_keep_their_values_when_they_are_picked_resized_and_replaced(cones, seed):
    (profiles, _), rng = cones, np.random.default_rng(seed)

    def listed(each):
        return [values.tolist() for values in np.split(each.values, each.starts[1:-1])]

    own, which = listed(profiles), np.flatnonzero(rng.random(60) < 0.7)
    counts = profiles.counts + rng.choice([-2, 0, 0, 0, 2], 60)
    resized = profiles.resized(counts)
    assert listed(profiles.taken(which)) == [own[n] for n in which]
    assert listed(resized) == [[*values, 0, 0][:count] for values, count in zip(own, counts, strict=True)]
    updated = profiles.updated(which, resized.taken(which))
    assert listed(updated) == [listed(resized)[n] if n in which else own[n] for n in range(60)]


def test_a_cone_s_total(cones):
    profiles, reach = cones
    assert_allclose(profiles.ring_totals(), np.pi / 3 * reach**2 * profiles.values[profiles.starts[:-1]], rtol=0.02)
