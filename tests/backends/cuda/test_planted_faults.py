"""Faults planted in the real kernels are caught, so a pass on the rig means something."""

import numpy as np
import pytest

import gpuchisel
from gpuchisel.backends import cpu_backend, gpu_backend, selftest
from gpuchisel.backends.protocol import Probes, StarProbes
from gpuchisel.cli import main
from gpuchisel.geometry.apertures import Apertures
from gpuchisel.geometry.boxes import boxes_around
from gpuchisel.geometry.cubes import Window
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.tiles import Grid
from tests.backends.conftest import Case
from tests.backends.test_profiles import random_profiles
from tests.rig.program import KernelFault

pytestmark = pytest.mark.emulated

SEEDS = range(64)
SEEDS_TO_CATCH = range(256)  # the rarest race shows in one run of eleven, so 64 would miss it once in 400 times


def labelling(case):
    return case.label_array(case.backend.label(case.mask(case.random_mask(0.6)), 4))


def labelling_many_blocks(case):
    return labelling(Case(case.backend, (1500, 3), case.rng.integers(99)))


def flooding(case):
    """Coarse steps make plateaus that span patches."""
    image, within = case.image(case.random_image(steps=2, blur=0.7)), case.mask(case.random_mask(0.95, 2))
    return case.label_array(case.backend.flood(image, within, True))


def growing(case):
    (seeds, count), into = case.random_labels(coverage=0.002), case.mask(case.random_mask(0.8, 0.7))
    image = case.image(case.random_image(steps=3, blur=1.5))
    return case.label_array(case.backend.grow(case.labels(seeds, count), into, image, 4))


def growing_down_corridors(case):
    """Every other patch is busy with a winding corridor of its own while a label reaches it along another."""
    into, seeds = np.zeros((16, 32), bool), np.zeros((16, 32), int)
    into[1:13, 17:30:2] = into[12, 18:30:4] = into[1, 20:30:4] = into[15, 13:30] = True
    seeds[1, 17], seeds[15, 13] = 1, 2
    into, seeds = np.tile(into, 3), np.tile(seeds, 3)
    image = case.image(np.zeros(into.shape))
    return case.label_array(case.backend.grow(case.labels(seeds, 2), case.mask(into), image, 4))


def finding_summits(case):
    image, within = case.random_image(steps=3, blur=1.5), case.mask(case.random_mask(0.9, 1))
    return case.mask_array(case.backend.summits(case.image(image), case.image(image - np.float32(0.7)), within))


def sorting(case):
    image, keep = case.image(case.random_image()), case.mask(case.random_mask(0.8))
    return case.backend.quantiles(case.backend.sort_tiles(image, keep, case.random_grid((32, 32))), (0.1, 0.5, 1.0))


def smoothing(case):
    kernel, whole = Kernel.gaussian(2.0), Grid.cut(case.shape, case.shape)
    return case.image_array(case.backend.convolve(case.image(case.random_image(0.1)), kernel, whole))


def summing(case):
    labels = case.labels(*case.random_labels())
    return [case.backend.areas(labels), case.backend.reduce(labels, case.image(case.random_image()), "mean")]


def fitting_stars(case):
    profiles, image = random_profiles(case), case.image(case.random_image(0.1))
    probes = StarProbes(*np.full((7, len(profiles)), [[9.0], [1.0], [0.1], [0.1], [1.5], [0.0], [0.0]]))
    sums = case.backend.compare_stars(image, case.backend.draw_profiles(profiles), profiles, probes)
    return np.concatenate([each.ravel() / (1 + np.abs(each).max()) for each in sums]) / 100  # float32 terms, summed


def comparing(case):
    profiles, image = random_profiles(case), case.image(case.random_image(0.1))
    sums = case.backend.compare_profiles(image, None, profiles, Probes(*np.full((3, len(profiles)), 9.0)), 3.0)
    return np.concatenate([each / (1 + np.abs(each).max()) for group in sums for each in group.matrix.T]) / 100


def in_apertures(case):
    profiles, image = random_profiles(case), case.image(case.random_image(0.1))
    rows = np.column_stack([profiles.ellipses, case.rng.uniform(2, 20, (len(profiles), 2))]).astype(np.float32)
    apertures = Apertures(np.arange(len(rows)), rows, boxes_around(rows[:, :5], rows[:, 5], case.shape, 0.5))
    sums = case.backend.aperture_sums(image, case.backend.draw_profiles(profiles), profiles, apertures)
    return np.concatenate([each / (1 + np.abs(each).max()) for each in sums.matrix.T]) / 100


def cancelling(case):
    """Pixels of opposite signs, whose sum is far below their rounding in float32."""
    values = 1e6 * case.random_image()
    values[16:32, :32], profiles = 1 - values[:16, :32], random_profiles(case)
    apertures = Apertures(np.zeros(1, int), np.float32([[16, 16, 1, 0, 1, 99, 0]]), np.int32([[0, 32, 0, 32]]))
    return case.backend.aperture_sums(case.image(values), case.image(0 * values), profiles, apertures).residual


def cutting_squares(case):
    y, x = (case.rng.uniform(-1, length, 99) for length in case.shape)
    return case.backend.squares_at(case.image(case.random_image()), x, y, 3)


def keeping_tops(case):
    labels, image = case.labels(*case.random_labels()), case.image(case.random_image(steps=1))
    return case.label_array(case.backend.restrict_above(labels, image, np.arange(labels.count) % 2))


def searching_a_cube(case):
    return case.backend.voxels_beyond(case.backend.import_cube(case.random_image(0.1)[None]), 1.0)


def smoothing_a_cube(case):
    cube = case.random_image(0.1).reshape(3, 31, -1)
    result = case.backend.smooth_cube(
        case.backend.import_cube(cube), [Window.gaussian(6, np.ones(n)) for n in cube.shape]
    )
    return case.backend.voxels_at(result, np.arange(np.prod(result.shape)))


def importing(case):
    return case.image_array(case.image(case.random_image()))


def agrees(backend, trial, seed):
    found = []
    for each in cpu_backend(1), backend:
        with each.active():
            found.append(np.asarray(trial(Case(each, (93, 110), seed)), float))
    return found[0].shape == found[1].shape and np.allclose(*found, rtol=1e-6, atol=1e-6, equal_nan=True)


WRONG_ANSWERS = {
    "a voxel's rank forgets the warp's earlier ones": (
        searching_a_cube,
        "cubes",
        "voxel, count + __popc",
        "voxel, __popc",
    ),
    "a square wraps into the next row": (cutting_squares, "lookup", "0), width - 1);", "0), width);"),
    "a pixel at its level is above it": (keeping_tops, "lookup", "image[i] > levels", "image[i] >= levels"),
    "a blank voxel is summed": (smoothing_a_cube, "cubes", "(is_blank(value) ? 0.0f : value);", "value;"),
    "no fence in a plateau's report": (
        flooding,
        "flood",
        "    __threadfence();  // whoever sees the count fall must see the verdict too\n",
        "",
    ),
    "a patch that is woken while taken is forgotten": (
        growing_down_corridors,
        "relax",
        "~(TAKEN | OPEN)) & CURRENT)) enqueue(number);",
        "~(TAKEN | OPEN)) & CURRENT)) atomicOr(&states[number], CURRENT);",
    ),
    "no fence before a patch is woken": (
        flooding,
        "flood",
        "if (threadIdx.x < Patch::DIRECTIONS) __threadfence();  // whoever takes a woken patch must see these pixels\n",
        "",
    ),
    "no fence before the last block counts": (
        labelling_many_blocks,
        "label",
        "            __threadfence();  // the last block must see every total\n",
        "",
    ),
    "no barrier in a relaxation's loop": (
        growing_down_corridors,
        "relax",
        "known[patch.cell] = key;\n        __syncthreads();",
        "known[patch.cell] = key;",
    ),
    "a union without compare-and-swap": (
        labelling,
        "label",
        "if (atomicCAS(&parents[later], later, earlier) == later) return;",
        "atomicMin(&parents[later], earlier);\n        return;",
    ),
    "no barrier after clearing a count": (sorting, "tiles", "count = 0;\n    __syncthreads();", "count = 0;"),
    "no barrier in convolution": (
        smoothing,
        "convolve",
        "        __syncthreads();\n        for (int tap",
        "for (int tap",
    ),
    "a star's own light counts as a neighbour's": (fitting_stars, "stars", "? star.flux * light : 0.0f", "? 0 : 0.0f"),
    "a saturated pixel is fitted": (fitting_stars, "stars", "if (!(seen < ceiling))", "if (is_blank(seen))"),
    "the PSF does not vary": (fitting_stars, "stars", "term < terms; ++term", "term < 1; ++term"),
    "gifts are read before they are laid out": (comparing, "profiles", "__syncwarp();  // every gift is laid out", ""),
    "gifts are overwritten while read": (comparing, "profiles", "__syncwarp();  // and every slot is whole again", ""),
    "every lane gathers its ring": (comparing, "profiles", " && !(fellows & bits_below(this_lane()))", " && slot % 2"),
    "edges are read before they are listed": (
        in_apertures,
        "apertures",
        "(crossed);\n            __syncwarp();",
        "(crossed);",
    ),
    "an edge counts twice": (in_apertures, "apertures", "counts &= !has_bit(crossed, this_lane());", ""),
    "a sum's rounding is lost": (cancelling, "apertures", "(double)high + low", "(double)high"),
    "a lane sends what it keeps": (
        fitting_stars,
        "stars",
        "? held[first] : second;",
        "? second : held[first];",
    ),
    "a plain store for an atomic": (summing, "sums", "atomicAdd(&totals[at], value);", "totals[at] += value;"),
    "shared memory never written": (sorting, "tiles", "slot[i] = fast[i];", "slot[i] = fast[i + 1];"),
    "global memory never written": (importing, "levels", "    if (i >= size) return;\n", "if (i >= size - 1) return;"),
}
UNDEFINED = {
    "a search past the cube's end": (searching_a_cube, "cubes", "voxel < size && fabsf", "fabsf", "out-of-bounds read"),
    "a square too many": (cutting_squares, "lookup", "square >= count", "square > count", "out-of-bounds"),
    "the sky has a level": (keeping_tops, "lookup", "label && image[i] >", "image[i] >", "out-of-bounds read"),
    "a stale read of a parent": (labelling, "label", "*(const volatile Value*)address", "*address", "does not end"),
    "a return before a shuffle": (
        summing,
        "sums",
        "    Run run(label);\n    if (run.leads) atomicAdd(&out",
        "    if (!label) return;\n    Run run(label);\n    if (run.leads) atomicAdd(&out",
        "divergent barrier",
    ),
    "a return before a barrier": (
        smoothing,
        "convolve",
        "    float total = 0, weight = 0;",
        "    if (y >= bottom) return;\n    float total = 0, weight = 0;",
        "divergent barrier",
    ),
    "no bounds check": (importing, "levels", "    if (i >= size) return;\n", "", "out-of-bounds read of global"),
    "a shared array too small": (smoothing, "convolve", "WIDEST = 255", "WIDEST = 3", "out-of-bounds write of shared"),
}
PLAIN_GAPS = {
    "label, over many blocks": ("label", "            before += in_block;\n", ""),
    "grow, across corners": ("relax", "has_bit(to_wake, threadIdx.x)", "has_bit(to_wake & Patch::SIDES, threadIdx.x)"),
    "borders, many a label": ("sums", "    atomicMax(used, (int)slots + 1);\n", ""),
}


@pytest.mark.parametrize(
    "trial",
    [*dict.fromkeys(trial for trial, *_ in WRONG_ANSWERS.values()), finding_summits],
)
def test_the_sound_kernels_pass_every_race(machine, trial):
    assert all(agrees(gpu_backend(), trial, seed) for seed in SEEDS)


@pytest.mark.parametrize("fault", WRONG_ANSWERS)
def test_a_race_gives_a_wrong_answer(plant, fault):
    trial, *change = WRONG_ANSWERS[fault]
    backend = plant(*change)
    try:
        assert not all(agrees(backend, trial, seed) for seed in SEEDS_TO_CATCH)
    except KernelFault as caught:
        assert "out-of-bounds" in str(caught)  # the wrong answer was an index
    except gpuchisel.ChiselError as caught:
        assert "did not settle" in str(caught)


@pytest.mark.parametrize("fault", UNDEFINED)
def test_undefined_behaviour_is_reported(plant, fault):
    trial, *change, message = UNDEFINED[fault]
    backend = plant(*change)
    with pytest.raises(KernelFault, match=message):
        all(agrees(backend, trial, seed) for seed in SEEDS)


@pytest.mark.parametrize("operation", PLAIN_GAPS)
def test_the_self_test_finds_what_small_images_hide(machine, plant, operation, small, monkeypatch, capsys):
    machine.racing = False
    plant(*PLAIN_GAPS[operation])
    with pytest.warns(gpuchisel.ChiselWarning, match=f"self-test.*{operation}"):
        assert gpuchisel.detect(small).backend == "numpy"
    monkeypatch.setattr(selftest, "FULL", selftest.SHORT)
    assert main(["selftest"]) == 1
    assert f"{operation:28}DIFFERS" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("trial", "change"),
    [
        (flooding, ("flood", "atomicAdd(unreported, -1);", "atomicAdd(unreported, 0);")),
        (
            growing_down_corridors,
            (
                "relax",
                "    bool leads = threadIdx.x == 0;",
                "    bool leads = threadIdx.x == 0;\n    progress[LAST_UNFINISHED] = launch;",
            ),
        ),
    ],
    ids=["a flood that stalls", "growth that never rests"],
)
def test_every_relaxation_ends(machine, plant, trial, change):
    machine.racing = False
    backend = plant(*change)
    with pytest.raises(gpuchisel.ChiselError, match="did not settle"), backend.active():
        trial(Case(backend, (30, 32), 0))
