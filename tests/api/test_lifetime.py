"""A result that is dropped frees its images at once. A loop over frames cannot wait for the cycle collector."""

import gc
import weakref

import pytest

import gpuchisel
from gpuchisel.api import assemble


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


def with_everything(result, _):
    return result.catalog, result.sources, result.model, result.source_map, result.psf, result.profile(1)


def edited(result, _):
    result.detections[:40] = 0
    return result.sources


def written(result, folder):
    result.write(folder / "out.fits")


@pytest.mark.parametrize("use", [with_everything, edited, written])
def test_a_dropped_result_frees_its_images(image, use, tmp_path, no_collector):
    result = gpuchisel.run(image, backend="numpy")
    images = [weakref.ref(each) for each in (result.subtracted, result._findings.resident.subtracted.image)]
    use(result, tmp_path)
    del result
    assert [each() is None for each in images] == [True, True]


def test_another_band_is_freed_once_it_is_measured(result, image, monkeypatch, no_collector):
    detect, images = assemble.detect, []

    def watched(*arguments):
        found = detect(*arguments)
        images.append(weakref.ref(found[1].image))
        return found

    monkeypatch.setattr(assemble, "detect", watched)
    gpuchisel.measure(result, {"g": image, "r": image}, table="sources", backend="numpy")
    assert [each() is None for each in images] == [True, True]
