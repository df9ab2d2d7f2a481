"""Two runs never share a scratch folder, on any system."""

import errno
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from gpuchisel import ChiselError
from gpuchisel.backends.strips.scratch import Scratch
from gpuchisel.common import locks

fcntl = pytest.importorskip("fcntl")


def as_windows_locks(descriptor, mode, length):
    assert os.lseek(descriptor, 0, os.SEEK_CUR) == locks.FAR_BYTE
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise PermissionError(errno.EACCES, "Permission denied") from None


@pytest.mark.parametrize("system", ["unix", "windows", "no locks"])
def test_a_folder_in_use_is_refused_and_left_alone(tmp_path, monkeypatch, system):
    if system != "unix":
        monkeypatch.setitem(sys.modules, "fcntl", None)
    if system == "windows":
        monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=as_windows_locks, LK_NBLCK=2))
    first = Scratch.named(tmp_path / "scratch", "job", resume=False)
    first.record("step-0", 7)
    with pytest.raises(ChiselError, match="Another run is using"):
        Scratch.named(tmp_path / "scratch", "job", resume=False)
    first.keep()
    assert Scratch.named(tmp_path / "scratch", "job", resume=True).recalled("step-0") == 7


def test_without_locks_a_dead_owner_gives_way(tmp_path, monkeypatch):
    script = "import sys; from gpuchisel.common.locks import *; sys.modules['fcntl'] = None; claim(open('lock', 'a+b'))"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    monkeypatch.setitem(sys.modules, "fcntl", None)
    with (tmp_path / "lock").open("a+b") as file:
        assert file.tell() > 0 and locks.claim(file)
