"""What a first run on a real workstation may meet: a container, a shared card, or another library's arrays."""

import gc
import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import gpuchisel
from gpuchisel import backends, mock
from gpuchisel.api import backend_choice
from tests.conftest import assert_same_labels
from tests.rig.machine import Traffic

pytestmark = pytest.mark.emulated


@pytest.fixture(autouse=True)
def orderly(machine):
    machine.racing = False


def assert_same_detections(found, image):
    np.testing.assert_array_equal(found.detections, gpuchisel.detect(image, backend="numpy").detections)


def test_a_home_folder_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()  # nothing can be made under a file, even by root
    environment = {name: value for name, value in os.environ.items() if name != "CUPY_CACHE_DIR"}
    environment |= {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path)}
    code = "from gpuchisel.common.cupy_import import imported_cupy; print(imported_cupy().__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "cupy\n"
    assert not list(tmp_path.glob("gpuchisel-cupy-*"))


class WithAnInterface:
    def __init__(self, array):
        self.array = array

    @property
    def __cuda_array_interface__(self):
        return self.array.__cuda_array_interface__


class WithDlpack:
    def __init__(self, array):
        self.array, self.streams = array, []

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, **options):
        self.streams.append(options.get("stream"))
        return self.array.__dlpack__(**options)


@pytest.mark.parametrize("kind", [WithAnInterface, WithDlpack])
def test_another_library_s_array_is_used_where_it_lies(machine, small, kind):
    import cupy

    given = kind(cupy.asarray(np.ascontiguousarray(small)))
    machine.traffic.uploads.clear()
    found = gpuchisel.detect(given, backend="cupy")
    assert small.nbytes not in machine.traffic.uploads
    assert type(found.detections) is np.ndarray
    assert_same_detections(found, small)
    assert kind is WithAnInterface or given.streams[0] is not None  # so its owner can make that stream wait


def test_a_limit_on_the_pool_leads_to_strips():
    import cupy

    image, pool = mock.field((200, 200), seed=1)[0], cupy.get_default_memory_pool()
    pool.set_limit(1_500_000)
    try:
        found = gpuchisel.detect(image, backend="cupy", progress=False)
    finally:
        pool.set_limit(0)
    assert (found.backend, found._findings.strips > 1) == ("cupy", True)


def test_running_out_all_the_same_leads_to_strips(machine, monkeypatch):
    image = mock.field((300, 300), seed=1)[0]
    machine.cards[0].capacity = 13 * image.size
    monkeypatch.setattr(backend_choice, "DEVICE_BYTES_A_PIXEL", 12)
    found = gpuchisel.detect(image, backend="cupy", progress=False)
    assert (found.backend, found._findings.strips > 1) == ("cupy", True)
    assert_same_detections(found, image)


def test_a_card_too_full_for_a_strip_leaves_the_work_to_the_cpu(machine, trusted):
    image = np.random.default_rng(0).normal(size=(100, 4096)).astype("f4")
    machine.cards[0].capacity = 3_000_000
    with pytest.warns(gpuchisel.ChiselWarning, match="GPU memory.*CPU was used"):
        assert gpuchisel.detect(image).backend == "numpy"


def test_pinned_memory_is_capped_and_given_back(machine, small, monkeypatch):
    import cupy

    from gpuchisel.backends.cupy import uploads

    backend, pool = backends.gpu_backend(), cupy.get_default_pinned_memory_pool()
    assert gpuchisel.detect(small, backend="cupy").backend == "cupy"
    gc.collect()
    assert pool.n_free_blocks()
    backend.release()
    assert not pool.n_free_blocks()

    monkeypatch.setattr(uploads, "MOST_PINNED", small.nbytes - 1)
    assert_same_detections(gpuchisel.detect(small, backend="cupy"), small)
    assert machine.traffic.pageable_uploads.count(small.nbytes) == 1


def test_a_card_that_cuda_13_has_dropped_is_named(monkeypatch):
    import cupy

    from gpuchisel.backends.cupy import _remedy

    assert "whichever the driver supports" in _remedy(0)
    with monkeypatch.context() as patched:
        patched.setattr(cupy.cuda.nvrtc, "getVersion", lambda: (13, 0))
        patched.setattr(cupy.cuda, "Device", type("V100", (int,), {"compute_capability": "70"}))
        assert "cuda12 extra in place of cuda13" in _remedy(0)


def test_writing_brings_each_map_down_once(machine, small, tmp_path):
    found = gpuchisel.run(small, backend="cupy", sources=False)
    machine.traffic.downloads.clear()
    found.write(tmp_path / "out.fits")
    assert machine.traffic.downloads.count(small.nbytes) == 7
    assert_same_labels(gpuchisel.load(tmp_path / "out.fits"), gpuchisel.run(small, backend="numpy"))


def test_a_part_of_cupy_that_cannot_be_imported(small, monkeypatch):
    monkeypatch.setitem(sys.modules, "gpuchisel.backends.cupy", None)
    with pytest.warns(gpuchisel.ChiselWarning, match="a part of it cannot be imported"):
        assert gpuchisel.detect(small).backend == "numpy"


def test_auto_spares_the_card_a_small_image(machine, trusted, small, monkeypatch):
    import cupy

    monkeypatch.setattr(backend_choice, "SMALLEST_FOR_A_CARD", small.size + 1)
    launches = machine.cards[0].launches
    assert gpuchisel.detect(small).backend == "numpy"
    assert machine.cards[0].launches == launches
    for image, options in (small, {"backend": "cupy"}), (small, {"device": 0}), (cupy.asarray(small), {}):
        assert gpuchisel.detect(image, **options).backend == "cupy"


def test_no_upload_that_could_wait_is_pageable(machine, image):
    assert len(gpuchisel.run(image, backend="cupy").sources)
    assert sum(size > 2**16 for size in machine.traffic.uploads) > 1
    assert max(machine.traffic.pageable_uploads) <= 2**16


def test_writing_brings_each_map_down_once_into_memory_that_is_reused(machine, small, tmp_path, monkeypatch):
    from gpuchisel.backends.cupy import downloads

    monkeypatch.setattr(downloads, "LARGEST_STAGED", small.nbytes - 1)
    found = gpuchisel.run(small, backend="cupy", sources=False)
    found.write(tmp_path / "first.fits")
    machine.traffic, machine.pinned_capacity = Traffic(), 0  # no more is to be had
    found.write(tmp_path / "again.fits")
    assert machine.traffic.downloads.count(small.nbytes) == 7
    assert machine.traffic.pageable_downloads.count(small.nbytes) <= 1  # the disk's thread may lag by one map
    assert_same_labels(gpuchisel.load(tmp_path / "again.fits"), gpuchisel.run(small, backend="numpy"))


def test_a_batch_says_what_holds_the_card_back(small, tmp_path, capsys):
    for n in range(3):
        fits.writeto(tmp_path / f"{n}.fits", small)
    summary = gpuchisel.run_many(tmp_path, tmp_path / "out", backend="cupy", sources=False)
    assert "The GPU is busy" in capsys.readouterr().err.splitlines()[-1]
    assert not any(name.startswith("_") for name in summary.colnames)
