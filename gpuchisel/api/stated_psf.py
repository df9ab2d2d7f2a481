"""What the options say of the PSF, in the form that the stages take."""

from __future__ import annotations

import math
from dataclasses import replace

from gpuchisel.common.errors import ChiselError
from gpuchisel.inputs.psf_files import read_psf
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import stored_psf
from gpuchisel.settings.params import SEEING_RANGE, Params
from gpuchisel.stages.sources.psf import Stated
from gpuchisel.stages.sources.psf.shape import Psf
from gpuchisel.stages.sources.psf.variation import Variation


def stated_psf(findings: Findings) -> Stated:
    """Reads `psf`, and converts `seeing` to pixels."""
    params = findings.params
    if findings.given_psf is not None:
        return Stated(psf=findings.given_psf)
    if params.psf is None:
        return Stated(seeing=_seeing_in_pixels(findings))
    found = read_psf(params.psf, params.psf_oversample)
    psf = Psf.of_samples(found.terms, found.spacing, "file")
    return Stated(
        psf=replace(psf, variation=Variation(found.degree, found.middle, found.half_span, found.coefficients))
    )


def psf_to_keep(earlier: Findings, params: Params) -> Psf | None:
    """Gives the user's PSF as earlier findings hold it, unless the parameters now name another."""
    before = earlier.params
    if params.psf is None or (params.psf, params.psf_oversample) != (before.psf, before.psf_oversample):
        return None
    made = earlier.tables.superseded | earlier.tables.made
    return stored_psf(made) if "source_psf_samples" in made else earlier.given_psf


def _seeing_in_pixels(findings: Findings) -> float | None:
    seeing, pixel_area = findings.params.seeing, findings.calibration.pixel_area
    if not isinstance(seeing, str):
        return seeing
    if not pixel_area:
        raise ChiselError(f"{findings.name} has no WCS, so the seeing of {seeing} has no size; give pixels.")
    pixels, (least, most) = float(seeing.removesuffix("arcsec")) / math.sqrt(pixel_area), SEEING_RANGE
    if not least <= pixels <= most:
        raise ChiselError(
            f"The seeing of {seeing} is {pixels:.3g} pixels of {findings.name}, not {least:g} to {most:g}."
        )
    return pixels
