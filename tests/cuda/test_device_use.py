"""Choosing a device, and what a run costs it, by the stand-in's counters."""

import subprocess
import sys

import numpy as np
import pytest

import gpuchisel
from gpuchisel import backends, mock
from gpuchisel.backends import selftest
from gpuchisel.cli import main
from tests.conftest import assert_same_labels

pytestmark = pytest.mark.emulated


@pytest.fixture
def small(image):
    return image[:70, :80]


@pytest.fixture
def trusted(card):
    selftest.remember(backends.gpu_backend(), [])


def test_the_image_goes_up_once_and_little_comes_back(card, image):
    gpuchisel.run(image, backend="cupy")
    assert card.pinned_uploads == [image.nbytes]
    assert sum(card.uploads) < 1.3 * image.nbytes
    assert card.downloaded < 0.1 * image.nbytes
    assert card.peak < 48 * image.size


def test_launches_do_not_grow_with_the_detections(card):
    costs = []
    for spacing in (90, 30):
        stars = [mock.Star(x, y, 2e4) for x in range(15, 200, spacing) for y in range(15, 200, spacing)]
        card.launches.clear()
        card.synchronisations = 0
        result = gpuchisel.run(
            mock.observe(mock.render(stars, (200, 200)), seed=0),
            backend="cupy",
            minbfrac=0.3,
            segbfrac=0.3,
            minnumfalse=10,
        )
        assert len(result.catalog) >= len(stars)
        costs.append(np.array([card.launches.total(), card.synchronisations]))
    assert (costs[1] < 1.05 * costs[0]).all()


def test_auto_tests_a_card_once_and_then_takes_it(card, small, monkeypatch):
    assert gpuchisel.detect(small).backend == "cupy"
    assert card.launches["shifted_sums"] == 1
    monkeypatch.setattr(selftest, "_VERDICTS", {})  # as in a new process
    assert gpuchisel.detect(small).backend == "cupy"
    assert card.launches["shifted_sums"] == 1


def test_auto_avoids_a_card_that_disagrees(card, small, monkeypatch, capsys):
    from gpuchisel.backends.cupy import CupyBackend

    monkeypatch.setattr(CupyBackend, "areas", lambda self, labels: np.zeros(labels.count, int))
    with pytest.warns(gpuchisel.ChiselWarning, match="self-test.*areas"):
        assert gpuchisel.detect(small).backend == "numpy"
    monkeypatch.setattr(selftest, "FULL", selftest.SHORT)
    assert main(["selftest"]) == 1
    assert "DIFFERS" in capsys.readouterr().out


def test_selftest_prints_the_card_and_each_operation(card, monkeypatch, capsys):
    monkeypatch.setattr(selftest, "FULL", selftest.SHORT)
    assert main(["selftest"]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("Emulated card", "CuPy", "flood", "GPU ms", "backends agree"))


def test_no_card(card, small):
    card.count = 0
    assert gpuchisel.detect(small).backend == "numpy"
    with pytest.raises(gpuchisel.ChiselError, match="driver and a GPU"):
        gpuchisel.detect(small, backend="cupy")


def test_no_cupy(small, monkeypatch):
    monkeypatch.setattr(backends, "find_spec", lambda name: None)
    with pytest.raises(gpuchisel.ChiselError, match=r"CuPy.*cuda12 or cuda13"):
        gpuchisel.detect(small, backend="cupy")


def test_device_picks_a_card(card, small):
    card.count = 2
    result = gpuchisel.run(small, backend="cupy", device=1)
    assert result._findings.on_backend.subtracted.image.device.id == 1
    assert result.objects.shape == small.shape
    assert card.current == 0
    with pytest.raises(gpuchisel.ChiselError, match="no GPU 2"):
        gpuchisel.run(small, backend="cupy", device=2)


def test_out_of_device_memory(card, trusted, small):
    card.capacity = 20 * small.size
    with pytest.raises(gpuchisel.ChiselError, match=r"needs up to 0.3 MB of GPU memory"):
        gpuchisel.run(small, backend="cupy")
    with pytest.warns(gpuchisel.ChiselWarning, match="GPU memory.*CPU was used"):
        result = gpuchisel.run(small)
    assert (result.backend, card.in_use, card.pool_releases) == ("numpy", 0, 2)
    assert_same_labels(result, gpuchisel.run(small, backend="numpy"))


def test_importing_starts_no_cuda():
    code = "import sys, gpuchisel; gpuchisel.run, gpuchisel.run_many; sys.exit('cupy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
