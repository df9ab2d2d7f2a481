"""The keyword options of the public functions, checked and sorted."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any, Literal

from gpuchisel.common.errors import UsageError
from gpuchisel.settings import checks
from gpuchisel.settings.params import FIELDS, Params, make_params

BACKENDS = ("auto", "cupy", "numpy")
NOISE_KINDS = {"weight": -0.5, "variance": 0.5, "rms": 1.0}
"""The power of each kind of map that is proportional to the noise."""
COMPANIONS = ("mask", "wcs", *NOISE_KINDS, "sky", "reference")
"""The options that may name a file which goes with the image."""


def _bits(value: Any) -> int:
    """Bit values, as a number, several numbers, or text such as "1,4,0x100"."""
    try:
        values = [int(part, 0) for part in value.replace("+", ",").split(",")] if isinstance(value, str) else value
    except ValueError:
        raise checks.InvalidValue("bit values such as 1,4,0x100") from None
    return reduce(or_, checks.several(checks.integer(0, 2**64 - 1))(values), 0)


def _level_or_image(value: Any) -> Any:
    is_one_value = not isinstance(value, str | os.PathLike) and getattr(value, "shape", None) == ()
    is_one_value |= isinstance(value, int | float)
    return (
        checks.number()(getattr(value, "item", lambda: value)())
        if is_one_value and not hasattr(value, "unit")
        else value
    )


def _number_or_keyword(value: Any) -> float | str:
    try:
        is_a_keyword = isinstance(value, str) and re.fullmatch(r"[A-Za-z][\w .-]*", value)
        return value.upper().removeprefix("HIERARCH ") if is_a_keyword else checks.number()(value)
    except checks.InvalidValue:
        raise checks.InvalidValue("a finite number, or a header's keyword") from None


def _column_name(value: Any) -> str:
    if not isinstance(value, str):
        raise checks.InvalidValue("a column's name")
    return value


def _workers(value: Any) -> int | str:
    try:
        return value if value == "auto" else checks.integer(1, 4096)(value)
    except checks.InvalidValue:
        raise checks.InvalidValue("auto, or a whole number from 1 to 4096") from None


RULES: dict[str, checks.Rule] = {
    "hdu": checks.optional(lambda value: value if isinstance(value, tuple) and len(value) == 2 else checks.hdu(value)),
    "plane": checks.optional(checks.integer(0)),
    "mask_bits": checks.optional(_bits),
    "sky": checks.optional(_level_or_image),
    "reference_mag": checks.optional(_column_name),
    "zeropoint": checks.optional(_number_or_keyword),
    "backend": checks.one_of(*BACKENDS),
    "threads": checks.optional(checks.integer(1, 4096)),
    "device": checks.optional(checks.integer(0)),
    "keep_steps": checks.flag,
    "max_memory": checks.optional(checks.size_in_bytes),
    "scratch": checks.optional(checks.folder),
    "progress": checks.flag,
    "workers": checks.optional(_workers),
}


@dataclass(frozen=True, eq=False)
class Options:
    """`gpuchisel.run` describes each."""

    params: Params
    hdu: int | str | tuple[str, int] | None = None
    plane: int | None = None
    mask: Any = None
    mask_bits: int | None = None
    weight: Any = None
    variance: Any = None
    rms: Any = None
    zeropoint: float | str | None = None
    backend: str = "auto"
    threads: int | None = None
    device: int | None = None
    keep_steps: bool = False
    wcs: Any = None
    max_memory: int | None = None
    scratch: Path | None = None
    progress: bool = True
    workers: int | Literal["auto"] | None = None
    scheduler: str | None = None
    client: Any = None
    sky: Any = None
    reference: Any = None
    reference_mag: str | None = None

    @classmethod
    def parse(cls, given: dict[str, Any], base: Params | None = None) -> Options:
        """Parameters that are not given come from the preset, or else from `base`."""
        parameters = dict(given)
        own = {name: parameters.pop(name) for name in OPTION_NAMES if name in parameters}
        own |= {name: checks.checked(name, rule, own[name]) for name, rule in RULES.items() if name in own}
        parameters |= {} if own.get("reference") is None else {"sources": True}  # whose stars give the zero point
        options = cls(make_params(parameters.pop("preset", None), parameters, base, [*OPTION_NAMES, "preset"]), **own)
        if sum(getattr(options, kind) is not None for kind in NOISE_KINDS) > 1:
            raise UsageError("Give only one of weight, variance and rms.")
        if options.mask_bits is not None and options.mask is None:
            raise UsageError("mask_bits needs a mask.")
        if options.reference is not None and options.zeropoint is not None:
            raise UsageError("Give only one of zeropoint and reference.")
        if options.reference_mag is not None and options.reference is None:
            raise UsageError("reference_mag needs a reference.")
        if sum(each is not None for each in (options.workers, options.scheduler, options.client)) > 1:
            raise UsageError("Give only one of workers, scheduler and client.")
        return options

    @property
    def on_dask(self) -> bool:
        return any(each is not None for each in (self.workers, self.scheduler, self.client))

    def alone(self) -> Options:
        """Returns the options for one process, which is not to reach for a cluster."""
        return replace(self, workers=None, scheduler=None, client=None)

    @classmethod
    def for_later_step(cls, given: dict[str, Any], earlier: Params, step: str) -> Options:
        """Options for "segment" or "measure" on an earlier result, which cannot change how that was made."""
        given = {
            _FOR_SEGMENTATION.get(name, name) if step == "segment" else name: value for name, value in given.items()
        }
        preset = given.pop("preset", None)
        open_steps = ("measure",) if step == "measure" else ("general", "segment", "measure")
        allowed = {name for name, about in FIELDS.items() if about["step"] in open_steps} | _ANY_STEP
        for name in given.keys() - allowed - (_TILING if step == "segment" else set()):
            if name in FIELDS or name in OPTION_NAMES:
                raise UsageError(f"{name} belongs to an earlier step, so {step} cannot apply it; run that step again.")
        if isinstance(given.get("zeropoint"), str):
            raise UsageError(f"zeropoint must be a number here, since {step} does not have the image's header.")
        if preset is not None:
            chosen = make_params(preset, {})
            given = {name: getattr(chosen, name) for name in allowed - _ANY_STEP if name not in _OF_THE_INPUT} | given
        return cls.parse(given, earlier)


_FOR_SEGMENTATION = {"kernel": "segkernel", "khdu": "segkhdu"}
_ANY_STEP = {"backend", "threads", "device", "keep_steps", "zeropoint", "strict"}
_ANY_STEP |= {"max_memory", "scratch", "progress", "workers", "scheduler", "client", "reference", "reference_mag"}
_OF_THE_INPUT = {"skysubtracted", "gain", "bridge", "corebridge", "seeing", "saturation", "apertures"}
_OF_THE_INPUT |= {"psf", "psf_oversample"}
_TILING = {
    *("smeshsize", "lmeshsize", "nch1", "nch2", "lastmeshfrac", "numnearest", "interponlyblank", "interpmetric"),
    *("fullconvolution", "fullinterpolation", "fullsmooth"),
}
OPTION_NAMES = [field.name for field in fields(Options)][1:]


def budget_in(given: Mapping[str, object]) -> int | None:
    """Reads `max_memory` alone, for a file whose own parameters are needed to parse the rest."""
    return checks.checked("max_memory", RULES["max_memory"], given.get("max_memory"))
