"""The second process that compiles the loops of `sources` during a first run."""

import os
import subprocess
import sys
from unittest.mock import Mock

import pytest

import gpuchisel
from gpuchisel.api import pipeline, rehearsal
from gpuchisel.common import code_cache

pytestmark = pytest.mark.filterwarnings("ignore::gpuchisel.ChiselWarning")

LISTING = """
import gpuchisel
from gpuchisel.api.rehearsal import rehearse
from gpuchisel.common.code_cache import CodeCache
load = CodeCache.load_overload
CodeCache.load_overload = lambda cache, types, context: print(cache.name, types) or load(cache, types, context)
"""
COLD_RUN = """
import os, pathlib, time, numpy as np
from gpuchisel.api.rehearsal import rehearsing
from gpuchisel.backends import cpu_backend
def kept(loop): return any(pathlib.Path(os.environ["NUMBA_CACHE_DIR"]).rglob(f"*.{loop}-*.nbc"))
with rehearsing():
    cpu_backend().import_image(np.zeros((2, 2)))
    deadline = time.monotonic() + 300
    while not kept("_above") and time.monotonic() < deadline:
        time.sleep(0.1)
print(kept("_above"))
try:
    os.waitpid(-1, os.WNOHANG)
except ChildProcessError:
    print("no process is left")
"""


def printed(program, **keywords):
    done = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.fixture
def popen(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", started := Mock())
    return started


@pytest.fixture
def cold_cache(monkeypatch):
    """Has every run behave as if it had just compiled a loop and kept it."""
    detected = pipeline.detected

    def compiling(*arguments):
        if code_cache._waiting_for_a_save:
            code_cache._waiting_for_a_save.pop()()
        return detected(*arguments)

    monkeypatch.setattr(pipeline, "detected", compiling)


def test_it_compiles_what_a_real_run_asks_for():
    rehearsed = set(printed(LISTING + "rehearse()"))
    real = set(printed(LISTING + "gpuchisel.run(gpuchisel.mock.field()[0], backend='numpy', threads=1).sources"))
    of_sources = {loop for loop in real if loop.startswith("stages.sources")}
    assert len(of_sources & rehearsed) > 0.9 * len(of_sources) > 20
    assert len(rehearsed & real) > 0.9 * len(rehearsed)


@pytest.mark.skipif(os.name != "posix", reason="it asks the system for the process's children")
def test_it_fills_the_same_cache_and_ends_with_the_run(tmp_path):
    (tmp_path / "numpy.py").write_text("raise ImportError('The working folder was searched.')")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert printed(COLD_RUN, env=environment, cwd=tmp_path) == ["True", "no process is left"]


@pytest.mark.parametrize(
    ("step", "options", "processes"),
    [
        (gpuchisel.run, {"threads": 2}, 1),
        (gpuchisel.run, {"threads": 1}, 0),
        (gpuchisel.run, {"threads": 2, "sources": False}, 0),
        (gpuchisel.detect, {"threads": 2}, 0),
    ],
)
def test_it_starts_only_for_sources_and_a_spare_core(popen, cold_cache, step, options, processes):
    step(gpuchisel.mock.field((200, 200))[0], backend="numpy", **options)
    assert popen.call_count == popen.return_value.kill.call_count == processes


def test_a_warm_cache_starts_nothing(popen):
    image = gpuchisel.mock.field((200, 200))[0]
    for threads in 1, 2:  # the first run compiles, if one must
        gpuchisel.run(image, backend="numpy", threads=threads)
    assert not popen.called and not code_cache._waiting_for_a_save


@pytest.mark.parametrize("program", ["/usr/bin/uwsgi", "", None])
def test_a_program_that_embeds_python_is_not_started_again(monkeypatch, program):
    monkeypatch.setattr(sys, "executable", program)
    with rehearsal.rehearsing():
        assert not code_cache._waiting_for_a_save


def test_a_run_goes_on_if_no_process_can_be_started(popen, cold_cache):
    popen.side_effect = PermissionError
    assert len(gpuchisel.run(gpuchisel.mock.field((200, 200))[0], backend="numpy", threads=2).catalog)
    assert popen.called
