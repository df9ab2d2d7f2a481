"""One frame, from its file to its output and its row of the summary."""

from __future__ import annotations

import time
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from gpuchisel.batch import resume
from gpuchisel.batch.frames import Frame
from gpuchisel.batch.options import BatchOptions
from gpuchisel.batch.summary import Row, failed, summary_row
from gpuchisel.common.atomic import check_target, remove_leftovers
from gpuchisel.common.errors import collected_warnings
from gpuchisel.inputs.exposure import Exposure
from gpuchisel.inputs.opening import open_exposure
from gpuchisel.outputs.write import output_paths, write_findings
from gpuchisel.products.findings import Findings


class Task:
    """A frame on its way through reading, computing and writing. Once it has a row, nothing more is done."""

    def __init__(self, frame: Frame, batch: BatchOptions, retried: bool = False) -> None:
        self.frame, self.batch, self.retried = frame, batch, retried
        self.row: Row | None = None
        self.seconds = 0.0
        self._fingerprint = ""
        self._exposure: Exposure | None = None
        self._findings: Findings | None = None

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
                self.row["seconds"], self._exposure, self._findings = self.seconds, None, None
        return self

    def _read(self) -> Row | None:
        frame, batch = self.frame, self.batch
        overwrite, outputs = batch.writing.overwrite, output_paths(frame.output, batch.writing)
        self._fingerprint = resume.fingerprint(frame, batch)
        if batch.resume or (self.retried and not overwrite):
            earlier = resume.finished(frame.output, self._fingerprint)
            if earlier is not None and all(path.exists() for path in outputs):
                return summary_row(frame, "skipped" if batch.resume else "done", earlier)
        inputs = [frame.source, *(batch.labels.files if batch.labels else ())]
        for path in outputs:
            # Resuming replaces a stale or broken output of ours, but not a file that something else wrote.
            check_target(path, overwrite or (batch.resume and resume.is_ours(frame.output)), inputs)
            if batch.resume or self.retried:
                remove_leftovers(path)
        self._exposure = open_exposure(frame.source, replace(batch.options, hdu=frame.hdu))
        return None

    def _compute(self) -> None:
        self._findings, self._exposure = self.batch.compute(self._exposure), None
        self._findings.tables.make_all()  # now, not in the writer's thread

    def _write(self) -> Row:
        assert self._findings is not None
        writing = replace(self.batch.writing, overwrite=self.batch.writing.overwrite or self.batch.resume)
        write_findings(self._findings, self.frame.output, writing, {resume.KEYWORD: self._fingerprint})
        return summary_row(self.frame, "done", self._findings)


def process(frame: Frame, batch: BatchOptions) -> Row:
    """For a Dask worker, which may be repeating what a killed one had finished."""
    row = Task(frame, batch, retried=True).step("read").step("compute").step("write").row
    assert row is not None
    return row


def process_overlapped(frames: list[Frame], batch: BatchOptions) -> Generator[tuple[int, Row], None, None]:
    """Read the next frame and write the last while this one computes. At most three are held at once."""
    if not frames:
        return
    with ThreadPoolExecutor(1, "gpuchisel-read") as reader, ThreadPoolExecutor(1, "gpuchisel-write") as writer:
        reading = reader.submit(Task(frames[0], batch).step, "read")
        writing: Future[Task] | None = None
        for index in range(len(frames) + 1):
            task = reading.result() if index < len(frames) else None
            if index + 1 < len(frames):
                reading = reader.submit(Task(frames[index + 1], batch).step, "read")
            if task is not None:
                task.step("compute")
            if writing is not None:
                yield index - 1, writing.result().row or {}
            writing = None if task is None else writer.submit(task.step, "write")
