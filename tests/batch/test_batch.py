import json
import os
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import gpuchisel
from gpuchisel.api import cluster
from gpuchisel.cli import main
from gpuchisel.settings.options import Options
from tests.batch.conftest import CPU, contents
from tests.conftest import assert_same_labels, assert_same_tables
from tests.rig.machine import Card


def test_outputs_and_the_summary(frames, result):
    summary = gpuchisel.run_many("frames", "out", **CPU)
    assert_same_labels(gpuchisel.load("out/f0_chisel.fits"), result)
    assert [Path(name).name for name in summary["input"]] == [Path(name).name for name in frames]
    row = Table.read("out/chisel_summary.ecsv")[0]
    assert (row["status"], row["objects"], row["clumps"]) == ("done", len(result.catalog), len(result.clump_catalog))
    assert (row["sky"], row["sky_std"], row["sn_threshold"]) == pytest.approx(
        (10_000, 100, result.sn_threshold), rel=0.01
    )
    assert row["seconds"] > 0
    assert set(gpuchisel.run_many(frames, "out", **CPU)["status"]) == {"failed"}


def test_one_bad_frame_stops_nothing(frames, capsys):
    Path(frames[2]).write_text("junk")
    assert main(["run", *frames, "absent.fits", "-o", "out"]) == 1
    printed = capsys.readouterr()
    assert "7 done, 0 skipped, 2 failed" in printed.out
    assert "f2.fits is not a FITS file" in printed.err
    assert "[9/9] failed" in printed.err
    assert "\r" not in printed.err
    assert len(contents("out")) == 7


def test_a_terminal_gets_a_bar(frames, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    gpuchisel.run_many(frames[:2], "out")
    assert "100%|" in capsys.readouterr().err


def test_lists_chips_and_equal_names(image):
    for folder in "a", "b":
        Path(folder).mkdir()
        fits.writeto(f"{folder}/x é.fits", image)
    chips = [fits.ImageHDU(image[:200], name=name) for name in ("SCI", "DQ", "SCI")]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("a/mosaic.fits")
    Path("a/list.txt").write_bytes(
        '\ufeff# tonight\r\n a/x é.fits \r\n\r\n"b/x é.fits"\r\nmosaic.fits\r\na/x é.fits'.encode()
    )
    summary = gpuchisel.run_many("@a/list.txt", "out", hdu="all", **CPU)
    assert list(summary["status"]) == ["done"] * 4
    assert len(contents("out")) == 4
    assert {"mosaic_hdu1_chisel.fits", "mosaic_hdu3_chisel.fits"} < contents("out").keys()


def test_an_output_never_replaces_another_frames_input(frames, image):
    fits.writeto("frames/f0_chisel.fits", image)
    summary = gpuchisel.run_many([frames[0], "frames/f0_chisel.fits"], "frames", overwrite=True, **CPU)
    assert list(summary["status"]) == ["failed", "done"]
    np.testing.assert_array_equal(fits.getdata("frames/f0_chisel.fits"), image)


def test_resume_skips_only_what_is_complete_and_current(frames):
    def statuses(**options):
        return "".join(
            status[0] for status in gpuchisel.run_many(frames[:5], "out", resume=True, **CPU, **options)["status"]
        )

    assert (statuses(), statuses(threads=1)) == ("ddddd", "sssss")
    before = os.stat(frames[0])
    fits.writeto(frames[0], fits.getdata(frames[0]) + 1, overwrite=True)
    os.utime(frames[0], ns=(before.st_atime_ns, before.st_mtime_ns))
    os.truncate("out/f1_chisel.fits", 2880 * 300)
    os.remove("out/f2_chisel.fits")
    Path("out/f3_chisel.fits").write_text("someone else's")
    assert statuses() == "dddfs"
    assert statuses(qthresh=0.31) == statuses(qthresh=0.31, compact=True) == "dddfd"


def test_dask_gives_the_serial_outputs():
    gpuchisel.run_many("frames", "serial", **CPU)
    assert main(["run", "frames", "-o", "out", "--workers", "2", "--backend", "numpy"]) == 0
    assert contents("out") == contents("serial")


def test_an_existing_cluster_whose_worker_is_killed_midway():
    import distributed

    gpuchisel.run_many("frames", "serial", **CPU)
    with cluster.local_client(distributed, 2, Options.parse({"backend": "numpy"})) as client:
        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill():
            deadline = time.monotonic() + 120
            while not list(Path("out").glob("*.fits")) and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, 9)
            killed.append(len(list(Path("out").glob("*.fits"))))

        killer = threading.Thread(target=kill)
        killer.start()
        summary = gpuchisel.run_many("frames", "out", client=client, **CPU)
        killer.join()
        assert client.scheduler.address.startswith("tcp://127.0.0.1:")
        gpuchisel.run_many("frames", "by_address", scheduler=client.scheduler.address, **CPU)
    assert killed[0] < 8
    assert set(summary["status"]) == {"done"}
    assert contents("out") == contents("by_address") == contents("serial")


@pytest.mark.emulated
def test_gpus_are_shared_out_by_their_visible_names(machine, monkeypatch):
    machine.cards.append(Card())
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    cards = cluster.visible_cards(Options.parse({}))
    assert [cluster.worker_environment(cards, n)["CUDA_VISIBLE_DEVICES"] for n in range(3)] == ["3", "5", "3"]
    assert cluster.visible_cards(Options.parse({"backend": "numpy"})) == []
    assert not any(card.touched for card in machine.cards)


@pytest.mark.emulated
def test_two_workers_on_two_cards_give_the_serial_outputs(machine, image, monkeypatch, tmp_path):
    import dask

    machine.cards.append(Card())
    names = [f"small{n}.fits" for n in range(4)]
    for n, name in enumerate(names):
        fits.writeto(name, image[130:230, 170 + 10 * n : 290])
    monkeypatch.setenv("RIG_REPORTS", str(tmp_path))
    with dask.config.set({"distributed.worker.preload": ["tests.rig.worker"]}):
        summary = gpuchisel.run_many(names, "out", workers=2, backend="cupy", progress=False)
    assert set(zip(summary["status"], summary["backend"], strict=True)) == {("done", "cupy")}
    used = [np.flatnonzero(json.loads(path.read_text())).tolist() for path in tmp_path.glob("*.json")]
    assert sorted(used) == [[0], [1]]
    for serial, parallel in zip(gpuchisel.run_many(names, "serial", **CPU)["output"], summary["output"], strict=True):
        found, expected = gpuchisel.load(parallel), gpuchisel.load(serial)
        assert_same_labels(found, expected)
        assert_same_tables(found.catalog, expected.catalog)
