"""Faults planted in the real kernels are caught, so a pass under the emulator means something."""

import numpy as np
import pytest

from gpuchisel.backends import cuda_source, selftest
from tests.emulator import standin
from tests.emulator.build import KernelFault

pytestmark = pytest.mark.emulated

WRONG_ANSWERS = {
    "missing barrier": (
        "convolve",
        "        __syncthreads();\n        for (int tap",
        "        for (int tap",
        "convolve",
    ),
    "plain store for an atomic": (
        "sums",
        "if (leads) atomicAdd(&totals[at], value);",
        "if (leads) totals[at] += value;",
        "reduce",
    ),
    "memory never cleared": (
        "tiles",
        "counts[tile] = found;",
        "counts[tile] = found, slot[found / 2] = fast[4000];",
        "sort_tiles, quantiles",
    ),
}
REPORTED = {
    "missing bounds check": ("levels", "    if (i >= size) return;\n", "", "out-of-bounds read"),
    "shared array too small": ("convolve", "WIDEST = 255", "WIDEST = 3", "out-of-bounds index"),
    "divergent barrier": (
        "convolve",
        "    float total = 0, weight = 0;",
        "    if (y >= bottom) return;\n    float total = 0, weight = 0;",
        "divergent barrier",
    ),
}


@pytest.fixture
def plant(card, monkeypatch):
    def planted(file, sound, faulty):
        original = cuda_source.source
        assert original(file).count(sound) == 1
        monkeypatch.setattr(
            cuda_source,
            "source",
            lambda name: original(name).replace(sound, faulty) if name == file else original(name),
        )
        from gpuchisel.backends.cupy import CupyBackend

        return CupyBackend()

    return planted


@pytest.mark.parametrize("fault", WRONG_ANSWERS)
def test_a_race_gives_a_wrong_answer(plant, fault):
    *change, operation = WRONG_ANSWERS[fault]
    checks = selftest.compare(plant(*change), selftest.SHORT)
    assert operation in [check.operation for check in checks if not check.agrees]


@pytest.mark.parametrize("fault", REPORTED)
def test_undefined_behaviour_is_reported(plant, fault):
    *change, message = REPORTED[fault]
    with pytest.raises(KernelFault, match=message):
        selftest.compare(plant(*change), selftest.SHORT)


def test_blocks_and_threads_run_in_a_seeded_shuffled_order(card):
    code = 'extern "C" __global__ void arrive(int* count, int* order)'
    code += "{ order[atomicAdd(count, 1)] = blockIdx.x * 32 + threadIdx.x; }"

    def order(seed):
        card.seed = seed
        card.launches.clear()
        out = standin.empty(256, "i4")
        standin.RawKernel(code, "arrive")((8,), (32,), (standin.zeros(1, "i4"), out))
        return out.get()

    assert sorted(order(1)) == list(range(256))
    assert np.array_equal(order(1), order(1))
    assert not np.array_equal(order(1) // 32, order(2) // 32)
    assert not np.array_equal(order(1) % 32, order(2) % 32)


def test_the_launcher_checks_every_argument(card):
    from gpuchisel.backends.cupy.launch import launch

    out = standin.zeros((4, 4), "u4")
    for arguments, message in [
        ((out, 16), "takes 3 arguments"),
        ((out.view("f4"), 16, 1), "out must be a contiguous device array of uint32"),
        ((out[:, ::2], 8, 1), "out must be a contiguous"),
        ((out.get(), 16, 1), "out must be a contiguous device"),
        ((out, 16.0, 1), "size must be a scalar int64"),
        ((out, out, 1), "size must be a scalar"),
    ]:
        with pytest.raises(TypeError, match=message):
            launch("lookup.fill", 16, *arguments)
    with pytest.raises(OverflowError):
        launch("lookup.fill", 16, out, 16, -1)
    assert not card.launches
