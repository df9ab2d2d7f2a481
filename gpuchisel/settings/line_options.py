"""The options of `gpuchisel.lines`, checked."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from gpuchisel.common.errors import UsageError
from gpuchisel.settings import checks
from gpuchisel.settings.options import NOISE_KINDS, RULES


def _rest(value: Any) -> float:
    """Reads a line's rest frequency or wavelength, and gives hertz."""
    from astropy import units

    try:
        line = units.Quantity(value)
        line = line * units.Hz if line.unit == units.one else line
        return checks.number(positive=True)(float(line.to_value(units.Hz, units.spectral())))
    except (TypeError, ValueError, checks.InvalidValue):
        raise checks.InvalidValue("a frequency or a wavelength, as in 115.271GHz or 1215.67AA") from None


_RULES = {name: RULES[name] for name in ("hdu", "backend", "threads", "device", "progress")} | {
    "false": checks.optional(checks.number(1e-6, 1e4)),
    "continuum": checks.flag,
    "beam": checks.optional(checks.width(0.5, 200)),
    "rest": checks.optional(_rest),
}


@dataclass(frozen=True, eq=False)
class LineOptions:
    """`gpuchisel.lines` describes each."""

    hdu: int | str | tuple[str, int] | None = None
    mask: Any = None
    weight: Any = None
    variance: Any = None
    rms: Any = None
    false: float | None = None
    continuum: bool = True
    beam: float | str | None = None
    rest: float | None = None
    """In hertz."""
    backend: str = "auto"
    threads: int | None = None
    device: int | None = None
    progress: bool = True

    @classmethod
    def parse(cls, given: dict[str, Any]) -> LineOptions:
        options = cls(
            **given | {name: checks.checked(name, _RULES[name], given[name]) for name in given.keys() & _RULES}
        )
        if sum(getattr(options, kind) is not None for kind in NOISE_KINDS) > 1:
            raise UsageError("Give only one of weight, variance and rms.")
        return options


LINE_OPTION_NAMES = [field.name for field in fields(LineOptions)]
