import pytest

from gpuchisel import backends
from gpuchisel.backends import cuda_source, verdicts


@pytest.fixture
def small(image):
    return image[140:210, 210:290]


@pytest.fixture
def trusted(machine):
    """The card has passed its self-test."""
    verdicts.remember(backends.gpu_backend(), [])


@pytest.fixture
def plant(machine, monkeypatch):
    """Changes some text of a kernel file, and gives the backend."""
    from gpuchisel.backends.cupy import launch

    def planted(file, sound, faulty):
        original = cuda_source.source
        assert original(file).count(sound) == 1
        for module in cuda_source, launch:
            monkeypatch.setattr(
                module, "source", lambda name: original(name).replace(sound, faulty) if name == file else original(name)
            )
        launch._kernel.cache_clear()
        return backends.gpu_backend()

    yield planted
    launch._kernel.cache_clear()
