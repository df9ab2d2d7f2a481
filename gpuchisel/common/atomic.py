"""Writing so that a final name holds a whole file or none, and nothing is overwritten by accident."""

from __future__ import annotations

import errno
import glob
import hashlib
import os
import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.locks import lock
from gpuchisel.common.text import printable, reason

ABANDONED_SECONDS = 3600  # without locks, a temporary file that is untouched for so long has no writer


def check_target(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse now what would fail, or do harm, after the work."""
    with _explained(path):
        if path.is_dir():
            raise ChiselError(f"{printable(path)} is a folder, not a file that can be written.")
        if path.exists():
            if any(source.exists() and path.samefile(source) for source in inputs):
                raise ChiselError(
                    f"{printable(path)} is an input, and inputs are never overwritten; choose another name."
                )
            if not path.is_file():
                raise ChiselError(f"{printable(path)} is not an ordinary file; choose another name.")
            if not overwrite:
                raise _exists(path)
        with _claimed(path):
            pass


def make_folder(path: Path) -> None:
    with _explained(path):
        path.mkdir(parents=True, exist_ok=True)


@contextmanager
def replacing(path: Path, overwrite: bool, sync: bool = True) -> Iterator[Path]:
    """Gives a temporary name beside `path`, which becomes `path` if the block succeeds and is removed if not.

    With `sync`, its contents reach the disk before its name does.
    """
    with _explained(path), _claimed(path) as (temporary, file):
        yield temporary
        if sync:
            _flush(file.fileno())
        _let_go_on_windows(file)
        if not overwrite:
            with suppress(OSError):  # the name is taken, or the file system has no links
                os.link(temporary, path)  # unlike a rename, this fails if another writer came first
                return
            if path.exists():
                raise _exists(path)
        temporary.replace(path)


def remove_leftovers(path: Path) -> None:
    """Remove the temporary files that a killed writer of `path` left. A live writer holds a lock on its own."""
    for leftover in path.parent.glob(glob.escape(_prefix(path)) + "*.part"):
        with suppress(OSError), leftover.open("r+b") as file:
            locked = lock(file.fileno())
            if locked or (locked is None and time.time() - leftover.stat().st_mtime > ABANDONED_SECONDS):
                _let_go_on_windows(file)
                leftover.unlink()


def _let_go_on_windows(file: IO[bytes]) -> None:
    """Closes a file where an open one cannot be renamed or removed. Elsewhere its lock is worth keeping until then."""
    if os.name == "nt":
        file.close()


@contextmanager
def _claimed(path: Path) -> Iterator[tuple[Path, IO[bytes]]]:
    while True:
        temporary = _temporary(path)
        with ExitStack() as stack:
            stack.callback(_remove, temporary)
            file = stack.enter_context(temporary.open("xb"))
            if lock(file.fileno()) is not False and temporary.exists():  # or it was just taken for a leftover
                yield temporary, file
                return


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _flush(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
            raise


def _prefix(path: Path) -> str:
    return f".gpuchisel-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}-"


def _temporary(path: Path) -> Path:
    return path.with_name(f"{_prefix(path)}{secrets.token_hex(4)}.part")


def _exists(path: Path) -> ChiselError:
    return ChiselError(f"{printable(path)} exists; pass --overwrite or overwrite=True to replace it.")


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise ChiselError(f"{printable(path)} cannot be written: its folder does not exist.") from error
    except OSError as error:
        raise ChiselError(f"{printable(path)} cannot be written: {reason(error).lower()}.") from error
