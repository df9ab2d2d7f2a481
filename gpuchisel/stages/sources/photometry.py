"""The measurements that every band gets, in the apertures that the reference image chose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.stages.saturation import saturated_pixels
from gpuchisel.stages.sources import flags
from gpuchisel.stages.sources.artefacts import sharpness, too_sharp
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometer import Flux, Photometer
from gpuchisel.stages.sources.stars import against_the_psf

Columns = dict[str, np.ndarray]

KRON_APERTURE, PETROSIAN_APERTURE = 2.5, 2.0  # in those radii


class Circle(NamedTuple):
    """In pixels. One on the sky is an ellipse where the pixels are not square."""

    radius: float
    shape: tuple[float, ...]


def photometry(meter: Photometer, reference: SourceModel, circles: list[Circle], raised: np.ndarray) -> Columns:
    """In the input's units. `raised` holds the flags so far."""
    raised, shapes = raised | _artefacts(meter), reference.profiles.ellipses[:, 2:]
    stars = against_the_psf(meter, sound=raised & (flags.BLANK_CORE | flags.SATURATED | flags.SHARP) == 0)
    fluxes = {
        "kron": meter.flux(KRON_APERTURE * reference.kron, shapes),
        "petro": meter.flux(PETROSIAN_APERTURE * reference.petrosian, shapes),
        **{f"aper_{number}": meter.flux(*circle) for number, circle in enumerate(circles, 1)},
    }
    columns = {"flags": raised, "star_score": stars.score, **flux_columns(meter, "flux_psf", stars.flux)}
    for name, flux in fluxes.items():
        columns |= flux_columns(meter, f"flux_{name}", flux) | {f"flags_{name}": flux.flags}
    return columns


def flux_columns(meter: Photometer, name: str, flux: Flux) -> Columns:
    return {name: flux.value * meter.job.units.scale, f"{name}_err": flux.error * meter.job.units.scale}


def _artefacts(meter: Photometer) -> np.ndarray:
    job, model, backend = meter.job, meter.model, meter.job.backend
    peak, beside = sharpness(job, meter.subtracted, model.x, model.y)
    own = model.profiles.light_of(np.arange(len(model)), np.rint(model.x), np.rint(model.y))
    under = backend.values_at(meter.drawn, model.x, model.y) - own + model.local_background
    psf = model.psf if model.psf.origin != "guessed" else model.psf._replace(fwhm=min(model.psf.fwhm, 2.0))
    noise = np.sqrt(model.noise**2 + job.variance_a_count * np.fmax(peak - under, 0))
    raised = flags.SHARP * too_sharp(peak - under, beside - under, noise, psf)
    if (saturated := saturated_pixels(job, meter.subtracted)) is not None:
        own_pixels = backend.touching(backend.brightest_profiles(model.profiles), saturated)
        raised |= flags.SATURATED * (model.family.with_parts(own_pixels.astype(float)) > 0)
    return raised
