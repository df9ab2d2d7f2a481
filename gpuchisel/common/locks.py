"""Telling whether another process is still using a file, on any system."""

from __future__ import annotations

import errno
import os
import socket
from contextlib import suppress
from importlib import import_module
from typing import IO

import psutil

FAR_BYTE = 2**40  # what Windows is asked to lock: its locks bar reading and writing, and files stop short of a terabyte
HELD = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)
"""The ways in which systems say that another has the lock."""


def lock(descriptor: int) -> bool | None:
    """Locks a file until it is closed, and says whether it was free. Returns None where there are no locks."""
    for attempt in _lock_on_unix, _lock_on_windows:
        try:
            attempt(descriptor)
        except ImportError:
            continue
        except OSError as error:
            return False if error.errno in HELD else None
        return True
    return None


def claim(file: IO[bytes]) -> bool:
    """Takes a file that serves only as a lock, and says whether it was free.

    Some shared file systems have no locks. The file then names its owner, who keeps it while alive or until `release`.
    """
    if (locked := lock(file.fileno())) is not None:
        return locked
    file.seek(0)
    owner = file.read().decode(errors="replace").split()
    if len(owner) == 3 and owner[1].isdecimal() and owner == _identity(int(owner[1])):
        return False
    file.truncate(0)
    file.write(" ".join(_identity(os.getpid())).encode())
    file.flush()
    return True


def release(file: IO[bytes]) -> None:
    """Gives up a file from `claim`."""
    with file, suppress(OSError):
        file.truncate(0)


def _identity(process: int) -> list[str]:
    """Names a live process of this machine. Its number alone may since have gone to another."""
    with suppress(psutil.Error):
        if (found := psutil.Process(process)).status() != psutil.STATUS_ZOMBIE:
            return [socket.gethostname(), str(process), f"{found.create_time():.0f}"]
    return []


def _lock_on_unix(descriptor: int) -> None:
    fcntl = import_module("fcntl")
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _lock_on_windows(descriptor: int) -> None:
    msvcrt, place = import_module("msvcrt"), os.lseek(descriptor, 0, os.SEEK_CUR)
    os.lseek(descriptor, FAR_BYTE, os.SEEK_SET)
    try:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    finally:
        os.lseek(descriptor, place, os.SEEK_SET)
