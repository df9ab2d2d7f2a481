"""The measurements that every band gets, in the apertures that the reference image chose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import Mask
from gpuchisel.stages.sources.artefacts import sharpness, too_sharp
from gpuchisel.stages.sources.flags import Flags
from gpuchisel.stages.sources.photometer import Flux, Photometer
from gpuchisel.stages.sources.psf.shape import Psf
from gpuchisel.stages.sources.psf_fit import PsfFit

Columns = dict[str, np.ndarray]

KRON_APERTURE = 2.5  # Kron radii, as in SExtractor
PETROSIAN_APERTURE = 2.0  # Petrosian radii, as in the SDSS
SHARPEST_GUESS = 2.0  # pixels of FWHM: if the PSF is a guess, only what is too sharp for this is called a hit


class Circle(NamedTuple):
    """In pixels. One on the sky is an ellipse where the pixels are not square."""

    radius: float | np.ndarray
    shape: tuple[float, ...] | np.ndarray


def photometry(
    meter: Photometer, shapes: np.ndarray, circles: list[Circle], as_stars: PsfFit, raised: np.ndarray
) -> Columns:
    """Measures the fluxes in each aperture, in the input's units.

    `shapes` are the reference's, and `raised` the flags.
    """
    model = meter.model
    known = np.nan if model.psf.origin == "guessed" else 1.0
    sound = raised & (Flags.BLANK_CORE | Flags.SATURATED | Flags.SHARP) == 0
    fluxes = {
        "kron": meter.flux(KRON_APERTURE * model.kron, shapes),
        "petro": meter.flux(PETROSIAN_APERTURE * model.petrosian, shapes),
        **{f"aper_{number}": meter.flux(*circle) for number, circle in enumerate(circles, 1)},
    }
    columns = {"flags": raised, "star_score": np.where(sound, known * as_stars.score, np.nan)}
    columns |= flux_columns(meter, "flux_psf", Flux(as_stars.flux, as_stars.flux_error, raised).over(known))
    for name, flux in fluxes.items():
        columns |= flux_columns(meter, f"flux_{name}", flux) | {f"flags_{name}": flux.flags}
    return columns


def flux_columns(meter: Photometer, name: str, flux: Flux) -> Columns:
    return {name: flux.value * meter.job.units.scale, f"{name}_err": flux.error * meter.job.units.scale}


def artefact_flags(meter: Photometer, saturated: Mask | None) -> np.ndarray:
    """Flags the sources that are too sharp for stars, and those that own a saturated pixel."""
    job, model, backend = meter.job, meter.model, meter.job.backend
    peak, beside = sharpness(job, meter.subtracted, model.x, model.y)
    own = model.profiles.light_of(np.arange(len(model)), np.rint(model.x), np.rint(model.y))
    under = backend.values_at(meter.drawn, model.x, model.y) - own + model.local_background
    psf = model.psf if model.psf.origin != "guessed" else Psf.moffat(min(model.psf.fwhm, SHARPEST_GUESS), "guessed")
    noise = np.sqrt(model.noise**2 + job.variance_a_count * np.fmax(peak - under, 0))
    raised = Flags.SHARP * too_sharp(peak - under, beside - under, noise, psf.sharpness)
    if saturated is not None:
        own_pixels = backend.touching(backend.brightest_profiles(model.profiles), saturated)
        raised |= Flags.SATURATED * (model.family.with_parts(own_pixels.astype(float)) > 0)
    return raised
