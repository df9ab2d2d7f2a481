"""The few figures that say how good a frame is."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuchisel.inputs.header import filter_of, number, observation_of
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import stored_correlation, stored_psf
from gpuchisel.stages.sources.flags import Flags

DEPTH_SIGMAS = 5.0  # the usual limit for quoting a depth
TOO_FEW = 2  # of the brightest sources, which vary too much between fields to count among the bright ones
LEAST_BRIGHT = 20  # sources: a cloud would lose some beyond these, on a small image
PIXELS_A_BRIGHT_SOURCE = 40_000  # on a large one: even a shallow frame has several in so many
KEYWORDS = {"seeing": "PSFFWHM", "elongation": "PSFELONG", "depth": "DEPTH", "bright": "BRIGHTMG", "pixels": "NPIXELS"}
KEYWORDS["doubt"] = "PSFDOUBT"
"""The cards that keep the figures which a header does not otherwise have."""


class Quality(NamedTuple):
    """A figure that was not measured is NaN. Without a zero point, magnitudes are instrumental."""

    seeing: float = math.nan
    """The PSF's FWHM, in pixels."""
    elongation: float = math.nan
    """Its major axis over its minor one."""
    depth: float = math.nan
    """The magnitude of a point source that is measured at 5 sigma."""
    bright: float = math.nan
    """The mean magnitude of the bright sources, which clouds raise."""
    doubt: float = math.nan
    """1 if there were too few stars to be sure of the PSF, and otherwise 0."""
    pixels: float = math.nan
    zeropoint: float = math.nan
    exposure: float = math.nan
    """In seconds."""
    filter: str = ""
    instrument: str = ""

    @classmethod
    def of(cls, findings: Findings) -> Quality:
        """Measures the figures. They are rounded, so that a header gives them back exactly."""
        figures = {"pixels": math.prod(findings.shape)} | (
            _of_sources(findings) if "sources" in findings.tables else {}
        )
        cards = {KEYWORDS[name]: round(figure, 4) for name, figure in figures.items()}
        return cls.from_cards(
            cards | dict(findings.calibration.observation) | {"ZEROPNT": findings.calibration.zeropoint}
        )

    @classmethod
    def from_cards(cls, cards: dict[str, Any]) -> Quality:
        """Reads the figures from an output's primary header."""
        keywords = KEYWORDS | {"zeropoint": "ZEROPNT", "exposure": "EXPTIME"}
        stated = {name: number(cards, keyword) for name, keyword in keywords.items()}
        figures = {name: math.nan if figure is None else round(figure, 6) for name, figure in stated.items()}
        observation = dict(observation_of(cards))
        return cls(filter=filter_of(observation), instrument=observation.get("INSTRUME", ""), **figures)

    @property
    def cards(self) -> Mapping[str, float]:
        return {
            keyword: getattr(self, name) for name, keyword in KEYWORDS.items() if math.isfinite(getattr(self, name))
        }


def _of_sources(findings: Findings) -> dict[str, float]:
    psf, sources = stored_psf(findings.tables), findings.tables["sources"]
    correlation = float(stored_correlation(findings.tables).within(math.sqrt(psf.effective_area / math.pi)))
    limit = DEPTH_SIGMAS * findings.std_range.median * correlation * math.sqrt(psf.effective_area)
    shear = psf.forms_at(np.array([complex(*findings.shape[::-1]) / 2]))[1][0]  # half the log of the axes' ratio
    sound = np.asarray(sources["primary"]) & (np.asarray(sources["flags"]) & (Flags.NOT_POSITIVE | Flags.SHARP) == 0)
    count = max(math.prod(findings.shape) // PIXELS_A_BRIGHT_SOURCE, LEAST_BRIGHT)
    bright = np.sort(np.asarray(sources["mag"])[sound])[TOO_FEW:count]
    return {
        "seeing": sources.meta["SEEING"],
        "elongation": math.exp(2 * abs(shear)) if psf.origin not in ("guessed", "given") else math.nan,
        "doubt": int(psf.origin in ("guessed", "doubtful")),
        "depth": (findings.calibration.zeropoint or 0.0) - 2.5 * math.log10(limit) if limit > 0 else math.nan,
        "bright": float(bright.mean()) if len(bright) else math.nan,
    }
