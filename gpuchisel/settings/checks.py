"""Rules for parameter values. Each returns the value in its standard form, or says what it must be."""

from __future__ import annotations

import hashlib
import math
import os
import re
import reprlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from gpuchisel.common.errors import UsageError

Rule = Callable[[Any], Any]

ARCSECONDS = {"mas": 1e-3, "arcsec": 1.0, '"': 1.0, "arcmin": 60.0, "'": 60.0, "deg": 3600.0, "rad": 648_000 / math.pi}


UNSAVED_ARRAY = "array"
"""What a file's header records in place of `Pixels`."""


@dataclass(frozen=True, repr=False)
class Pixels:
    """A 2-D array as a parameter, which cannot change and can be compared."""

    shape: tuple[int, int]
    data: bytes
    """float64."""

    def __repr__(self) -> str:
        return f"<{self.shape[0]} x {self.shape[1]} array {hashlib.sha256(self.data).hexdigest()[:16]}>"


class InvalidValue(Exception):
    """Its text completes the sentence "NAME must be ..."."""


def checked(name: str, rule: Rule, value: Any) -> Any:
    try:
        return rule(value)
    except InvalidValue as needed:
        raise UsageError(f"{name} must be {needed}, not {' '.join(reprlib.repr(value).split())}.") from None


def number(low: float = -math.inf, high: float = math.inf, *, positive: bool = False) -> Rule:
    def rule(value: Any) -> float:
        fits = isinstance(value, Real) and not isinstance(value, bool)
        if fits and math.isfinite(value) and low <= float(value) <= high and (float(value) > 0 or not positive):
            return float(value)
        if positive:
            raise InvalidValue("a number above 0" + (f" and up to {high:g}" if high < math.inf else ""))
        raise InvalidValue("a finite number" if low == -math.inf else f"a number {_span(low, high)}")

    return rule


def integer(low: int, high: int = 2**31 - 1, *, odd: bool = False) -> Rule:
    def rule(value: Any) -> int:
        whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        if whole and not isinstance(value, bool) and low <= int(value) <= high and (int(value) % 2 or not odd):
            return int(value)
        raise InvalidValue(f"{'an odd' if odd else 'a whole'} number {_span(low, high)}")

    return rule


def flag(value: Any) -> bool:
    if not hasattr(value, "__len__") and value in (True, False):
        return bool(value)
    raise InvalidValue("True or False")


def one_of(*choices: Any) -> Rule:
    def rule(value: Any) -> Any:
        if isinstance(value, str | Real) and value in choices:
            return choices[choices.index(value)]
        raise InvalidValue(" or ".join(map(repr, choices)))

    return rule


def optional(inner: Rule) -> Rule:
    return lambda value: None if value is None else inner(value)


def several(inner: Rule) -> Rule:
    return lambda value: tuple(map(inner, value if isinstance(value, tuple | list) else [value]))


def tile_size(value: Any) -> int | tuple[int, int]:
    sides = several(integer(2))(value)
    if len(sides) not in (1, 2):
        raise InvalidValue("one size, or a width and a height")
    return sides[0] if sides[0] == sides[-1] else sides


def clipping_end(value: Any) -> float:
    tolerance = number(high=100, positive=True)(value)
    if tolerance > 1 and not tolerance.is_integer():
        raise InvalidValue("a fraction below 1, or a whole number of rounds")
    return tolerance


def radii(value: Any) -> tuple[float | str, ...]:
    """Pixels as numbers, and angles as text in arcseconds, which a header can record."""
    if isinstance(value, str):
        value = value.split(",")
    is_one = not isinstance(value, Iterable) or getattr(value, "shape", None) == ()
    return tuple(map(_radius, [value] if is_one else value))


def _radius(value: Any) -> float | str:
    match = re.fullmatch(r"\s*([-+.\deE]+)\s*(\D*?)\s*", str(value))
    with suppress(ValueError):
        if match and 0 < (size := float(match[1])) < math.inf:
            if match[2] in ("", "pix", "px"):
                return size
            if match[2] in ARCSECONDS:
                return f"{size * ARCSECONDS[match[2]]:.12g}arcsec"
    raise InvalidValue("radii above 0, in pixels or in mas, arcsec, arcmin or deg")


def width(least: float, most: float) -> Rule:
    """Makes the rule for one size: so many pixels, or an angle, which is kept as in `radii`."""

    def rule(value: Any) -> float | str:
        with suppress(InvalidValue):
            size = _radius(value)
            return size if isinstance(size, str) else number(least, most)(size)
        raise InvalidValue(f"a number of pixels from {least:g} to {most:g}, or an angle such as 0.9arcsec")

    return rule


def image_or_file(value: Any) -> str | Pixels:
    if isinstance(value, str | os.PathLike | Pixels):
        return value if isinstance(value, Pixels) else os.fsdecode(value)
    import numpy as np  # here, so that `--help` does not wait for it

    with suppress(TypeError, ValueError):
        pixels = getattr(value, "array", value)  # astropy's kernels
        pixels = pixels.data if hasattr(pixels, "header") or hasattr(pixels, "uncertainty") else pixels
        pixels = pixels.get() if hasattr(pixels, "__cuda_array_interface__") else pixels
        array: np.ndarray = np.ma.filled(np.ma.asarray(getattr(pixels, "value", pixels), float), 0)
        if array.ndim == 2:
            return Pixels(array.shape, array.tobytes())
    raise InvalidValue("a 2-D array, or the name of a FITS image or of PSFEx's .psf file")


def size_in_bytes(value: Any) -> int:
    match = re.fullmatch(r"\s*([+.\de]+?)\s*(?:([kmgt])(i?))?(?:b|bytes?)?\s*", str(value).lower())
    with suppress(ValueError, OverflowError):
        if match and (size := float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")) >= 1:
            return int(size)
    raise InvalidValue("a number of bytes, or text such as 300MB or 2GiB")


def folder(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InvalidValue("a folder's name")
    return Path(value).expanduser().absolute()


def hdu(value: Any) -> int | str:
    return value if isinstance(value, str) else integer(0)(value)


def kernel(value: Any) -> float | str | tuple[tuple[float, ...], ...]:
    if isinstance(value, str | os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, Real):
        return number(0, 50)(value)
    rows = getattr(value, "array", value)  # astropy's kernels
    try:
        weights = tuple(tuple(float(w) for w in row) for row in (rows.tolist() if hasattr(rows, "tolist") else rows))
    except (TypeError, ValueError):
        weights = ()
    if len({len(row) for row in weights}) != 1:
        raise InvalidValue("a FWHM in pixels, a 2-D array or a FITS file's name")
    return weights


def _span(low: float, high: float) -> str:
    return f"from {low:g} to {high:g}" if high < 2**31 - 1 else f"of {low:g} or more"
