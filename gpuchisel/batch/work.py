"""One frame, from its file to its output and its row of the summary."""

from __future__ import annotations

import math
import time
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpuchisel.batch import resume
from gpuchisel.batch.frames import Frame
from gpuchisel.errors import ChiselError, collected_warnings
from gpuchisel.exposure import Exposure
from gpuchisel.io import catalogs
from gpuchisel.io.atomic import check_target, remove_leftovers
from gpuchisel.io.door import open_exposure
from gpuchisel.io.layout import MAP_HDUS
from gpuchisel.io.text import printable, reason
from gpuchisel.io.write import steps_paths, write_result, write_steps
from gpuchisel.options import Options
from gpuchisel.pipeline import run_with
from gpuchisel.results import Detection

Row = dict[str, Any]


@dataclass(frozen=True)
class Order:
    """What is to be done to every frame."""

    options: Options
    command: str = "run"
    overwrite: bool = False
    resume: bool = False
    compact: bool = False
    raw: bool = False

    def compute(self, image: Any) -> Detection:
        return run_with(image, self.options, last_step="measure" if self.command == "run" else "detect")

    def write(self, result: Detection, path: Path, fingerprint: str | None = None) -> None:
        """The main file comes last, so that it stands only if everything does."""
        replace_it = self.overwrite or self.resume
        if self.options.keep_steps:
            write_steps(result, path, replace_it)
        maps = [name for name in MAP_HDUS if name != "detections" or self.command != "sky"]
        write_result(
            result,
            path,
            replace_it,
            self.compact,
            self.raw,
            maps,
            {resume.KEYWORD: fingerprint} if fingerprint else {},
        )

    def outputs(self, path: Path) -> list[Path]:
        return [
            *(catalogs.catalog_paths(path) if catalogs.is_catalog(path) else [path]),
            *(steps_paths(path) if self.options.keep_steps else ()),
        ]


class Task:
    """A frame on its way through reading, computing and writing. Once it has a row, nothing more is done."""

    def __init__(self, frame: Frame, order: Order, retried: bool = False) -> None:
        self.frame, self.order, self.retried = frame, order, retried
        self.row: Row | None = None
        self.seconds = 0.0
        self._fingerprint = ""
        self._exposure: Exposure | None = None
        self._result: Detection | None = None

    def step(self, name: str) -> Task:
        if self.row is None:
            start = time.perf_counter()
            try:
                with collected_warnings():  # they are in the notes, and so in the summary
                    self.row = getattr(self, f"_{name}")()
            except Exception as error:  # one bad frame stops nothing, even if the fault is ours
                self.row = failed(self.frame, error)
            self.seconds += time.perf_counter() - start
            if self.row is not None:
                self.row["seconds"], self._exposure, self._result = self.seconds, None, None
        return self

    def _read(self) -> Row | None:
        frame, order = self.frame, self.order
        self._fingerprint = resume.fingerprint(frame, order.options, (order.command, order.compact, order.raw))
        earlier, figures = resume.recorded(frame.output) if order.resume or self.retried else (None, resume.NO_FIGURES)
        current = earlier == self._fingerprint and all(path.exists() for path in order.outputs(frame.output))
        if current and (order.resume or not order.overwrite):
            return _row(frame, "skipped" if order.resume else "done", figures)
        for path in order.outputs(frame.output):
            # Resuming replaces a stale or broken output of ours, but not a file that something else wrote.
            check_target(path, order.overwrite or (order.resume and resume.is_ours(frame.output)), [frame.source])
            if order.resume or self.retried:
                remove_leftovers(path)
        self._exposure = open_exposure(frame.source, replace(order.options, hdu=frame.hdu))
        return None

    def _compute(self) -> None:
        self._result, self._exposure = self.order.compute(self._exposure), None
        getattr(self._result, "catalog", None)  # measured now, not in the writer's thread

    def _write(self) -> Row:
        assert self._result is not None
        self.order.write(self._result, self.frame.output, self._fingerprint)
        return _row(self.frame, "done", _figures(self._result))


def process(frame: Frame, order: Order) -> Row:
    """For a Dask worker, which may be repeating what a killed one had finished."""
    row = Task(frame, order, retried=True).step("read").step("compute").step("write").row
    assert row is not None
    return row


def process_overlapped(frames: list[Frame], order: Order) -> Generator[tuple[int, Row], None, None]:
    """Read the next frame and write the last while this one computes. At most three are held at once."""
    if not frames:
        return
    with ThreadPoolExecutor(1, "gpuchisel-read") as reader, ThreadPoolExecutor(1, "gpuchisel-write") as writer:
        reading = reader.submit(Task(frames[0], order).step, "read")
        writing: Future[Task] | None = None
        for index in range(len(frames) + 1):
            task = reading.result() if index < len(frames) else None
            if index + 1 < len(frames):
                reading = reader.submit(Task(frames[index + 1], order).step, "read")
            if task is not None:
                task.step("compute")
            if writing is not None:
                yield index - 1, writing.result().row or {}
            writing = None if task is None else writer.submit(task.step, "write")


def failed(frame: Frame, error: BaseException) -> Row:
    cause = (
        str(error) if isinstance(error, ChiselError) else f"{frame.name} met {type(error).__name__}: {reason(error)}."
    )
    return _row(frame, "failed", resume.NO_FIGURES) | {"output": "", "error": cause}


def _figures(result: Detection) -> Row:
    facts = result._facts
    return resume.NO_FIGURES | {
        **facts.counts,
        "sky": facts.sky_level,
        "sky_std": facts.std_range.median,
        "sn_threshold": result.sn_threshold,
        "clump_sn_threshold": getattr(result, "clump_sn_threshold", math.nan),
        "backend": result.backend,
        "notes": " ".join(result.notes),
    }


def _row(frame: Frame, status: str, figures: Row) -> Row:
    return {
        "input": frame.name,
        "output": printable(frame.output),
        "status": status,
        **figures,
        "seconds": 0.0,
        "error": "",
    }
