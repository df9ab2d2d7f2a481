"""Random cases for the operations, and a thin layer that moves plain arrays through any backend."""

import numpy as np
import pytest
from scipy import ndimage

from gpuchisel.backends.numpy import NumpyBackend, buffers, flood, scratch, threads
from gpuchisel.backends.strips import StripsBackend, floods
from gpuchisel.backends.strips.calls import Place
from gpuchisel.backends.strips.runner import Runner
from gpuchisel.backends.strips.scratch import Scratch
from gpuchisel.geometry.tiles import Grid
from tests.conftest import ON_CUDA

SHAPES = [(1, 1), (1, 70), (67, 1), (2, 3), (33, 64), (37, 65), (20, 131), (70, 45)]


class Case:
    """Seeded random arrays of one shape, and their forms on a backend."""

    def __init__(self, backend, shape, seed):
        self.backend, self.shape, self.rng = backend, shape, np.random.default_rng([seed, *shape])

    def random_image(self, blanks=0.0, steps=None, blur=0.0):
        """`steps` rounds the values to so many a sigma, which makes ties and plateaus."""
        values = ndimage.gaussian_filter(self.rng.standard_normal(self.shape), blur)
        values /= np.abs(values).mean()
        values = values if steps is None else np.round(values * steps) / steps + 0.0
        return np.where(self.random_mask(blanks), np.nan, values).astype(np.float32)

    def random_mask(self, fraction, blur=0.0):
        values = ndimage.gaussian_filter(self.rng.standard_normal(self.shape), blur)
        return values <= np.quantile(values, fraction) if fraction else np.zeros(self.shape, bool)

    def random_labels(self, count=12, coverage=0.6):
        """Patches that touch, repeat their labels, and leave some labels unused."""
        patches = np.digitize(self.random_image(blur=2), np.linspace(-2, 2, count - 2))
        return (self.rng.permutation(count)[patches] + 1) * self.random_mask(coverage, 1), count

    def random_grid(self, size=(9, 14)):
        return Grid.cut(self.shape, size, (1, 2 - self.shape[1] % 2), 0.3, self.rng.choice(["last", "ends"]))

    def image(self, array):
        return self.backend.import_image(array)

    def labels(self, array, count):
        return self.backend.import_labels(array.astype(np.int32), count)

    def mask(self, array):
        return self.backend.select(self.labels(array, 1))

    def image_array(self, image):
        return np.asarray(self.backend.export_image(image, 0.0, 1.0, to_host=True))

    def label_array(self, labels):
        return np.asarray(self.backend.export_labels(labels, to_host=True))

    def mask_array(self, mask):
        return self.label_array(self.backend.label(mask, 8)) > 0


@pytest.fixture(params=["numpy", "threaded", "strips", *ON_CUDA])
def backend(request, monkeypatch, tmp_path):
    if request.param in ("emulated", "gpu"):
        chosen = request.getfixturevalue(f"{request.param}_backend")
    elif request.param == "threaded":  # tiny tasks and work spaces, so that small cases cross every seam
        monkeypatch.setattr(threads, "LEAST_PIXELS_A_TASK", 16)
        monkeypatch.setattr(scratch, "FIRST_LENGTH", 12)
        monkeypatch.setattr(flood, "BATCH", 0)
        monkeypatch.setattr(buffers, "LEAST_RECYCLED_BYTES", 0)  # so that new arrays hold old values
        chosen = NumpyBackend(3)
    elif request.param == "strips":  # of a few rows, but with margins that let a flood see all
        monkeypatch.setattr(floods, "LEAST_MARGIN", 1000)
        chosen = StripsBackend(Runner(Place("numpy", None, 1), 450, Scratch.temporary(tmp_path)), "numpy")
    else:
        chosen = NumpyBackend(1)
    with chosen.active():
        yield chosen


@pytest.fixture
def cases(backend):
    return [Case(backend, shape, seed) for seed, shape in enumerate(SHAPES)]
