"""Choosing a card, what a run costs it, and what happens when it fails."""

import gc
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import gpuchisel
from gpuchisel import backends, mock
from gpuchisel.backends import selftest, verdicts
from gpuchisel.cli import main
from tests.conftest import assert_same_labels, assert_same_tables
from tests.rig.machine import CARD_BUSY, ILLEGAL_ADDRESS, Card, Traffic

pytestmark = pytest.mark.emulated


@pytest.fixture(autouse=True)
def orderly(machine):
    machine.racing = False


@pytest.fixture
def on_the_cpu(small):
    return gpuchisel.run(small, backend="numpy")


def test_the_image_goes_up_once_and_little_comes_back(machine, image):
    gpuchisel.run(image, backend="cupy")
    traffic = machine.traffic
    assert sum(traffic.uploads) - sum(traffic.pageable_uploads) == image.nbytes
    assert sum(traffic.uploads) < 1.3 * image.nbytes
    assert sum(traffic.downloads) < 0.1 * image.nbytes
    assert traffic.peak_bytes < 48 * image.size


@pytest.mark.parametrize("batch", [False, True])
def test_a_file_is_read_straight_into_pinned_memory(machine, trusted, small, on_the_cpu, tmp_path, monkeypatch, batch):
    from gpuchisel.backends.cupy import uploads

    monkeypatch.delattr(uploads, "pinned")  # which would stage a second copy
    fits.writeto(tmp_path / "in.fits", small)
    if batch:
        found = gpuchisel.load(gpuchisel.run_many([tmp_path / "in.fits"], tmp_path / "out", sources=False)["output"][0])
    else:
        found = gpuchisel.run(tmp_path / "in.fits")
    assert found.backend == "cupy"
    assert sum(machine.traffic.uploads) - sum(machine.traffic.pageable_uploads) == small.nbytes
    assert_same_labels(found, on_the_cpu)


def test_a_run_seldom_leaves_the_card_idle(machine, image):
    assert len(gpuchisel.run(image, backend="cupy").catalog)
    traffic = machine.traffic
    assert traffic.launches.total() <= 250
    assert traffic.waits <= 40
    assert len(traffic.pageable_uploads) <= 40


def test_launches_do_not_grow_with_the_detections(machine):
    costs = []
    for spacing in (90, 30):
        stars = [mock.Star(x, y, 2e4) for x in range(15, 200, spacing) for y in range(15, 200, spacing)]
        stars.append(mock.Star(23, 15, 2e4))  # an image in which no clumps touch skips a step
        image, machine.traffic = mock.observe(mock.render(stars, (200, 200)), seed=0), Traffic()
        result = gpuchisel.run(image, backend="cupy", minbfrac=0.3, segbfrac=0.3, minnumfalse=10)
        assert len(result.catalog) >= len(stars)
        costs.append(np.array([machine.traffic.launches.total(), machine.traffic.waits]))
    assert (costs[1] < 1.05 * costs[0]).all()


def test_auto_tests_a_card_once_and_then_takes_it(machine, small, monkeypatch):
    for _ in range(2):
        monkeypatch.setattr(verdicts, "_KNOWN", {})  # as in a new process
        assert gpuchisel.detect(small).backend == "cupy"
        assert machine.traffic.launches["shifted_sums"] == 1


@pytest.mark.parametrize("change", ["kernel", "header", "compiler", "damage"])
def test_a_verdict_holds_only_for_the_same_kernels_and_compiler(trusted, plant, monkeypatch, change):
    import cupy

    tested = []
    monkeypatch.setattr(selftest, "compare", lambda *arguments: tested.append(1) or [])
    monkeypatch.setattr(verdicts, "_KNOWN", {})
    if change == "compiler":
        monkeypatch.setattr(cupy.cuda.nvrtc, "getVersion", lambda: (99, 0))
    elif change == "damage":
        verdicts._path(verdicts._key(backends.gpu_backend())).write_bytes(b"")
    else:
        plant("relax", "CLIMB_COST = 8" if change == "kernel" else "LAST_UNFINISHED = 0", "other = 0")
    assert (verdicts.disagreement(backends.gpu_backend()), tested) == ("", [1])


def test_selftest_prints_the_card_and_each_operation(monkeypatch, capsys):
    monkeypatch.setattr(selftest, "FULL", selftest.SHORT)
    assert main(["selftest"]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("Simulated card", "CuPy", "NVRTC 12", "flood", "GPU ms", "backends agree"))


def test_no_card_is_no_warning(machine, small):
    machine.cards.clear()
    found = gpuchisel.detect(small)
    assert (found.backend, "GPU" in " ".join(found.notes)) == ("numpy", False)
    with pytest.raises(gpuchisel.ChiselError, match="driver and a GPU"):
        gpuchisel.detect(small, backend="cupy")


def test_no_cupy(small, monkeypatch):
    monkeypatch.setattr(backends, "find_spec", lambda name: None)
    with pytest.raises(gpuchisel.ChiselError, match=r"CuPy.*cuda12 or cuda13"):
        gpuchisel.detect(small, backend="cupy")


@pytest.mark.parametrize("status", [35, 803, 999])
def test_a_driver_that_does_not_start_is_a_warning(machine, small, status):
    machine.driver_error = status
    with pytest.warns(gpuchisel.ChiselWarning, match="CUDA does not start.*CPU was used"):
        assert gpuchisel.detect(small).backend == "numpy"


@pytest.mark.parametrize("device", [None, 0])
def test_a_card_that_is_busy_after_a_good_verdict(machine, trusted, small, on_the_cpu, device):
    machine.cards[0].error = CARD_BUSY
    with pytest.warns(gpuchisel.ChiselWarning, match="GPU 0 failed.*busy or unavailable.*CPU was used"):
        assert_same_labels(gpuchisel.run(small, device=device), on_the_cpu)
    with pytest.raises(gpuchisel.ChiselError, match="GPU 0 failed"):
        gpuchisel.run(small, backend="cupy")


def test_auto_finishes_whenever_the_card_crashes(machine, trusted, small, on_the_cpu):
    import cupy

    def whole_job():
        gc.collect()  # with empty pools, each run makes the same calls
        cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()
        found = gpuchisel.segment(gpuchisel.detect(small))
        assert_same_tables(gpuchisel.measure(found), on_the_cpu.catalog)
        assert_same_labels(found, on_the_cpu)

    for _ in range(2):  # the first loads the kernels
        machine.calls = 0
        whole_job()
    calls = machine.calls
    for moment in (*np.random.default_rng(0).integers(0, calls, 6), calls - 1):
        machine.calls, machine.crash_at_call, machine.cards[0].error = 0, moment, 0
        with pytest.warns(gpuchisel.ChiselWarning, match="GPU 0 failed.*CPU was used"):
            whole_job()


def test_a_card_that_fails_after_the_run(machine, trusted, small, on_the_cpu):
    pixels = small.copy()
    found, spoilt, insisted = gpuchisel.run(small), gpuchisel.run(pixels), gpuchisel.run(small, backend="cupy")
    machine.cards[0].error = ILLEGAL_ADDRESS
    with pytest.warns(gpuchisel.ChiselWarning, match="GPU 0 failed.*CPU was used"):
        assert_same_tables(found.catalog, on_the_cpu.catalog)
    assert_same_labels(found, on_the_cpu)
    assert "CPU was used" in found.notes[-1]
    pixels -= 100
    for result, message in (spoilt, "has changed since"), (insisted, "GPU 0 failed"):
        with pytest.raises(gpuchisel.ChiselError, match=message):
            len(result.catalog)


def test_out_of_device_memory(machine, trusted, small, on_the_cpu):
    machine.cards[0].capacity = 20 * small.size
    with pytest.raises(gpuchisel.ChiselError, match=r"needs up to 0.3 MB of GPU memory"):
        gpuchisel.run(small, backend="cupy")
    with pytest.warns(gpuchisel.ChiselWarning, match="GPU memory.*CPU was used"):
        result = gpuchisel.run(small)
    assert (result.backend, machine.cards[0].allocated) == ("numpy", 0)
    assert_same_labels(result, on_the_cpu)


def test_without_pinned_memory_the_gpu_is_still_used(machine, small, on_the_cpu):
    machine.pinned_capacity = 0
    found = gpuchisel.run(small, backend="cupy")
    assert_same_labels(found, on_the_cpu)
    assert (found.notes, machine.traffic.uploads) == (on_the_cpu.notes, machine.traffic.pageable_uploads)


def test_device_picks_a_card_and_leaves_the_others_alone(machine, small, on_the_cpu, tmp_path):
    machine.cards[:] = Card(error=CARD_BUSY), Card()
    found = gpuchisel.run(small, backend="cupy", device=1)
    found.write(tmp_path / "out.fits")
    assert_same_labels(gpuchisel.segment(found), on_the_cpu)
    assert [card.touched for card in machine.cards] == [False, True]
    with pytest.raises(gpuchisel.ChiselError, match="no GPU 2"):
        gpuchisel.run(small, device=2)


@pytest.mark.parametrize("options", [{}, {"device": 0}, {"backend": "numpy"}])
@pytest.mark.parametrize("form", ["uint16", "cut-out", "mask", "weight"])
def test_an_array_on_a_card_that_is_not_the_current_one(machine, small, form, options):
    import cupy

    machine.cards.append(Card())
    cupy.zeros(1)  # card 0 is the caller's
    arrays = {"image": small.astype("u2") if form == "uint16" else small}
    arrays |= {"mask": {"mask": small > 11_000}, "weight": {"weight": np.ones(small.shape, "i2")}}.get(form, {})
    with cupy.cuda.Device(1):
        far = {name: cupy.asarray(np.pad(array, 3))[3:-3, 3:-3] for name, array in arrays.items()}
        far = far if form == "cut-out" else {name: array.copy() for name, array in far.items()}
    found, expected = (
        gpuchisel.detect(**far, **{"backend": "cupy"} | options),
        gpuchisel.detect(**arrays, backend="numpy"),
    )
    assert (found.sky.device.id, found.detections.device.id, cupy.cuda.Device().id) == (1, 1, 0)
    np.testing.assert_array_equal(found.detections.get(), expected.detections)
    assert (machine.cards[0].launches > 0) == ("device" in options)


def test_importing_starts_no_cuda():
    code = "import sys, gpuchisel; gpuchisel.run, gpuchisel.run_many; sys.exit('cupy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
