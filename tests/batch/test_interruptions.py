"""Kills, Ctrl-C and lost workers."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import distributed
import numpy as np
import psutil
import pytest

import gpuchisel
from gpuchisel.api import cluster
from gpuchisel.common import pool
from gpuchisel.settings.options import Options
from tests.batch.conftest import CPU, contents

COMMAND = [sys.executable, "-m", "gpuchisel", "run", "frames", "-o", "out", "--resume", "-q", "--backend", "numpy"]
DEADLY = """
import os, sys, time
if "--multiprocessing-fork" in sys.orig_argv:
    def hook(event, arguments):
        if event == "open" and str(arguments[0]).endswith("f1.fits") and {}:
            open("deaths", "a").close()
            os.kill(os.getpid(), 9)
    sys.addaudithook(hook)
    time.sleep({} * os.path.exists("deaths"))
"""


def kill_a_worker(process):
    children = psutil.Process(process.pid).children()
    next(each for each in children if "--multiprocessing-fork" in each.cmdline()).kill()


@pytest.mark.parametrize(
    ("more", "blow"),
    [
        ([], lambda process: process.kill()),
        ([], lambda process: os.killpg(process.pid, signal.SIGINT)),
        (["--workers", "2"], lambda process: os.killpg(process.pid, signal.SIGINT)),
        (["--workers", "2"], kill_a_worker),
    ],
    ids=["kill -9", "Ctrl-C", "Ctrl-C on Dask", "a worker's death"],
)
def test_a_resumed_batch_equals_an_unbroken_one(more, blow):
    gpuchisel.run_many("frames", "whole", **CPU)
    expected, rng = contents("whole"), np.random.default_rng(2000)
    for finished in (1,) if more else (1, 3):
        with subprocess.Popen([*COMMAND, *more], stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
            while process.poll() is None and len(list(Path("out").glob("*.fits"))) < finished:
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.04))
            blow(process)
            assert "Traceback" not in process.communicate(timeout=90)[1]
        assert all(expected[name] == data for name, data in contents("out").items() if not name.endswith(".part"))
    assert "skipped" in gpuchisel.run_many("frames", "out", resume=True, **CPU)["status"]
    assert contents("out") == expected


@pytest.mark.parametrize(
    ("always", "delay", "statuses"), [("True", 0, "dfdd"), ("not os.path.exists('deaths')", 2, "dddd")]
)
def test_a_frame_that_kills_its_worker(frames, monkeypatch, always, delay, statuses):
    Path("hook").mkdir()
    Path("hook/sitecustomize.py").write_text(DEADLY.format(always, delay))
    monkeypatch.setenv("PYTHONPATH", os.path.abspath("hook"))
    impatient = {"distributed.deploy.lost-worker-timeout": "0.2s", "distributed.scheduler.allowed-failures": 1}
    with dask.config.set(impatient):
        summary = gpuchisel.run_many(frames[:4], "out", workers=1, **CPU)
    assert "".join(each[0] for each in summary["status"]) == statuses
    assert ("killed each worker" in summary["error"][1]) == ("f" in statuses)
    assert len(contents("out")) == statuses.count("d")


def test_a_cluster_that_loses_every_worker_for_good(frames, monkeypatch):
    monkeypatch.setattr(pool, "FIRST_PATIENCE", 1.0)
    with cluster.local_client(distributed, 1, Options.parse({"backend": "numpy"})) as client:
        client.cluster.scale(0)
        while client.nthreads():
            time.sleep(0.05)
        summary = gpuchisel.run_many(frames[:2], "out", client=client, **CPU)
    assert all("has had no worker" in error for error in summary["error"])
