"""Setting up the work on an image that is done in strips: their size, their scratch folder, their workers."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from gpuchisel.api.cluster import connected
from gpuchisel.api.live import LiveFindings
from gpuchisel.arrays.types import Shape
from gpuchisel.backends.protocol import Backend
from gpuchisel.backends.strips import StripsBackend
from gpuchisel.backends.strips.calls import Place
from gpuchisel.backends.strips.runner import Runner
from gpuchisel.backends.strips.scratch import MISSING, Scratch
from gpuchisel.common.errors import ChiselError, UsageError
from gpuchisel.common.progress import progress_of, tell
from gpuchisel.common.text import printable
from gpuchisel.common.version import __version__
from gpuchisel.inputs.fitsfile import Address
from gpuchisel.inputs.limits import check_sides, free_memory
from gpuchisel.settings.options import NOISE_KINDS, Options
from gpuchisel.stages.state.run_log import RunLog

BYTES_A_STRIP_PIXEL = 56  # on the host and on a card, with the margins that a flood takes
LEAST_ROWS = 16  # in a strip: with fewer, its margins would be most of the work
USUAL_BUDGET = 2 * 10**9  # bytes: without max_memory, a mosaic leaves the rest of the machine to others
SCRATCH_BYTES_A_PIXEL = 14  # on the disk, for the work images, masks and labels together
WITH_A_NOISE_MAP = 8  # more bytes a pixel, for the map and the deviation that follows it

_CHECKPOINT: ContextVar[Checkpoint | None] = ContextVar("checkpoint", default=None)


@dataclass
class Checkpoint:
    """Ties a mosaic's scratch folder to its output, so that a later run with `resume` finds it."""

    output: Path
    resume: bool
    output_bytes_a_pixel: int = 0
    scratch: Scratch | None = None

    def folder(self, options: Options) -> Path:
        mark = hashlib.sha256(os.fsencode(self.output.absolute())).hexdigest()[:12]
        return (options.scratch or self.output.parent) / f".gpuchisel-{mark}-scratch"

    @contextmanager
    def in_use(self, last: bool = False) -> Iterator[None]:
        """Makes this the checkpoint of any mosaic within the block.

        A run that may be resumed keeps the folder if it is stopped. Otherwise it goes, at the `last` use.
        """
        token = _CHECKPOINT.set(self)
        try:
            yield
        except BaseException:
            if self.scratch is not None and self.scratch.remove.alive:
                (self.scratch.keep if self.resume else self.scratch.remove)()
            raise
        finally:
            _CHECKPOINT.reset(token)
        if last and self.scratch is not None:
            self.scratch.remove()


def was_begun(options: Options, files: tuple[Path, ...]) -> bool:
    """Says whether a stopped run left strips of this image that are to be resumed."""
    checkpoint = _CHECKPOINT.get()
    if checkpoint is None or not checkpoint.resume or not files or options.keep_steps:
        return False
    return checkpoint.scratch is None and checkpoint.folder(options).is_dir()


def least_budget(shape: Shape) -> int:
    """Returns the bytes that the smallest strips of an image need."""
    return min(LEAST_ROWS, shape[0]) * shape[1] * BYTES_A_STRIP_PIXEL


def in_strips(
    options: Options,
    name: str,
    shape: Shape,
    work: Callable[[Backend], LiveFindings],
    on_the_card: int | None = None,
    files: tuple[Path, ...] = (),
) -> LiveFindings:
    """Does the work on a backend that cuts the image into strips.

    `on_the_card` is the free memory of a GPU, if one is to be used. With the input's `files`, it can be resumed.
    """
    check_sides(name, shape)
    if options.keep_steps:
        raise UsageError(f"{name} is done in strips, so its steps cannot be kept; look at those of a cut-out.")
    budget = min(options.max_memory or min(USUAL_BUDGET, free_memory() // 2), on_the_card or math.inf)
    if budget < (least := least_budget(shape)):
        raise ChiselError(f"{name} needs at least {least / 1e6:.3g} MB, even in strips; raise max_memory.")

    checkpoint = _CHECKPOINT.get()
    scratch, strip_pixels = _scratch(options, name, files, int(budget // BYTES_A_STRIP_PIXEL))
    has_a_map = any(getattr(options, kind) is not None for kind in NOISE_KINDS)
    room = math.prod(shape) * (SCRATCH_BYTES_A_PIXEL + WITH_A_NOISE_MAP * has_a_map)
    output = (checkpoint.output, math.prod(shape) * checkpoint.output_bytes_a_pixel) if checkpoint else (None, 0)
    scratch.check_room(room, name, *output)
    elsewhere = options.scheduler is not None or options.client is not None
    place = Place(options.backend if on_the_card or elsewhere else "numpy", options.device, options.threads)
    backend = StripsBackend(
        Runner(place, strip_pixels, scratch), "cupy" if on_the_card or options.backend == "cupy" else "numpy"
    )
    strips = len(backend.runner.spans(shape))
    if options.progress:
        tell(f"{name} is done in {strips} strips, with up to {room / 1e9:.3g} GB in {printable(scratch.folder)}.")
    try:
        return replace(continued(backend, options, name, work), strips=strips)
    except BaseException:
        if _CHECKPOINT.get() is None:
            scratch.remove()
        raise


def continued(
    backend: StripsBackend, options: Options, name: str, work: Callable[[Backend], LiveFindings]
) -> LiveFindings:
    """Does more work on an image in strips. The tables are made at once, while the workers are there."""
    runner = backend.runner
    with ExitStack() as stack:
        stack.callback(setattr, runner, "pool", None)
        stack.callback(setattr, runner, "on_progress", lambda stage: None)
        runner.pool = stack.enter_context(connected(options, 4096)) if options.on_dask else None
        if options.progress:
            runner.on_progress = stack.enter_context(progress_of(name, "strips"))
        with backend.active():
            findings = work(cast(Backend, backend))
        if options.on_dask or options.progress:
            findings.tables.make_all()
    if options.on_dask:  # what is left to do is done here, where there may be no GPU
        runner.place = runner.place._replace(backend="numpy")
    for trouble in runner.troubles:
        RunLog(notes=findings.notes).warn(f"{trouble}, so the CPU did some strips.")
    return findings


def _scratch(options: Options, name: str, files: tuple[Path, ...], strip_pixels: int) -> tuple[Scratch, int]:
    """Opens the scratch folder, and gives the strips' size. A resumed run keeps the size that it began with."""
    checkpoint = _CHECKPOINT.get()
    if checkpoint is None or checkpoint.scratch is not None:
        on_other_machines = options.scheduler is not None or options.client is not None
        beside = checkpoint.output.parent if checkpoint else Path() if on_other_machines else None
        return Scratch.temporary(options.scratch or beside), strip_pixels
    existed = checkpoint.folder(options).is_dir()
    scratch = checkpoint.scratch = Scratch.named(checkpoint.folder(options), _job(options, files), checkpoint.resume)
    if (earlier := scratch.recalled("strips")) is MISSING:
        scratch.record("strips", strip_pixels)
    if checkpoint.resume and options.progress:
        why = "the earlier run had other inputs or options, or its files are unsure" if existed else "no run was begun"
        tell(
            f"{name} is started afresh, since {why}."
            if earlier is MISSING
            else f"{name} is resumed, after the {scratch.steps_done} steps that were done."
        )
    return scratch, strip_pixels if earlier is MISSING else earlier


def _job(options: Options, files: tuple[Path, ...]) -> str | None:
    """Describes all that the work files depend on; None if some of that is not in files."""
    level = options.sky if isinstance(options.sky, float) else None
    maps = [getattr(options, kind) for kind in ("mask", *NOISE_KINDS)] + ([options.sky] if level is None else [])
    if not files or not all(isinstance(each, str | os.PathLike | None) for each in maps):
        return None
    with suppress(OSError):
        states = [(str(path), (stat := path.stat()).st_size, stat.st_mtime_ns, stat.st_ctime_ns) for path in files]
        chosen = options.hdu, options.plane, options.mask_bits, [each and Address.parse(each).hdu for each in maps]
        return ascii((__version__, options.params, chosen, level, states, options.max_memory))
    return None
