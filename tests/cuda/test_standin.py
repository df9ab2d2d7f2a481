"""The stand-in is no more lenient than CuPy, and claims nothing that CuPy lacks."""

import inspect
import pkgutil
import re

import numpy as np
import pytest

from tests.emulator import standin


def real_parameters(real):
    """From the signature or, for Cython code that has none, from the first line of its docstring."""
    try:
        names = list(inspect.signature(real).parameters)
        if names[:1] != ["args"]:
            return [name for name in names if name != "self"]
    except (TypeError, ValueError):
        pass
    stated = re.match(r"[\w.]+\((.*?)\)( ->.*)?$", real.__doc__.splitlines()[0])[1]
    names = [
        re.sub(r"[=:].*", "", part).split()[-1] for part in re.sub(r"=\(.*?\)", "", stated).split(",") if part.strip()
    ]
    return [name for name in names if name != "self"]


def assert_same_start(ours, real):
    names = [name for name in inspect.signature(ours).parameters if name != "self"]
    if names:
        assert names == real_parameters(real)[: len(names)]


@pytest.mark.parametrize("path", standin.NAMES)
def test_each_name_and_signature_is_cupys(real_cupy, path):
    ours, real = standin.NAMES[path], pkgutil.resolve_name(path)
    assert callable(ours) == callable(real)
    if isinstance(ours, type) and issubclass(ours, Exception):
        assert issubclass(real, ours.__base__)
        return
    if callable(ours) and ours is not standin.ndarray:
        assert_same_start(ours, real)
    for name, member in vars(ours).items() if isinstance(ours, type) else ():
        if not name.startswith("_"):
            assert hasattr(real, name)
            if callable(member):
                assert_same_start(member, getattr(real, name))


def test_cupys_errors_are_the_kinds_that_the_backend_catches(real_cupy):
    assert issubclass(real_cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert issubclass(real_cupy.cuda.driver.CUDADriverError, RuntimeError)
    assert all(hasattr(real_cupy.ndarray, name) for name in ("device", "__cuda_array_interface__"))


@pytest.mark.parametrize(
    "misuse", [np.asarray, bool, list, lambda a: a + np.ones(3), lambda a: np.ones(3) + a, lambda a: a[[0]]]
)
def test_a_device_array_refuses_to_mix_with_host_arrays(misuse):
    with pytest.raises(TypeError):
        misuse(standin.zeros(3))


def test_transfers_and_memory_are_counted(card):
    array = standin.asarray(np.ones(10))
    array[:5].get()
    assert (card.uploads, card.downloaded, card.in_use) == ([80], 40, 80)
    del array
    assert (card.in_use, card.peak) == (0, 80)
