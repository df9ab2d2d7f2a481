"""The PSF as two tables: its round profile, which is easy to read, and its samples, from which it is drawn again."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from gpuchisel.products.plain_table import PlainTable
from gpuchisel.stages.sources.psf.shape import Psf
from gpuchisel.stages.sources.psf.variation import Variation

if TYPE_CHECKING:
    from astropy.table import Table

PROFILE_RADII = np.linspace(0, 4, 33)  # in FWHMs


def psf_tables(psf: Psf) -> tuple[PlainTable, PlainTable]:
    """Makes both tables. The samples are the core's terms, the wings and the variation's coefficients, end to end."""
    radii, variation = PROFILE_RADII * psf.fwhm, psf.variation
    profile = {
        "radius": PROFILE_RADII.copy(),
        "growth": np.interp(radii, *psf.growth),
        "profile": psf.at(radii) * psf.fwhm**2,
    }
    middle, span = variation.middle, variation.half_span
    about = {
        "TERMS": len(psf.core),
        "CORE": psf.core.shape[1],
        "SAMPLING": psf.samples_a_pixel,
        "WINGS": len(psf.wings),
    }
    figures = {"XMIDDLE": middle.real, "YMIDDLE": middle.imag, "XSPAN": span.real, "YSPAN": span.imag}
    figures |= {"COREERR": psf.error, "WINGERR": psf.wing_error}
    samples = np.concatenate([psf.core, psf.wings, variation.coefficients], axis=None, dtype=np.float32)
    about |= {"DEGREE": variation.degree}
    meta = about | {keyword: float(value) for keyword, value in figures.items()}
    return PlainTable(profile, {"FWHM": psf.fwhm, "ORIGIN": psf.origin}), PlainTable({"value": samples}, meta)


def psf_from_tables(profile: Table, samples: Table | None) -> Psf:
    """Undoes `psf_tables`. A file of format 2 has only the round profile."""
    fwhm, origin = profile.meta["FWHM"], profile.meta["ORIGIN"]
    if samples is None:
        return Psf.of_profile(fwhm * np.array(profile["radius"]), np.array(profile["profile"]), fwhm, origin)
    about = samples.meta
    core_shape, wing_shape = (about["TERMS"], about["CORE"], about["CORE"]), (about["WINGS"], about["WINGS"])
    ends = np.cumsum([math.prod(core_shape), math.prod(wing_shape)])
    core, wings, coefficients = np.split(np.array(samples["value"], np.float32), ends)
    middle, span = complex(about["XMIDDLE"], about["YMIDDLE"]), complex(about["XSPAN"], about["YSPAN"])
    return Psf(
        core=core.reshape(core_shape),
        samples_a_pixel=about["SAMPLING"],
        wings=wings.reshape(wing_shape),
        origin=origin,
        variation=Variation(about["DEGREE"], middle, span, coefficients.reshape(-1, about["TERMS"]).astype(float)),
        error=about["COREERR"],
        wing_error=about["WINGERR"],
        stated_fwhm=fwhm,
    )
