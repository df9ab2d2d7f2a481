"""What each column of each table holds: its type, its unit and its meaning."""

from __future__ import annotations

from typing import Any

from astropy import units

Descriptions = dict[str, tuple[str, Any, str]]

INPUT = "the input's unit"

COLUMNS: Descriptions = {
    "id": ("i4", None, "Label in the map"),
    "x": ("f8", units.pix, "Centroid column, from 0"),
    "y": ("f8", units.pix, "Centroid row, from 0"),
    "x_image": ("f8", units.pix, "Centroid column, from 1"),
    "y_image": ("f8", units.pix, "Centroid row, from 1"),
    "ra": ("f8", units.deg, "Right ascension of the centroid; NaN without a WCS"),
    "dec": ("f8", units.deg, "Declination of the centroid; NaN without a WCS"),
    "area": ("i4", units.pix, "Number of pixels that are not blank"),
    "flux": ("f8", INPUT, "Sum of the sky-subtracted pixels"),
    "flux_err": ("f8", INPUT, "Error of the flux, for uncorrelated noise"),
    "sn": ("f4", None, "Flux over its error"),
    "mag": ("f8", units.mag, "Magnitude of the flux"),
    "mag_err": ("f4", units.mag, "Error of the magnitude"),
    "object_id": ("i4", None, "Id of the object that holds the clump"),
    "id_in_object": ("i4", None, "Number of the clump within its object"),
    "detection_id": ("i4", None, "Label of the detection that holds the object"),
    "n_clumps": ("i4", None, "Number of clumps in the object"),
    "x_err": ("f4", units.pix, "Error of x"),
    "y_err": ("f4", units.pix, "Error of y"),
    "peak": ("f4", INPUT, "Highest sky-subtracted pixel"),
    "xmin": ("i4", units.pix, "First column, from 0"),
    "xmax": ("i4", units.pix, "Last column, from 0"),
    "ymin": ("i4", units.pix, "First row, from 0"),
    "ymax": ("i4", units.pix, "Last row, from 0"),
    "semi_major": ("f4", units.pix, "RMS extent along the major axis"),
    "semi_minor": ("f4", units.pix, "RMS extent along the minor axis"),
    "axis_ratio": ("f4", None, "Minor over major axis"),
    "position_angle": ("f4", units.deg, "Angle of the major axis, from x towards y"),
    "half_light_radius": ("f4", units.pix, "Radius about the centroid that holds half the flux"),
    "surface_brightness": ("f4", units.mag / units.arcsec**2, "Mean surface brightness"),
    "sky": ("f8", INPUT, "Mean sky under the label"),
    "sky_std": ("f4", INPUT, "RMS of the sky's deviation under the label"),
    "sky_err": ("f4", INPUT, "Mean uncertainty of the sky under the label"),
    "river_level": ("f4", INPUT, "Mean of the sky-subtracted pixels around the clump"),
    "flux_above_river": ("f8", INPUT, "Flux less area times the river level"),
    "flux_err_empirical": ("f8", INPUT, "Scatter of the flux over placements on blank sky"),
    "upper_limit": ("f8", INPUT, "upnsigma times the empirical error"),
    "upper_limit_mag": ("f4", units.mag, "Magnitude of the upper limit"),
    "flags": ("i2", None, "1 edge, 2 blanks, 4 shared detection, 8 flux not positive, 256 saturated, 1024 seam"),
    "position_angle_sky": ("f4", units.deg, "Angle of the major axis, east of north; NaN without a WCS"),
    "semi_major_sky": ("f4", units.arcsec, "The major semi-axis, as it lies on the sky; NaN without a WCS"),
    "semi_minor_sky": ("f4", units.arcsec, "The minor semi-axis, likewise"),
}


def _in_aperture(name: str, where: str, flagged: bool = True) -> Descriptions:
    columns: Descriptions = {
        f"flux_{name}": ("f4", INPUT, f"Flux {where}, without its neighbours' light"),
        f"flux_{name}_err": ("f4", INPUT, f"Error of flux_{name}"),
        f"mag_{name}": ("f4", units.mag, f"Magnitude of flux_{name}"),
    }
    flags = {f"flags_{name}": ("i2", None, "1 edge, 2 blanks, 4 blended, 8 not positive")}
    return columns | flags if flagged else columns


_IN_EVERY_TABLE = "id x y x_image y_image ra dec area flux flux_err sn mag mag_err"
SOURCE_COLUMNS = {name: COLUMNS[name] for name in _IN_EVERY_TABLE.split()} | {
    "id": ("i4", None, "Label in source_map"),
    "x": ("f8", units.pix, "Windowed centre's column, from 0"),
    "y": ("f8", units.pix, "Windowed centre's row, from 0"),
    "area": ("i4", units.pix, "Number of pixels in the aperture"),
    "flux": ("f8", INPUT, "Total flux, with its parts and without its neighbours' light"),
    "flux_err": ("f8", INPUT, "Error of the flux, with correlated noise and the sky's error"),
    "primary": ("?", None, "Whether to count and cross-match it: it is not a part, a cosmic ray or a trail"),
    "parent_id": ("i4", None, "Id of the source that it stands on, or 0"),
    "detection_id": ("i4", None, "Label in detections at its centre, or 0"),
    "object_id": ("i4", None, "Label in objects at its centre, or 0"),
    "peak_sn": ("f4", None, "Significance under its best matched filter"),
    **{name: COLUMNS[name] for name in ("x_err", "y_err")},
    "half_light_radius": ("f4", units.pix, "Of the circle as large as the ellipse that holds half its light"),
    "semi_major": ("f4", units.pix, "Major semi-axis of that ellipse"),
    "semi_minor": ("f4", units.pix, "Minor semi-axis of that ellipse"),
    **{name: COLUMNS[name] for name in ("axis_ratio", "position_angle", "position_angle_sky")},
    "aperture_radius": ("f4", units.pix, "Of the circle as large as the elliptical aperture"),
    "blend_fraction": ("f4", None, "Neighbours' share of the light in its aperture"),
    "background": ("f4", INPUT, "Level around it that no source explains, which was subtracted"),
    "flags": (
        "i2",
        None,
        "1 edge, 2 blanks, 4 blended, 8 not positive, 16 part, 32 blank core, 64 cut short, 128 unsettled,"
        " 256 saturated, 512 sharper than the PSF, 1024 seam, 2048 trail, 4096 no data",
    ),
    "star_score": ("f4", None, "From 0 for a galaxy to 1 for a star; NaN if the data cannot tell"),
    "fwhm": ("f4", units.pix, "Full width of its profile at half maximum"),
    **{f"radius_{n}": ("f4", units.pix, f"Radius that holds {n}% of flux") for n in (20, 50, 80, 90)},
    "kron_radius": ("f4", units.pix, "Mean radius of its light"),
    "petro_radius": ("f4", units.pix, "Where its surface brightness is 0.2 of the mean within"),
    **_in_aperture("psf", "of the PSF that fits best", flagged=False),
    **_in_aperture("kron", "within 2.5 Kron radii"),
    **_in_aperture("petro", "within 2 Petrosian radii"),
    **{name: COLUMNS[name] for name in ("semi_major_sky", "semi_minor_sky")},
    "err_major": ("f4", units.pix, "Major semi-axis of the centre's error ellipse, at one sigma"),
    "err_minor": ("f4", units.pix, "Its minor semi-axis"),
    "err_angle": ("f4", units.deg, "Angle of its major axis, from x towards y"),
    "err_major_sky": ("f4", units.arcsec, "Major semi-axis of that ellipse on the sky; NaN without a WCS"),
    "err_minor_sky": ("f4", units.arcsec, "Its minor semi-axis"),
    "err_angle_sky": ("f4", units.deg, "Angle of its major axis, east of north"),
    "flux_matched": ("f8", INPUT, "Flux under a weight that is matched between the bands"),
    "flux_matched_err": ("f8", INPUT, "Error of flux_matched"),
    "upper_limit": ("f8", INPUT, "upnsigma times flux_err"),
    "upper_limit_mag": COLUMNS["upper_limit_mag"],
}

POSITION_COLUMNS: Descriptions = {
    "x": ("f8", units.pix, "The position's column, from 0; NaN if it is far off the image"),
    "y": ("f8", units.pix, "The position's row, from 0"),
    "x_image": ("f8", units.pix, "Its column, from 1"),
    "y_image": ("f8", units.pix, "Its row, from 1"),
    "ra": ("f8", units.deg, "Its right ascension; NaN without a WCS"),
    "dec": ("f8", units.deg, "Its declination; NaN without a WCS"),
    "flux": ("f8", INPUT, "Signed flux of the PSF at the position, without its neighbours' light"),
    "flux_err": ("f8", INPUT, "Error of the flux, with correlated noise and the neighbours' share"),
    **{name: COLUMNS[name] for name in ("sn", "mag", "mag_err")},
    **{name: SOURCE_COLUMNS[name] for name in ("upper_limit", "upper_limit_mag")},
    "flags": (
        "i2",
        None,
        "1 edge, 2 blanks, 4 blended, 8 not positive, 32 blank core, 256 saturated, 4096 no data, 8192 off centre",
    ),
    "source_id": ("i4", None, "Id of the source at the position, or 0"),
    "separation": ("f4", units.pix, "From the position to that source's centre"),
    "blend_fraction": ("f4", None, "Neighbours' share of the light under the PSF"),
    "flux_psf": ("f8", INPUT, "The flux again, under the name that it has among the sources"),
    "flux_psf_err": ("f8", INPUT, "Error of flux_psf"),
}

PROFILE_COLUMNS: Descriptions = {
    "radius": ("f8", units.pix, "The ring's mean radius, as that of the circle as large as the ellipse"),
    "radius_arcsec": ("f8", units.arcsec, "The same; NaN without a WCS"),
    "semi_major": ("f8", units.pix, "The same, along the major axis"),
    "outer_radius": ("f8", units.pix, "Where the ring ends"),
    "area": ("f8", units.pix, "Pixels in the ring that are not blank"),
    "intensity": ("f8", INPUT, "Their mean, without the neighbours' light"),
    "intensity_err": ("f8", INPUT, "Its error, with sky_err"),
    "sky_err": ("f8", INPUT, "The sky's uncertainty, which all rings share"),
    "model": ("f8", INPUT, "The mean of the source's model"),
    "surface_brightness": COLUMNS["surface_brightness"],
    "surface_brightness_err": ("f4", units.mag, "Its error"),
    "flux": ("f8", INPUT, "Flux within outer_radius"),
}


def source_columns(apertures: tuple[float | str, ...]) -> Descriptions:
    return SOURCE_COLUMNS | _in_circles(apertures)


def position_columns(apertures: tuple[float | str, ...]) -> Descriptions:
    return POSITION_COLUMNS | _in_circles(apertures)


def _in_circles(apertures: tuple[float | str, ...]) -> Descriptions:
    columns: Descriptions = {}
    for number, radius in enumerate(apertures, 1):
        where = radius.replace("arcsec", " arcsec") if isinstance(radius, str) else f"{radius:g} pixels"
        columns |= _in_aperture(f"aper_{number}", f"within {where}")
    return columns


def depends_on_the_band(name: str) -> bool:
    stems = "flux", "mag", "sn", "flags", "star_score", "background", "upper_limit", "sky", "surface", "river"
    return name in ("peak", "separation") or name.startswith(stems)
