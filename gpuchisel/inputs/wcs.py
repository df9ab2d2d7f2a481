"""A WCS from a header or from the user, together with the cards that give the same positions in an output."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from gpuchisel.arrays.types import Shape
from gpuchisel.common.errors import ChiselError, UsageError, collected_warnings
from gpuchisel.common.text import printable, read_lines, reason
from gpuchisel.inputs.celestial import misalignment, pixel_matrix, sky_positions
from gpuchisel.inputs.fitsfile import Address, find_image, open_fits, quietly
from gpuchisel.inputs.header import Cards, cards_of, with_inherited
from gpuchisel.inputs.structure import is_fits
from gpuchisel.inputs.wcs_cards import TABLES, Reading, tidied

EXACT = 5e-4  # pixels
PLATE_AGREES = 10.0  # arcseconds; a scan's own linear cards come this close


class Astrometry(NamedTuple):
    wcs: Any = None
    cards: tuple[tuple[str, Any], ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def from_header(header: Cards, axes: tuple[int, int], shape: Shape, name: str, hdus: Any = None) -> Astrometry:
    """Reads a header's WCS. `hdus` may hold its look-up tables."""
    try:
        reading = tidied(header, axes)
        if not reading.cards and not reading.plate:
            return Astrometry()
        wcs = _with_plate(reading, shape) if reading.plate else _with_distortion(reading, hdus)
    except (ValueError, KeyError, MemoryError, RuntimeError) as error:  # wcslib reports through all of these
        return Astrometry(warnings=(f"{name} has a broken WCS ({reason(error)}), so ra and dec are NaN.",))
    return Astrometry(wcs, tuple(reading.cards.items()), tuple(reading.notes), tuple(reading.warnings))


def from_user(given: Any, shape: Shape, name: str) -> Astrometry:
    """Reads an astropy-style WCS, a header, or a file that holds one."""
    if isinstance(given, str | os.PathLike):
        found = _from_file(Address.parse(given), shape)
    elif isinstance(given, fits.Header | dict):
        found = from_header(cards_of(given), (1, 2), shape, "The header given as wcs")
    else:
        found = from_object(given, shape, name)
    if found.wcs is None or not has_sky(found.wcs):
        why = found.warnings[0] if found.warnings else "It gives no sky positions."
        raise UsageError(f"wcs must be a celestial WCS of two pixel axes, a header, or a file that holds one. {why}")
    return found


def from_object(wcs: Any, shape: Shape, name: str) -> Astrometry:
    """Takes a WCS object. What FITS cannot state is approximated by polynomials."""
    from gpuchisel.inputs.wcs_fit import fitted_cards

    with quietly():
        wcs = _unwrapped(wcs)
        if not hasattr(wcs, "pixel_to_world_values") or wcs.pixel_n_dim != 2:
            return Astrometry()
        if hasattr(wcs, "all_pix2world"):
            hdus = wcs.to_fits(relax=True)
            found = from_header(cards_of(hdus[0].header), (1, 2), shape, name, hdus)
            if not wcs.has_celestial or _differ(wcs, found.wcs, shape) < EXACT:
                return found._replace(warnings=())
        if not has_sky(wcs):
            return Astrometry()
        fits_of_it = (from_header(cards, (1, 2), shape, name) for cards in fitted_cards(wcs, shape))
        best, least = Astrometry(), np.inf
        for found in fits_of_it:
            if (error := _differ(wcs, found.wcs, shape)) < EXACT:
                return found
            best, least = (found, error) if error < least else (best, least)
    outputs = f"give its positions only to {least:.2g} pixels" if best.cards else "have none"
    return Astrometry(wcs, best.cards, (), (f"FITS cannot state the WCS of {name}, so output images {outputs}.",))


def has_sky(wcs: Any) -> bool:
    kinds = getattr(wcs, "world_axis_object_classes", {}).values()
    return any("SkyCoord" in str(kind[0]) for kind in kinds) or bool(getattr(wcs, "has_celestial", False))


def pixel_area(wcs: Any, shape: Shape) -> float | None:
    """Gives a pixel's square arcseconds at the reference pixel; for a plate or a WCS with none, at the centre."""
    if wcs is None or not has_sky(wcs):
        return None
    with quietly(), collected_warnings():
        at_the_centre = abs(float(np.linalg.det(np.nan_to_num(pixel_matrix(wcs, shape)))))
        stated = abs(float(np.linalg.det(wcs.pixel_scale_matrix))) * 3600**2 if hasattr(wcs, "all_pix2world") else 0.0
    return (stated if not at_the_centre or abs(stated / at_the_centre - 1) < 0.5 else at_the_centre) or None


def lookup_tables(wcs: Any, cards: Any) -> list[Any]:
    """Returns the HDUs that those cards refer to."""
    if not any(TABLES.fullmatch(keyword) for keyword, _ in cards):
        return []
    with quietly():
        return list(wcs.to_fits(relax=True)[1:])


def _built(cards: Cards, hdus: Any = None) -> Any:
    from astropy.wcs import WCS  # slow to import, and many images have none

    with quietly():
        wcs = WCS(fits.Header(list(cards.items())), hdus)
        wcs.wcs.set()
        near_the_reference = (
            wcs.wcs.crpix + np.append(0, np.geomspace(1, 1e5, 30))[:, None]
        )  # ZPN may have a hole there
        if np.isnan(wcs.all_pix2world(near_the_reference, 1)).all() or not np.linalg.det(wcs.pixel_scale_matrix):
            raise ValueError("it gives no positions")
    return wcs


def _with_distortion(reading: Reading, hdus: Any) -> Any:
    plain = {keyword: value for keyword, value in reading.cards.items() if not TABLES.fullmatch(keyword)}
    if any(str(value).upper() == "LOOKUP" or keyword == "AXISCORR" for keyword, value in reading.cards.items()):
        try:
            if hdus is None:
                raise ValueError("they are in other HDUs")
            wcs = _built(reading.cards, hdus)
            with quietly():  # these cards number the tables as they will be written
                written = cards_of(wcs.to_fits(relax=True)[0].header)
            reading.cards = plain | {keyword: value for keyword, value in written.items() if TABLES.fullmatch(keyword)}
            if reading.cards != plain:
                return wcs
        except (ValueError, KeyError, MemoryError, RuntimeError, AttributeError) as error:
            reading.warnings.append(
                f"The WCS's look-up tables cannot be read ({reason(error)}), so positions lack that distortion."
            )
        reading.cards = plain
    return _built(reading.cards)


def _with_plate(reading: Reading, shape: Shape) -> Any:
    """Chooses between a plate solution and the header's other WCS.

    wcslib lets a plate solution override everything, even after the image was cut or resampled.
    """
    frame = {keyword: value for keyword, value in reading.cards.items() if keyword in ("RADESYS", "EQUINOX")}
    try:
        plate = _built(reading.plate | frame)
    except (ValueError, MemoryError, RuntimeError):
        if "CTYPE1" not in reading.cards:
            raise
        return _with_distortion(reading, None)
    if {"CRVAL1", "CRPIX1", "CTYPE1"} <= reading.cards.keys():
        try:
            standard = _with_distortion(reading, None)
        except (ValueError, MemoryError, RuntimeError):
            standard = plate
        # A resampled image is exact in its own cards, while a scan's are only close.
        pixels, apart = misalignment(plate, standard, shape)
        if apart > PLATE_AGREES:
            reading.notes.append(
                f"The header's plate solution is {apart:.0f} arcsec from its standard WCS, and was ignored."
            )
            return standard
        if abs(pixels) > 0.1:
            reading.notes.append(
                f"The header's plate solution was used; its standard WCS differs by {apart:.1f} arcsec."
            )
    reading.cards = reading.plate | frame
    return plate


def _unwrapped(wcs: Any) -> Any:
    """Returns a copy of the FITS WCS that a sliced NDData wraps, with the slice applied; or else the WCS itself."""
    wcs = getattr(wcs, "low_level_wcs", wcs)
    inner, slices = getattr(wcs, "_wcs", None), getattr(wcs, "_slices_array", ())
    if hasattr(inner, "all_pix2world") and len(slices) == 2 and all(isinstance(each, slice) for each in slices):
        wcs = inner.slice(tuple(slices))  # type: ignore[union-attr]
    if not hasattr(wcs, "all_pix2world"):
        return wcs
    return wcs.sub([1, 2]) if wcs.naxis > 2 else wcs.deepcopy()


def _differ(first: Any, second: Any, shape: Shape) -> float:
    """Measures by how many pixels two WCSs differ, at most."""
    y, x = np.random.default_rng(0).uniform(-0.1, 1.1, (2, 400)).clip(0, 1) * (np.array(shape)[:, None] - 1)
    with collected_warnings():
        here = sky_positions(first, x, y)
        offsets = np.abs(here.offsets_to(sky_positions(second, x, y)))[np.isfinite(here.ra)]
    worst = np.nan_to_num(offsets, nan=np.inf).max(initial=0)
    return float(worst / np.sqrt(pixel_area(first, shape) or 1))


def _from_file(address: Address, shape: Shape) -> Astrometry:
    name = printable(address.path)
    if is_fits(address.path):
        with open_fits(address.path) as hdus:
            index = find_image(hdus, name, address.hdu) if len(hdus) > 1 or address.hdu else 0
            header = with_inherited(cards_of(hdus[index].header), cards_of(hdus[0].header))
            return from_header(header, (1, 2), shape, name, hdus)
    lines = [line for line in read_lines(Path(address.path)) if line.isascii() and line.strip()]
    if sum(line.strip() == "END" for line in lines) > 1:
        raise ChiselError(f"{name} holds several headers, and wcs takes one.")
    with quietly():
        return from_header(cards_of(fits.Header.fromstring("\n".join(lines), "\n")), (1, 2), shape, name)
