"""One frame, from its file to its output and its row of the summary."""

from __future__ import annotations

import time
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from gpuchisel.api.backend_choice import allocator_for
from gpuchisel.api.mosaics import Checkpoint
from gpuchisel.batch import resume
from gpuchisel.batch.frames import Frame
from gpuchisel.batch.options import BatchOptions
from gpuchisel.batch.pace import Times
from gpuchisel.batch.resume import Fingerprints
from gpuchisel.batch.summary import TIMES, Row, failed, summary_row
from gpuchisel.common.atomic import check_target, remove_leftovers
from gpuchisel.common.background import submit
from gpuchisel.common.cards import seconds_waited
from gpuchisel.common.errors import ChiselError, Warned, collected_warnings
from gpuchisel.inputs.companions import for_image
from gpuchisel.inputs.exposure import Exposure
from gpuchisel.inputs.opening import open_exposure
from gpuchisel.inputs.structure import keeping_unpacked
from gpuchisel.outputs.origin import PART_KEYWORD
from gpuchisel.outputs.write import bytes_a_pixel, output_paths, write_findings
from gpuchisel.products.findings import Findings
from gpuchisel.products.quality import Quality


class Task:
    """A frame on its way through reading, computing and writing. Once it has a row, nothing more is done."""

    def __init__(self, frame: Frame, batch: BatchOptions, fingerprints: Fingerprints, retried: bool = False) -> None:
        self.frame, self.fingerprints, self.retried = frame, fingerprints, retried
        self.batch = replace(batch, options=for_image(batch.options, frame.source))
        self._overwrite = batch.writing.overwrite
        self.row: Row | None = None
        self.seconds: dict[str, float] = {}
        self._on_the_card = 0.0
        self._fingerprint, self._quality = "", Quality()
        self._checkpoint = Checkpoint(
            frame.output, batch.resume, bytes_a_pixel(frame.output, batch.writing, batch.last_step)
        )
        self._warnings: list[str] = []
        self._allocate = allocator_for(batch.options)  # now: the reader's thread does not know the current card
        self._exposure: Exposure | None = None
        self._findings: Findings | None = None

    def step(self, name: str) -> Task:
        if self.row is None:
            start = time.perf_counter()
            try:
                with collected_warnings() as warnings:  # they go into the notes, and so into the summary
                    self.row = getattr(self, f"_{name}")()
                self._warnings += warnings
            except Exception as error:  # one bad frame stops nothing, even if the fault is ours
                self.row = failed(self.frame, error)
            self.seconds[name] = time.perf_counter() - start
            if self.row is not None:
                self.row["seconds"], self._exposure, self._findings = sum(self.seconds.values()), None, None
                if self._on_the_card and self.row["status"] == "done":
                    self.row[TIMES] = Times(*self.seconds.values())._replace(on_the_card=self._on_the_card)
        return self

    def _read(self) -> Row | None:
        frame, batch = self.frame, self.batch
        self._fingerprint = self.fingerprints.of(frame, batch.options)
        outputs, careful = output_paths(frame.output, batch.writing), batch.resume or self.retried
        for path in outputs if careful else ():
            remove_leftovers(path)
        if (batch.resume or (self.retried and not self._overwrite)) and (earlier := self._finished()):
            return summary_row(frame, "skipped" if batch.resume else "done", *earlier)
        self._overwrite = self._overwrite or (batch.resume and resume.check_replaceable(frame, batch))
        inputs = [frame.source, *batch.files]
        for path in outputs:
            check_target(path, self._overwrite or (careful and path != frame.output), inputs)
        self._exposure = open_exposure(frame.source, replace(batch.options, hdu=frame.hdu), allocate=self._allocate)
        return None

    def _compute(self) -> None:
        before = seconds_waited()
        with self._checkpoint.in_use():
            self._findings, self._exposure = self.batch.compute(self._exposure), None
            self._findings.tables.make_all()  # now, not in the writer's thread
        self._quality = Quality.of(self._findings)
        self._on_the_card = seconds_waited() - before

    def _write(self) -> Row:
        assert self._findings is not None
        frame, batch = self.frame, self.batch
        cards = {resume.KEYWORD: self._fingerprint, PART_KEYWORD: resume.part_of(frame, batch), **self._quality.cards}
        notes = self._findings.notes
        notes += [Warned(sentence) for sentence in dict.fromkeys(self._warnings) if sentence not in notes]
        # Step files come first, so a killed run may have left them with no output.
        writing = replace(batch.writing, overwrite=self._overwrite, overwrite_steps=batch.resume or self.retried)
        try:
            with self._checkpoint.in_use(last=True):
                write_findings(self._findings, frame.output, writing, cards)
        except ChiselError:
            if not ((batch.resume or self.retried) and self._finished()):  # another batch may have done it meanwhile
                raise
        return summary_row(frame, "done", self._findings, self._quality)

    def _finished(self) -> tuple[Findings, Quality] | None:
        whole = all(path.exists() for path in output_paths(self.frame.output, self.batch.writing))
        return resume.finished(self.frame.output, self._fingerprint) if whole else None


def process(frame: Frame, batch: BatchOptions, fingerprints: Fingerprints, retried: bool) -> Row:
    """Reads, runs and writes one frame.

    A Dask worker's task may be `retried`, after a killed one had finished it.
    """
    row = Task(frame, batch, fingerprints, retried).step("read").step("compute").step("write").row
    assert row is not None
    return row


def process_overlapped(frames: list[Frame], batch: BatchOptions) -> Generator[tuple[int, Row], None, None]:
    """Read the next frame and write the last while this one computes. At most three are held at once."""
    if not frames:
        return
    fingerprints = Fingerprints(batch)
    tasks = (Task(frame, batch, fingerprints) for frame in frames)
    with (
        keeping_unpacked(),
        ThreadPoolExecutor(1, "gpuchisel-read") as reader,
        ThreadPoolExecutor(1, "gpuchisel-write") as writer,
    ):
        reading = submit(reader, next(tasks).step, "read")
        writing: Future[Task] | None = None
        for index in range(len(frames) + 1):
            task = reading.result() if index < len(frames) else None
            if index + 1 < len(frames):
                reading = submit(reader, next(tasks).step, "read")
            if task is not None:
                task.step("compute")
            if writing is not None:
                yield index - 1, writing.result().row or {}
            writing = None if task is None else submit(writer, task.step, "write")
