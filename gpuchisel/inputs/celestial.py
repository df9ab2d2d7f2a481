"""Converting galactic, ecliptic and old equatorial positions to ICRS."""

from __future__ import annotations

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from gpuchisel.common.errors import warn

FRAMES = {"GLON": "galactic", "SLON": "supergalactic", "ELON": "barycentricmeanecliptic"}


def to_icrs(wcs: WCS, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray, str | None]:
    try:
        frame = FRAMES.get(wcs.wcs.lngtyp) or wcs_to_celestial_frame(wcs)
        position = SkyCoord(longitude, latitude, unit="deg", frame=frame).icrs
    except (ValueError, TypeError):
        warn(
            f"The WCS's frame ({wcs.wcs.lngtyp} {wcs.wcs.radesys}) cannot be converted to ICRS, so ra and dec are NaN."
        )
        return np.full(len(longitude), np.nan), np.full(len(longitude), np.nan), None
    return position.ra.deg, position.dec.deg, "ICRS"
