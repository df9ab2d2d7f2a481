"""From pixels to the sky: positions, directions, and whether two images share their pixels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpuchisel.common.errors import warn

if TYPE_CHECKING:
    from astropy.wcs import WCS

NODES = 33  # along each side, from the nearest of which the search for a position's pixel begins
MARGIN = 0.1  # of each side: how far beyond the image a position is still followed
MOST_STEPS = 12  # of that search, which takes three or four even under strong distortion
CLOSE_ENOUGH = 1e-4  # pixels

FRAMES = {"GLON": "galactic", "SLON": "supergalactic", "ELON": "barycentricmeanecliptic"}


class Positions(NamedTuple):
    """In degrees. ICRS and FK5 J2000 positions are left in their own frame; any other is converted to ICRS."""

    ra: np.ndarray
    dec: np.ndarray
    frame: str | None

    def offsets_to(self, other: Positions) -> np.ndarray:
        """Complex, in arcseconds: east, and north as the imaginary part."""
        turn, here, there = np.radians(other.ra - self.ra), np.radians(self.dec), np.radians(other.dec)
        east = np.cos(there) * np.sin(turn)
        north = np.sin(there - here) + 2 * np.sin(here) * np.cos(there) * np.sin(turn / 2) ** 2
        distance = np.arctan2(
            np.hypot(east, north), np.cos(there - here) - 2 * np.cos(here) * np.cos(there) * np.sin(turn / 2) ** 2
        )
        return 3600 * np.degrees(distance) * np.exp(1j * np.arctan2(north, east))


def sky_positions(wcs: WCS | None, x: np.ndarray, y: np.ndarray) -> Positions:
    if wcs is None or not getattr(wcs, "has_celestial", True) or not len(x):
        return Positions(np.full(len(x), np.nan), np.full(len(x), np.nan), None)
    if not hasattr(wcs, "all_pix2world"):
        return _of_any_wcs(wcs, x, y)
    world, about = wcs.all_pix2world(x, y, 0), wcs.wcs
    if about.lngtyp == "RA" and (about.radesys == "ICRS" or (about.radesys, about.equinox) == ("FK5", 2000)):
        return Positions(world[about.lng] % 360, world[about.lat], about.radesys)
    return Positions(*_to_icrs(wcs, world[about.lng], world[about.lat]))


def pixels_at(wcs: WCS, shape: tuple[int, ...], ra: np.ndarray, dec: np.ndarray, is_icrs: bool) -> np.ndarray:
    """Undoes `sky_positions`, and gives complex places. Those far off the image are NaN.

    It uses only the way from pixels to the sky, since a WCS may have none back, or fold the far sky onto the image.
    """
    from scipy.spatial import cKDTree

    def directions(places: np.ndarray) -> np.ndarray:
        return _directions(*sky_positions(wcs, places.real, places.imag)[:2])

    y, x = (np.linspace(-MARGIN * side - 1, (1 + MARGIN) * side, NODES) for side in shape)
    nodes = (x + 1j * y[:, None]).ravel()
    at_nodes = directions(nodes)
    slopes = np.stack([directions(nodes + step) - at_nodes for step in (1, 1j)], axis=-1)
    known = np.isfinite(slopes).all(axis=(1, 2))
    nodes, at_nodes, inverses = nodes[known], at_nodes[known], np.linalg.pinv(slopes[known])
    if is_icrs and sky_positions(wcs, nodes[:1].real, nodes[:1].imag).frame == "FK5":
        from astropy.coordinates import SkyCoord

        converted = SkyCoord(ra, dec, unit="deg").fk5
        ra, dec = converted.ra.deg, converted.dec.deg

    places, wanted = np.full(len(ra), complex(np.nan, np.nan)), _directions(ra, dec)
    spacing = np.linalg.norm(slopes[known], axis=1).max() * np.hypot(x[1] - x[0], y[1] - y[0])
    rows = np.flatnonzero(np.isfinite(wanted).all(axis=1))
    distance, node = cKDTree(at_nodes).query(wanted[rows], distance_upper_bound=spacing)
    rows, node = rows[np.isfinite(distance)], node[np.isfinite(distance)]
    guess, seen = nodes[node], at_nodes[node]
    for _ in range(MOST_STEPS):
        step = np.einsum("nij,nj->ni", inverses[node], wanted[rows] - seen) @ np.array([1, 1j])
        guess, done = guess + step, np.abs(step) < CLOSE_ENOUGH
        places[rows[done]] = guess[done]
        going = ~done & np.isfinite(step)
        if not going.any():
            break
        rows, node, guess = rows[going], node[going], guess[going]
        seen = directions(guess)
    return places


def _directions(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Gives rows of unit vectors."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def steps_on_the_sky(wcs: WCS | None, x: np.ndarray, y: np.ndarray, steps: np.ndarray | complex) -> np.ndarray:
    """Steps in pixels, as x + iy, become `offsets_to`."""
    return sky_positions(wcs, x, y).offsets_to(sky_positions(wcs, x + np.real(steps), y + np.imag(steps)))


def ellipses_on_the_sky(
    along_x: np.ndarray, along_y: np.ndarray, major: np.ndarray, minor: np.ndarray, degrees: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gives ellipses' semi-axes in arcseconds, and their angles east of north, from those in pixels.

    `along_x` and `along_y` are the `offsets_to` of a step of one pixel. Unless pixels are square on the sky, the axes
    of an ellipse in pixels do not stay its axes, but they stay conjugate radii, which fix its second moments.
    """
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    first, second = major * (cos * along_x + sin * along_y), minor * (cos * along_y - sin * along_x)
    spread, stretch = np.abs(first) ** 2 + np.abs(second) ** 2, first**2 + second**2
    long, short = (np.sqrt(np.maximum(spread + side * np.abs(stretch), 0) / 2) for side in (1, -1))
    return long, short, (90 - np.degrees(np.angle(stretch)) / 2) % 180


def pixel_matrix(wcs: WCS | None, shape: tuple[int, ...]) -> np.ndarray:
    """Gives the arcseconds east and north (by row) of a step in x and in y (by column), at the image's centre."""
    steps = steps_on_the_sky(wcs, np.full(2, shape[1] / 2), np.full(2, shape[0] / 2), np.array([1, 1j]))
    return np.array([steps.real, steps.imag])


def misalignment(first: WCS | None, second: WCS | None, shape: tuple[int, ...]) -> tuple[complex, float]:
    """Measures the greatest offset of the second WCS's pixels from the first's, in its pixels and in arcseconds."""
    y, x = (each.ravel() for each in np.meshgrid(*(np.linspace(0, side - 1, 3) for side in shape)))
    offsets, matrix = sky_positions(first, x, y).offsets_to(sky_positions(second, x, y)), pixel_matrix(first, shape)
    if np.isnan(offsets).all() or np.isnan(matrix).any():
        return 0j, 0.0
    worst = offsets[np.nanargmax(np.abs(offsets))]
    return complex(*np.linalg.solve(matrix, [worst.real, worst.imag])), abs(worst)


def _of_any_wcs(wcs: Any, x: np.ndarray, y: np.ndarray) -> Positions:
    from astropy.coordinates import SkyCoord
    from astropy.wcs.wcsapi import HighLevelWCSWrapper

    world = HighLevelWCSWrapper(wcs).pixel_to_world(np.asarray(x, float), np.asarray(y, float))
    position = next(
        each for each in (world if isinstance(world, list | tuple) else [world]) if isinstance(each, SkyCoord)
    )
    return Positions(position.icrs.ra.deg, position.icrs.dec.deg, "ICRS")


def _to_icrs(wcs: WCS, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray, str | None]:
    from astropy.coordinates import ConvertError, SkyCoord  # slow to import
    from astropy.wcs.utils import wcs_to_celestial_frame

    try:
        frame = FRAMES.get(wcs.wcs.lngtyp) or wcs_to_celestial_frame(wcs)
        dated = wcs.wcs.lngtyp == "ELON" and np.isfinite(wcs.wcs.equinox)
        equinox = {"equinox": f"{'B' if wcs.wcs.radesys.startswith('FK4') else 'J'}{wcs.wcs.equinox}"} if dated else {}
        position = SkyCoord(longitude, latitude, unit="deg", frame=frame, **equinox).icrs
    except (ValueError, TypeError, ConvertError):
        warn(
            f"The WCS's frame ({wcs.wcs.lngtyp} {wcs.wcs.radesys}) cannot be converted to ICRS, so ra and dec are NaN."
        )
        return np.full(len(longitude), np.nan), np.full(len(longitude), np.nan), None
    return position.ra.deg, position.dec.deg, "ICRS"
