"""Writing so that a final name holds a whole file or none, and nothing is overwritten by accident."""

from __future__ import annotations

import glob
import hashlib
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable, reason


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
        probe = _temporary(path)
        probe.touch()
        probe.unlink()


def make_folder(path: Path) -> None:
    with _explained(path):
        path.mkdir(parents=True, exist_ok=True)


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """A temporary name beside `path`, which becomes `path` if the block succeeds and is removed if not."""
    temporary = _temporary(path)
    try:
        with _explained(path):
            yield temporary
            if not overwrite:
                with suppress(OSError):  # the name is taken, or the file system has no links
                    os.link(temporary, path)  # unlike a rename, this fails if another writer came first
                    return
                if path.exists():
                    raise _exists(path)
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove_leftovers(path: Path) -> None:
    """Remove the temporary files that a killed writer of `path` left."""
    for leftover in path.parent.glob(glob.escape(_prefix(path)) + "*.part"):
        leftover.unlink(missing_ok=True)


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
