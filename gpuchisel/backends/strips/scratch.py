"""The folder that holds a mosaic's work images, and the journal from which a killed run goes on."""

from __future__ import annotations

import os
import pickle
import shutil
import socket
import tempfile
import weakref
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from gpuchisel.common.atomic import make_folder, replacing
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.locks import claim, release
from gpuchisel.common.text import printable, reason

MISSING, SPARE = object(), "spare"


class Scratch:
    """A run asks for the same files and outcomes in the same order each time, so numbers serve as their names."""

    def __init__(self, folder: Path, journalled: bool) -> None:
        self.folder, self.journalled, self.frozen = folder, journalled, False
        self._files, self._steps, self._lock = count(), count(), (folder / "lock").open("a+b")
        if not claim(self._lock):
            self._lock.close()
            raise ChiselError(f"Another run is using {printable(folder)}; wait for it, or choose another output.")
        self.remove = weakref.finalize(self, _remove, folder, self._lock, os.getpid())

    @classmethod
    def temporary(cls, parent: Path | None) -> Scratch:
        try:
            return cls(Path(tempfile.mkdtemp(prefix="gpuchisel-scratch-", dir=parent)).absolute(), journalled=False)
        except OSError as error:
            where = printable(parent or tempfile.gettempdir())
            raise ChiselError(f"{where} cannot hold scratch files: {reason(error).lower()}; give scratch.") from None

    @classmethod
    def named(cls, folder: Path, job: str | None, resume: bool) -> Scratch:
        """Opens a scratch folder of that name.

        What an earlier run of the same `job` left there is used, if `resume` says so and it is sure to be whole.
        """
        make_folder(folder)
        scratch = cls(folder.absolute(), journalled=job is not None)
        if not (resume and job and scratch.recalled("job") in ((job, _this_boot()), (job, "flushed"))):
            for path in {*folder.iterdir()} - {folder / "lock"}:
                path.unlink()
        scratch.record("job", (job, _this_boot()))
        return scratch

    def check_room(self, needed: int, name: str, output: Path | None = None, for_the_output: int = 0) -> None:
        """Refuses work whose scratch files or output would not fit. The output is written while they are there."""
        shared = output is not None and output.parent.stat().st_dev == self.folder.stat().st_dev
        free = shutil.disk_usage(self.folder).free + sum(path.stat().st_size for path in self.folder.iterdir())
        places = [(self.folder.parent, needed, free, "of scratch space", "give scratch another folder")]
        if output is not None:
            what = "for its output and its scratch files" if shared else "for its output"
            free = free if shared else shutil.disk_usage(output.parent).free
            advice = "choose another folder, or write it compact"
            places.append((output.parent, for_the_output + needed * shared, free, what, advice))
        for folder, wanted, free, what, advice in places:
            if free < wanted:
                (self.keep if self.steps_done else self.remove)()
                raise ChiselError(
                    f"{name} needs about {wanted / 1e9:.3g} GB {what}, and {printable(folder)} has {free / 1e9:.3g} GB;"
                    f" {advice}."
                )

    @property
    def steps_done(self) -> int:
        return len(list(self.folder.glob("step-*")))

    def keep(self) -> None:
        """Leave everything as it is, for another run to go on from."""
        self.frozen = True
        self.remove.detach()
        with suppress(OSError, ChiselError):
            for path in self.folder.iterdir():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
            self.record("job", (self.recalled("job")[0], "flushed"))
        release(self._lock)

    def new_file(self) -> WorkFile:
        return WorkFile(self, self.folder / f"{next(self._files)}")

    def new_image_file(self) -> WorkFile:
        """Makes a work file for an image.

        It takes over the last dead one's pages, which is quicker than having the system clear new ones.
        """
        file = WorkFile(self, self.folder / f"{next(self._files)}", is_an_image=True)
        if not file.path.exists():
            with suppress(OSError):
                (self.folder / SPARE).rename(file.path)
        return file

    def next_step(self) -> str:
        return f"step-{next(self._steps)}"

    def record(self, name: str, outcome: Any) -> None:
        if self.journalled or name == "job":
            with replacing(self.folder / name, overwrite=True, sync=False) as temporary, temporary.open("wb") as file:
                pickle.dump(outcome, file, pickle.HIGHEST_PROTOCOL)

    def recalled(self, name: str) -> Any:
        with suppress(OSError), (self.folder / name).open("rb") as file:
            if not hasattr(os, "getuid") or os.fstat(file.fileno()).st_uid == os.getuid():  # unpickling runs code
                with suppress(EOFError, pickle.UnpicklingError):
                    return pickle.load(file)
        return MISSING


class WorkFile:
    """A name for one file, or for one a strip. They are removed when nothing refers to this any more."""

    def __init__(self, scratch: Scratch, path: Path, is_an_image: bool = False) -> None:
        self.scratch, self.path, self.pieces, self.is_an_image = scratch, path, [path], is_an_image

    def piece(self, number: int) -> Path:
        self.pieces.append(self.path.with_suffix(f".{number}"))
        return self.pieces[-1]

    def __del__(self) -> None:
        for path in () if self.scratch.frozen else self.pieces:
            with suppress(OSError):
                spare = path.with_name(SPARE)
                if self.is_an_image and not spare.exists():
                    path.rename(spare)
                else:
                    path.unlink()


def write_rows(path: Path, top: int, rows: np.ndarray) -> None:
    """Other processes may be writing other rows."""
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "wb") as file:
            file.seek(top * rows[:1].nbytes)
            file.write(np.ascontiguousarray(rows).data)
    except OSError as error:
        raise ChiselError(
            f"{printable(path.parent)} cannot be written: {reason(error).lower()}; give scratch."
        ) from None


def _this_boot() -> str:
    """Files that were never flushed are whole only if the machine that wrote them has stayed up."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii")
    return f"{socket.gethostname()} {psutil.boot_time():.0f}"


def _remove(folder: Path, held: Any, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave it to its parent
        held.close()
        shutil.rmtree(folder, ignore_errors=True)
