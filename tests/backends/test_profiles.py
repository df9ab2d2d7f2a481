import numpy as np
import pytest

from gpuchisel.backends.protocol import Probes, StarProbes
from gpuchisel.geometry.apertures import SHARP, Apertures
from gpuchisel.geometry.boxes import boxes_around
from gpuchisel.geometry.profiles import Profiles, ellipses_of
from gpuchisel.geometry.stars import PsfTables
from tests.backends.conftest import SHAPES, Case
from tests.reference import profiles as reference


@pytest.fixture
def cases(backend):
    """The last is tall enough to be cut into bands."""
    return [Case(backend, shape, seed) for seed, shape in enumerate([*SHAPES, (270, 40)])]


def random_profiles(case, count=7):
    """Tiny to larger than the image, round to flat, and some centred beyond the edge. About half hold a star."""
    rng, (height, width) = case.rng, case.shape
    a, b = np.exp(rng.uniform(-0.8, 0.8, count)), rng.uniform(-0.6, 0.6, count)
    centres = rng.uniform(-2, width + 1, count), rng.uniform(-2, height + 1, count)
    rings = rng.permutation(np.geomspace(2, 50, count).astype(int))
    profiles = Profiles.empty(
        case.shape, rng.uniform(0.45, 1), np.column_stack([*centres, a, b, (1 + b * b) / a]), rings
    )
    falling = 1 - profiles.rings / (profiles.counts[profiles.owners] - 1)
    psf = PsfTables(rng.random((3, 17, 17, 4), np.float32), 3, rng.random((1, 41, 41, 4), np.float32))
    stars = rng.uniform([1, 1, 1, -0.3, -0.3], [5, 30, 1, 0.3, 0.3], (count, 5))
    stars[::2, :2] = 0
    return profiles.with_values(falling**2 * rng.uniform(5, 10, len(falling))).with_stars(psf, stars)


def test_drawing_gives_the_sum_and_the_brightest(backend, cases):
    for case in cases:
        profiles = random_profiles(case)
        layers = reference.each_light(profiles)
        np.testing.assert_allclose(case.image_array(backend.draw_profiles(profiles)), layers.sum(axis=0), atol=1e-4)
        brightest = backend.brightest_profiles(profiles)
        assert brightest.count == len(profiles)
        np.testing.assert_array_equal(case.label_array(brightest), layers.argmax(axis=0))


def test_drawing_for_some_boxes_fills_those(backend, cases):
    for case in cases:
        profiles = random_profiles(case)
        whole, wanted = (
            reference.each_light(profiles).sum(axis=0),
            boxes_around(profiles.ellipses[:2], 4.0, profiles.shape),
        )
        drawn = case.image_array(backend.draw_profiles(profiles, wanted))
        for top, bottom, left, right in wanted:
            np.testing.assert_allclose(drawn[top:bottom, left:right], whole[top:bottom, left:right], atol=1e-4)


@pytest.mark.parametrize(("alone", "clip"), [(False, 1.5), (True, np.inf)])
def test_comparing_gives_the_sums_that_the_protocol_defines(backend, cases, alone, clip):
    for case in cases:
        profiles = random_profiles(case)
        model = reference.each_light(profiles).sum(axis=0).astype(np.float32)
        image = model + 3 * case.random_image(blanks=0.1)
        probes = Probes(*case.rng.uniform([[0.5], [-1], [1]], [[2], [1], [12]], (3, len(profiles))))
        given = None if alone else case.image(model)
        rings, sums = backend.compare_profiles(case.image(image), given, profiles, probes, clip)
        for n, probe in enumerate(zip(*probes, strict=True)):
            expected_rings, expected = reference.compare(image, None if alone else model, profiles, n, *probe, clip)
            np.testing.assert_allclose(rings.matrix.T[:, profiles.owners == n], expected_rings, 1e-4, 2e-3)
            np.testing.assert_allclose(sums.matrix[n], expected, 1e-3, 1e-5 * np.abs(expected).max() + 1e-6)


def flat_profile(shape):
    """As flat and as finely ringed as the fit allows, so that one square of 32 pixels spans over 40 rings."""
    ellipses = ellipses_of(np.zeros(1), np.array([-0.95j]))
    profiles = Profiles.empty(shape, 0.45, ellipses, np.array([50]))
    return profiles.with_values(np.linspace(5, 0, 50))


def test_comparing_a_profile_whose_pieces_span_many_rings(backend):
    case, probes = Case(backend, (32, 32), 0), Probes(*np.ones((3, 1)))
    profiles, image = flat_profile(case.shape), case.random_image()
    rings, _ = backend.compare_profiles(case.image(image), None, profiles, probes, np.inf)
    assert np.count_nonzero(rings.area) > 40
    np.testing.assert_allclose(
        rings.matrix.T, reference.compare(image, None, profiles, 0, 1, 1, 1, np.inf)[0], 1e-4, 2e-3
    )


def test_tapered_apertures_end_at_their_last_weight(backend):
    """Rounding puts the pixels just within this radius at the very end of the taper."""
    case, radius = Case(backend, (9, 9), 0), np.nextafter(np.float32(3), np.float32(4))
    profiles, image = flat_profile(case.shape), case.random_image()
    for steps in range(2, 40):
        rows, taper = np.float32([[4, 4, 1, 0, 1, radius, 0]]), np.linspace(1, 0.5, steps, dtype=np.float32)
        apertures = Apertures(np.zeros(1, int), rows, np.int32([[0, 9, 0, 9]]), taper)
        sums = backend.aperture_sums(case.image(image), case.image(image), profiles, apertures)
        assert sums.known[0] == pytest.approx(reference.aperture_sums(image, image, profiles, apertures, 0)[0], 1e-5)


@pytest.mark.parametrize("alone", [False, True])
def test_comparing_stars_gives_the_sums_that_the_protocol_defines(backend, cases, alone):
    for case in cases:
        profiles = random_profiles(case)
        model = reference.each_light(profiles).sum(axis=0).astype(np.float32)
        image = model + 3 * case.random_image(blanks=0.1)
        probes = StarProbes(*case.rng.uniform([0.5, 0.5, 0, 0, 10, -2, -2], [25, 2, 3, 1, 40, 2, 2], (7, 7)).T)
        probes.shift_x[:3] = probes.shift_y[:3] = 0
        sums = backend.compare_stars(case.image(image), None if alone else case.image(model), profiles, probes)
        for n, probe in enumerate(zip(*probes, strict=True)):
            products, rest = reference.compare_stars(image, None if alone else model, profiles, n, *probe)
            np.testing.assert_allclose(sums.products[..., n], products, 1e-3, 2e-3)
            np.testing.assert_allclose([each[n] for each in sums[1:]], rest, 1e-3, 2e-3)


@pytest.mark.parametrize("taper", [SHARP, np.float32([0.5, 1, -0.3, 0.2])])
def test_apertures_give_the_sums_that_the_protocol_defines(backend, cases, taper):
    for case in cases:
        profiles, ellipses = random_profiles(case), random_profiles(case).ellipses
        model = reference.each_light(profiles).sum(axis=0).astype(np.float32)
        image, radii = model + 3 * case.random_image(blanks=0.1), np.geomspace(0.2, 20, len(ellipses))
        ellipses[1], radii[1] = (0.5, 0.5, 1, 0, 1), 1.0  # on a pixel's corner, and through others
        rows = np.column_stack([ellipses, radii, case.rng.uniform(-1, 1, len(radii))]).astype(np.float32)
        boxes = boxes_around(ellipses, radii, case.shape, 0.5)
        apertures = Apertures(case.rng.permutation(len(radii)), rows, boxes, taper)
        sums = backend.aperture_sums(case.image(image), case.image(model), profiles, apertures).matrix.T
        for n in range(len(radii)):
            expected = reference.aperture_sums(image, model, profiles, apertures, n)
            np.testing.assert_allclose(sums[:, n], expected, 1e-4, 2e-3)


@pytest.mark.parametrize("shear", [0, 0.3 - 0.6j])
def test_a_sharp_aperture_has_its_ellipses_area_at_every_size(backend, shear):
    """The radii run from within one pixel to far beyond the image, which then counts whole."""
    case, radii = Case(backend, (70, 70), 0), np.append(np.geomspace(0.05, 12, 40), 1e19)
    centres = 35 + 35j + case.rng.random(len(radii)) + 1j * case.rng.random(len(radii))
    ellipses, image = ellipses_of(centres, np.full(len(radii), shear)), case.image(case.random_image())
    rows = np.column_stack([ellipses, radii, np.zeros(len(radii))]).astype(np.float32)
    apertures = Apertures(np.zeros(len(radii), int), rows, boxes_around(ellipses, radii, case.shape, 0.5))
    sums = backend.aperture_sums(image, image, flat_profile(case.shape), apertures)
    np.testing.assert_allclose(sums.known + sums.blank, np.minimum(np.pi * radii**2, 70 * 70), 1e-4)


def test_no_profiles_give_a_dark_image_and_no_sums(backend, cases):
    case = cases[-2]
    none = random_profiles(case).taken(np.zeros(0, int))
    assert not case.image_array(backend.draw_profiles(none)).any()
    assert not case.label_array(backend.brightest_profiles(none)).any()
    rings, sums = backend.compare_profiles(case.image(case.random_image()), None, none, Probes(*np.ones((3, 0))), 1.0)
    assert (len(rings.area), len(sums.light)) == (0, 0)
    sums = backend.compare_stars(case.image(case.random_image()), None, none, StarProbes(*np.ones((7, 0))))
    assert sums.products.shape == (6, 6, 0)


def test_values_and_labels_at_the_nearest_pixels(backend, cases):
    for case in cases:
        image, (labels, count), grid = case.random_image(blanks=0.2), case.random_labels(), case.random_grid()
        rows, columns = (case.rng.integers(side, size=30) for side in case.shape)
        y, x = (each + case.rng.uniform(-0.49, 0.49, 30) for each in (rows, columns))
        np.testing.assert_array_equal(backend.values_at(case.image(image), x, y), image[rows, columns])
        np.testing.assert_array_equal(backend.labels_at(case.labels(labels, count), x, y), labels[rows, columns])
        for smooth in False, True:
            level = grid.map(case.rng.random(grid.shape), smooth=smooth)
            whole = case.image_array(backend.standardize(level, 0.0))
            np.testing.assert_allclose(backend.values_at(level, x, y), whole[rows, columns], atol=1e-6)
