"""A mosaic on Dask, and after kills."""

import os
import subprocess
import sys
from pathlib import Path

import distributed
import pytest
from astropy.io import fits

import gpuchisel
from gpuchisel.api import cluster
from gpuchisel.backends.strips import runner
from gpuchisel.cli import main
from gpuchisel.settings.options import Options
from tests.mosaics.conftest import assert_same_result, in_strips

COMMAND = ["run", "in.fits", "--max-memory", "4.8MB", "--backend", "numpy", "-q"]
DEADLY_ONCE = """
import os, sys
def hook(event, arguments):
    if event == "open" and {} and not os.path.exists("death"):
        open("death", "a").close()
        os.kill(os.getpid(), 9)
sys.addaudithook(hook)
"""


def deadly_once(monkeypatch, when):
    Path("hook").mkdir()
    Path("hook/sitecustomize.py").write_text(DEADLY_ONCE.format(when))
    monkeypatch.setenv("PYTHONPATH", os.path.abspath("hook"))


def assert_same_data(first, second):
    with fits.open(first) as mine, fits.open(second) as theirs:
        assert [hdu.data.tobytes() for hdu in mine[1:]] == [hdu.data.tobytes() for hdu in theirs[1:]]


def test_the_output_is_the_same_on_workers_even_if_one_dies(monkeypatch):
    assert main([*COMMAND, "-o", "alone.fits"]) == 0
    deadly_once(monkeypatch, "'--multiprocessing-fork' in sys.orig_argv and str(arguments[0]).endswith('.1')")
    assert main([*COMMAND, "-o", "shared.fits", "--workers", "2"]) == 0
    assert Path("death").exists()
    assert_same_data("alone.fits", "shared.fits")
    assert not list(Path().glob(".*"))


def test_a_clients_workers_read_the_pixels(result, monkeypatch):
    with cluster.local_client(distributed, 1, Options.parse({"backend": "numpy"})) as client:
        found = gpuchisel.run("in.fits", client=client, backend="numpy", **in_strips(200))
        events = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(events.values()) > 100
    assert_same_result(found, gpuchisel.run("in.fits", backend="numpy"))


@pytest.mark.parametrize(("step", "changed"), [(40, False), (150, False), (150, True)])
def test_a_killed_run_is_resumed(monkeypatch, image, step, changed):
    calls, carry_out = [], runner.carry_out
    monkeypatch.setattr(runner, "carry_out", lambda *arguments: calls.append(1) or carry_out(*arguments))
    deadly_once(monkeypatch, f"str(arguments[0]).endswith('step-{step}')")
    assert subprocess.run([sys.executable, "-m", "gpuchisel", *COMMAND, "-o", "out.fits"], check=False).returncode == -9
    assert not Path("out.fits").exists()
    if changed:
        fits.writeto("in.fits", image[::-1], overwrite=True)

    assert main([*COMMAND, "-o", "out.fits", "--resume"]) == 0
    resumed = len(calls)
    assert main([*COMMAND, "-o", "unbroken.fits"]) == 0
    saved = len(calls) - 2 * resumed
    assert saved == 0 if changed else saved > step
    assert_same_data("out.fits", "unbroken.fits")
    assert not list(Path().glob(".*"))
