"""Recognising an output that is complete, and was made from the same input in the same way."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from gpuchisel.batch.frames import Frame
from gpuchisel.batch.options import BatchOptions
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.version import __version__
from gpuchisel.host.arrays import on_host
from gpuchisel.inputs.fitsfile import Address
from gpuchisel.inputs.kernels import kernel_files
from gpuchisel.outputs.layout import FORMAT_KEYWORD
from gpuchisel.outputs.read import read_headers
from gpuchisel.products.findings import Findings
from gpuchisel.settings.options import NOISE_KINDS

KEYWORD = "JOBHASH"


def fingerprint(frame: Frame, batch: BatchOptions) -> str:
    """Covers the contents of every input, and all that can change the output. Times of files can mislead."""
    options = batch.options
    form = (
        batch.last_step,
        batch.labels is None,
        batch.writing.compact,
        batch.writing.raw,
        batch.writing.sky_only,
        batch.writing.table,
    )
    settings = __version__, options.params, frame.hdu, options.plane, options.mask_bits, options.zeropoint, form
    digest = hashlib.sha1(ascii(settings).encode(), usedforsecurity=False)
    files = [frame.source, *kernel_files(options.params)]
    for kind in ("mask", *NOISE_KINDS):
        given = getattr(options, kind)
        if isinstance(given, str | os.PathLike):
            address = Address.parse(given)
            files.append(address.path)
            digest.update(ascii((kind, address.hdu)).encode())
        elif given is not None:
            array = np.ascontiguousarray(on_host(given.data if hasattr(given, "header") else given))
            digest.update(f"{kind} {array.dtype} {array.shape}".encode() + array.tobytes())
    for path in files:
        with suppress(OSError), path.open("rb") as file:  # what cannot be read is reported when it is opened
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


def finished(path: Path, fingerprint: str) -> Findings | None:
    """What an output's headers say, if it is complete and has that fingerprint."""
    try:
        findings, header = read_headers(path)
    except ChiselError:
        return None
    return findings if header.get(KEYWORD) == fingerprint else None


def is_ours(path: Path) -> bool:
    """Whether a file, however damaged, holds nothing or began as an output of ours."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(2880)
        return not start or FORMAT_KEYWORD.encode() in start
    return True
