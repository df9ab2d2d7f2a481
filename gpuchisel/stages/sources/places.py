"""Measuring a point source at given places, whether or not anything was found there.

The image's own sources are the neighbours, and their model is taken away. A source that lies at the place is what is
being measured, so its light stays. The PSF does not move, so the flux is linear in the pixels and averages to zero on
blank sky.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuchisel.geometry.boxes import cross_the_edge, lie_on
from gpuchisel.geometry.matching import nearest_of
from gpuchisel.geometry.profiles import Profiles, ellipses_of
from gpuchisel.stages.sources import flags
from gpuchisel.stages.sources.columns import core_flags
from gpuchisel.stages.sources.fit import with_lost_cores
from gpuchisel.stages.sources.flags import Flags
from gpuchisel.stages.sources.photometer import Flux, Photometer
from gpuchisel.stages.sources.photometry import Circle, Columns, flux_columns
from gpuchisel.stages.sources.psf_fit import fit_psf
from gpuchisel.stages.sources.state import Fit, FitContext, fit_radius, with_psf

SAME_PLACE = 0.75  # FWHMs: a source that is nearer would make one peak with a star at the place
SAME_GALAXY = 0.3  # half-light radii, for a source so large that its centre is no better defined
WELL_CENTRED = 0.15  # FWHMs, beyond three errors: a PSF that is off by more loses over 3% of the flux
AT_ONCE = 200_000  # places, which bounds the memory


def measured_places(meter: Photometer, context: FitContext, places: np.ndarray, circles: list[Circle]) -> Columns:
    """Gives the columns for complex places, in the input's units. One that is off the image gets NaN and a flag."""
    which = np.flatnonzero(lie_on(places, meter.job.shape))
    groups = np.array_split(which, len(which) // AT_ONCE + 1)
    parts = [_on_the_image(meter, context, places[group], circles) for group in groups]
    columns = {}
    for name, first in parts[0].items():
        off_image = Flags.EDGE | Flags.NO_DATA if name.startswith("flags") else 0 if name == "source_id" else np.nan
        columns[name] = np.full(len(places), off_image, first.dtype)
        columns[name][which] = np.concatenate([part[name] for part in parts])
    return columns | {"upper_limit": meter.job.params.upnsigma * columns["flux_err"]}


@np.errstate(divide="ignore", invalid="ignore")
def _on_the_image(meter: Photometer, context: FitContext, places: np.ndarray, circles: list[Circle]) -> Columns:
    model, psf, backend = meter.model, context.psf, meter.job.backend
    source, separation = _sources_at(meter, places)
    with backend.together():
        pixel, noise = (
            backend.values_at(each, places.real, places.imag) for each in (context.image, meter.subtracted.std)
        )
    noise = np.where(noise > 0, noise, meter.subtracted.std_range.median).astype(float)

    # Each place gets a profile, whose light is not taken away: its source's, or else a dark one.
    taken, rings = np.flatnonzero(source >= 0), np.full(len(places), 2)
    dark = with_psf(
        Profiles.empty(meter.job.shape, model.profiles.spacing, ellipses_of(places, 0 * places), rings), psf
    )
    own = dark.updated(taken, model.profiles.taken(source[taken]))
    fit = Fit(len(places)).changed(sky_noise=noise, pinned=True).with_profiles(own, psf)
    found = fit_psf(context, meter.drawn, fit, places)
    if (fit := with_lost_cores(context, fit, found)).lost_core.any():
        found = fit_psf(context, meter.drawn, fit, places)

    unknown = np.isnan(pixel) | ~np.isfinite(found.flux_error)
    others = found.others * psf.effective_area
    blend = others / (others + np.fmax(found.flux, found.flux_error))
    allowed = psf.fwhm * (WELL_CENTRED + 3 / np.maximum(2 * found.sn, 1))
    raised = flags.combined(
        core_flags(found.blank, blend)
        | {
            Flags.EDGE: cross_the_edge(dark.ellipses, fit_radius(fit, context.figures), meter.job.shape),
            Flags.NOT_POSITIVE: found.flux <= 0,
            Flags.SATURATED: found.lost > found.blank,
            Flags.OFF_CENTRE: separation > allowed,
            Flags.NO_DATA: unknown,
        }
    )
    flux = Flux(found.flux, found.flux_error, raised).over(np.where(unknown, np.nan, 1.0))
    columns = flux_columns(meter, "flux", flux) | flux_columns(meter, "flux_psf", flux)
    columns |= {"flags": raised, "source_id": source + 1, "separation": separation, "blend_fraction": blend}
    if circles:
        at_places = replace(meter, model=model.with_neighbours(dark, found.noise), centres=dark.ellipses[:, :2])
        rows = np.where(source >= 0, source, len(model) + np.arange(len(places)))
        for number, circle in enumerate(circles, 1):
            flux = at_places.flux(*circle, which=rows).over(np.where(unknown, np.nan, 1.0))
            columns |= flux_columns(meter, f"flux_aper_{number}", flux)
            columns[f"flags_aper_{number}"] = flux.flags | raised & Flags.NO_DATA
    return columns


def _sources_at(meter: Photometer, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives the index of the source at each place, and its centre's distance; or -1 and NaN."""
    model = meter.model
    nearest, distance = nearest_of(model.x + 1j * model.y, places)
    reach = np.fmax(SAME_PLACE * model.psf.fwhm, SAME_GALAXY * np.append(model.half_light, 0)[nearest])
    return np.where(distance < reach, nearest, -1), np.where(distance < reach, distance, np.nan)
