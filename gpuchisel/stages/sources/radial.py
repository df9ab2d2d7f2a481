"""One source's surface brightness in elliptical rings, from the pixels."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.protocol import NEIGHBOUR_ERROR
from gpuchisel.geometry.apertures import ApertureSums
from gpuchisel.stages.sources.photometer import Photometer
from gpuchisel.stages.sources.photometry import Columns

FIRST_WIDTH = 0.25  # FWHMs: the narrowest ring, which still resolves a star
WIDENING = 0.12  # a ring's width over its radius, which gives twenty rings for a factor of ten
FIRST_REACH = 2.0  # over the aperture's radius: most profiles are lost in the noise by then
FURTHER = 2.0  # over the last try's reach, so that all the tries cost little more than the last
LOST_SIGMAS = 1.0  # a ring that is no brighter than this many of its errors is lost in the noise
LOST_RINGS = 2  # in a row end the profile, since one may be a gap between arms
ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)


def radial_profile(meter: Photometer, source: int) -> Columns:
    """Measures a source's rings, in the input's units, out to the first that cannot be told from nothing."""
    reach, furthest = FIRST_REACH * float(meter.model.aperture[source]), float(np.hypot(*meter.job.shape))
    while True:
        edges = [0.0]
        while edges[-1] < reach:
            edges.append(edges[-1] + max(FIRST_WIDTH * meter.model.psf.fwhm, WIDENING * edges[-1], 1.0))
        rings = _rings(meter, source, np.array(edges))
        lost = ~(rings["intensity"] > LOST_SIGMAS * rings["intensity_err"])
        lost &= rings["radius"] > meter.model.half_light[source]
        runs = np.flatnonzero(np.convolve(lost, np.ones(LOST_RINGS), "valid") == LOST_RINGS)
        if len(runs) or reach > furthest:
            return {name: column[: runs[0] + 1 if len(runs) else None] for name, column in rings.items()}
        reach *= FURTHER


@np.errstate(divide="ignore", invalid="ignore")
def _rings(meter: Photometer, source: int, edges: np.ndarray) -> Columns:
    model, scale, which = meter.model, meter.job.units.scale, np.full(len(edges) - 1, source)
    within = meter.sums(edges[1:], model.profiles.ellipses[:, 2:], which=which)
    sums = ApertureSums.of(np.diff(within.matrix, axis=0, prepend=0))
    inner, outer, area = edges[:-1], edges[1:], np.where(sums.known > 1e-3, sums.known, np.nan)
    radius = 2 / 3 * (outer**3 - inner**3) / (outer**2 - inner**2)

    x, y, a, b, c = model.profiles.ellipses[source].astype(np.float64)
    u, v = np.outer(radius, np.cos(ANGLES)), np.outer(radius, np.sin(ANGLES))
    stds = meter.job.backend.values_at(meter.subtracted.std, (x + c * u - b * v).ravel(), (y + a * v - b * u).ravel())
    variance = np.ma.masked_invalid(stds.reshape(u.shape) ** 2.0).mean(axis=1).filled(model.noise[source] ** 2)
    # A long, thin ring averages the noise as a circle does that is about as wide, but no more than its own area.
    variance = variance * model.correlation.within(np.minimum(2 * (outer - inner), np.sqrt(area / np.pi))) ** 2
    variance = (variance + meter.job.variance_a_count * (sums.own + sums.others) / area) / area
    sky_error = np.full(len(radius), float(meter.sky_error[source]))
    return {
        "radius": radius,
        "semi_major": radius * ((a + c) / 2 + np.hypot((a - c) / 2, b)),
        "outer_radius": outer,
        "area": sums.known,
        "intensity": (sums.residual + sums.own) / area * scale,
        "intensity_err": np.sqrt(variance + sky_error**2 + (NEIGHBOUR_ERROR * sums.others / area) ** 2) * scale,
        "sky_err": sky_error * scale,
        "model": sums.own / area * scale,
        "flux": (within.residual + within.own + within.hidden) * scale,
    }
