"""Recognising an output that is complete, and was made from the same input in the same way."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpuchisel.batch.frames import Frame
from gpuchisel.errors import ChiselError
from gpuchisel.host.arrays import on_host
from gpuchisel.io.door import kernel_files
from gpuchisel.io.fitsfile import Address, check_whole, hdu_name, open_fits
from gpuchisel.io.layout import FORMAT_KEYWORD, LABEL_MAPS, MAP_HDUS
from gpuchisel.io.record import recorded_texts
from gpuchisel.options import NOISE_KINDS, Options
from gpuchisel.version import __version__

KEYWORD = "JOBHASH"
NO_FIGURES: dict[str, Any] = {
    **dict.fromkeys(("detections", "objects", "clumps"), -1),
    **dict.fromkeys(("sky", "sky_std", "sn_threshold", "clump_sn_threshold"), np.nan),
    "backend": "",
    "notes": "",
}


def fingerprint(frame: Frame, options: Options, form: tuple[object, ...]) -> str:
    """Covers the contents of every input, and all that can change the output. Times of files can mislead."""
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


def recorded(path: Path) -> tuple[str | None, dict[str, Any]]:
    """A complete output's fingerprint and figures. None if there is no such output."""
    try:
        with open_fits(path) as hdus:
            first = hdus[0].header
            check_whole(hdus, path.name, first["NEXTEND"])
            headers = {hdu_name(hdu): hdu.header for hdu in hdus}
            keywords = {key: h[key] for h in headers.values() for key in ("MEDSTD", "DETSN", "CLUMPSN") if key in h}
            return first.get(KEYWORD), NO_FIGURES | {
                **{name: headers[MAP_HDUS[name]]["NUMLABS"] for name in LABEL_MAPS if MAP_HDUS[name] in headers},
                "sky": first["SKYLEVEL"],
                "sky_std": keywords.get("MEDSTD", np.nan),
                "sn_threshold": keywords.get("DETSN", np.nan),
                "clump_sn_threshold": keywords.get("CLUMPSN", np.nan),
                "backend": first["BACKEND"],
                "notes": " ".join(recorded_texts(first, "NOTE")),
            }
    except ChiselError:
        return None, NO_FIGURES


def is_ours(path: Path) -> bool:
    """Whether a file, however damaged, holds nothing or began as an output of ours."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(2880)
        return not start or FORMAT_KEYWORD.encode() in start
    return True
