"""Each test runs one small loop in a copy of the package, in processes of its own."""

import os
import pickle
import pkgutil
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import gpuchisel
from gpuchisel.common.code_cache import CHECKSUM_BYTES, CodeCache

JOB = """
import numpy as np
from gpuchisel.backends import cpu_backend
print(float(cpu_backend().import_image(np.full((2, 2), 1e30))[0, 0]))
"""
FULL_DISK = """
import errno, pathlib
def refuse(*_): raise OSError(errno.ENOSPC, "No space left on device")
pathlib.Path.write_bytes = refuse
"""


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(
        Path(gpuchisel.__file__).parent, tmp_path / "gpuchisel", ignore=shutil.ignore_patterns("__pycache__")
    )


def job(package, before="", **settings):
    """Its answer, whether it compiled, and what it said."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    environment |= {"PYTHONPATH": str(package.parent), "XDG_CACHE_HOME": str(package.parent / "home"), **settings}
    done = subprocess.run(
        [sys.executable, "-c", before + JOB], env=environment, cwd="/", capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return pytest.approx(float(done.stdout)), "Compiling" in done.stderr, done.stderr


def test_a_constant_from_another_file_is_not_stale(package):
    assert (job(package)[:2], job(package)[:2]) == ((1e24, True), (1e24, False))
    with (package / "backends" / "protocol.py").open("a") as file:
        file.write("LARGEST_VALUE = 1024.0\n")
    assert job(package)[:2] == (1024, True)
    assert len(list(package.rglob("*.nbc"))) == 1


def test_damage_costs_one_compilation(package):
    job(package)
    (path,) = package.rglob("*.nbc")
    whole = path.read_bytes()
    for damaged in b"", whole[:3000] + bytes(8) + whole[3008:-1] + b"x":
        path.write_bytes(damaged)
        assert job(package)[:2] == (1e24, True)
    assert job(package)[:2] == (1e24, False)


def test_a_cache_that_cannot_be_written_is_still_read_or_else_is_named(package):
    value, compiled, said = job(package, FULL_DISK)
    assert (value, compiled, "set NUMBA_CACHE_DIR" in said, "once" in said) == (1e24, True, True, False)
    assert not list(package.parent.rglob("*.part"))
    job(package)
    assert job(package, FULL_DISK) == (1e24, False, "")


def test_each_processor_has_files_of_its_own(package):
    shared = {"NUMBA_CACHE_DIR": str(package.parent / "shared")}
    plain = shared | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert [job(package, **each)[1] for each in (shared, plain)] == [True, True]
    first, second = package.parent.rglob("*.nbc")
    first.write_bytes(second.read_bytes())  # as if one writer's data had landed under the other's name
    assert sorted(job(package, **each)[1] for each in (shared, plain)) == [False, True]


def test_compile_leaves_nothing_to_compile(tmp_path):
    uses = """
import numpy as np, gpuchisel, sys
from gpuchisel.cli import main
from gpuchisel.common.code_cache import CodeCache
asked, load = [], CodeCache.load_overload
CodeCache.load_overload = lambda cache, *rest: asked.append(cache.name) or load(cache, *rest)
assert main(["compile"]) == 0
asked.clear()
image = gpuchisel.mock.field((300, 330), seed=3)[0]
for pixels in image, image.astype(">f8"), image.astype("u2").T, np.broadcast_to(image, image.shape):
    for options in {}, {"preset": "gnuastro", "keep_steps": True}, {"weight": pixels, "nch1": 2, "widekernel": 5}:
        result = gpuchisel.run(pixels, mask=pixels > 12e3, upnum=3, backend="numpy", **options)
        result.write("out.fits", overwrite=True)
gpuchisel.measure("out.fits", {"a": image}, table="sources", backend="numpy")
gpuchisel.segment("out.fits", grownclumps=True, backend="numpy")
gpuchisel.load("out.fits").source_map, gpuchisel.mode(image[0])
gpuchisel.completeness(image, count=1, progress=False, backend="numpy")
print(asked)
"""
    done = subprocess.run([sys.executable, "-c", uses], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "[]", done.stderr


def loops_and_helpers():
    names = [each.name for each in pkgutil.walk_packages(gpuchisel.__path__, "gpuchisel.")]
    modules = [
        import_module(name) for name in names if not name.startswith(("gpuchisel.backends.cupy", "gpuchisel.__"))
    ]
    return [each for module in modules for each in vars(module).values() if hasattr(each, "py_func")]


def test_compile_reaches_every_loop():
    listing = """
from gpuchisel.cli import main
from gpuchisel.common.code_cache import CodeCache
load = CodeCache.load_overload
CodeCache.load_overload = lambda cache, *rest: print(cache.name) or load(cache, *rest)
main(["compile"])
"""
    reached = subprocess.run([sys.executable, "-c", listing], capture_output=True, text=True, check=True).stdout.split()
    loops = {each._cache.name for each in loops_and_helpers() if hasattr(each, "_cache")}
    assert len(loops) > 50
    assert not loops - set(reached)


def test_a_loop_is_kept_as_bare_machine_code(package):
    """Numba's own form would work too, so nothing else would show that a new release has doubled the time to load."""
    job(package)
    (path,) = package.rglob("*.nbc")
    assert isinstance(pickle.loads(path.read_bytes()[CHECKSUM_BYTES:])[0], bytes)


def test_no_loop_calls_a_cached_one_which_keeps_nothing_to_link_to():
    functions = {each.py_func for each in loops_and_helpers()}
    called = [function.__globals__.get(name) for function in functions for name in function.__code__.co_names]
    assert len(functions) > 50
    assert not [each for each in called if isinstance(getattr(each, "_cache", None), CodeCache)]
