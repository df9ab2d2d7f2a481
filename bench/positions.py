"""Photometry at given positions, bands on their own pixels and zero points, each against the truth. Takes a minute."""

import warnings
from functools import partial

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy import signal

import gpuchisel
from bench import shared
from bench.sources import matched, star_light
from bench.timing import medians, seconds, table

SIDE, FWHM, SEEDS = 700, 3.0, range(1000, 1004)
ONE_SIGMA = np.sum(star_light((41, 41), [(20, 20)], 1, FWHM) ** 2) ** -0.5


def lattice(rng, step=44):
    """Places on a jittered grid, in rows of (x, y)."""
    nodes = np.mgrid[30 : SIDE - 30 : step, 30 : SIDE - 30 : step].reshape(2, -1).T
    return nodes + rng.uniform(-3, 3, nodes.shape)


def header(scale=1.0, degrees=0.0, side=SIDE):
    cos, sin = 0.2 / 3600 * scale * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 30.0}
    cards |= {"CD1_1": -cos, "CD1_2": sin, "CD2_1": sin, "CD2_2": cos, "CRPIX1": side / 2, "CRPIX2": side / 2}
    return fits.Header(cards)


def pulls_beside_bright_stars(seed):
    """Stars of S/N 0 to 3 lie 7 pixels from stars of S/N 50 to 1000, which are not in the list."""
    rng = np.random.default_rng(seed)
    bright = lattice(rng)
    angles = rng.uniform(0, 2 * np.pi, len(bright))
    faint, flux = bright + 7 * np.column_stack([np.cos(angles), np.sin(angles)]), rng.uniform(0, 3, len(bright))
    light = star_light((SIDE, SIDE), [*bright, *faint], np.r_[np.geomspace(50, 1000, len(bright)), flux], FWHM)
    found = gpuchisel.measure(gpuchisel.run(ONE_SIGMA * light + rng.normal(size=light.shape)), at=faint)
    return (found["flux"] - ONE_SIGMA * flux) / found["flux_err"]


def sky_through(cards, reference, side, fwhm, stars, galaxies):
    """Draws the same sky, without noise, through any WCS. Places and `fwhm` are in the `reference`'s pixels."""
    own, first = WCS(cards), WCS(reference)
    scale = np.sqrt(np.abs(np.linalg.det(own.pixel_scale_matrix))) * 3600 / 0.2
    columns, rows = first.world_to_pixel_values(*own.pixel_to_world_values(*np.indices((side, side))[::-1]))
    discs = np.zeros((side, side))
    for x, y in galaxies:
        near = (np.abs(columns - x) < 22) & (np.abs(rows - y) < 22)
        seen = (columns[near] - x + 1j * (rows[near] - y)) * np.exp(-1j * x)
        discs[near] += 60 * scale**2 * np.exp(-np.sqrt(seen.real**2 * 0.6 + seen.imag**2 / 0.6 + 4) / 2.5)
    places = np.transpose(own.world_to_pixel_values(*first.pixel_to_world_values(*stars.T)))
    light = signal.fftconvolve(discs, star_light((61, 61), [(30, 30)], 1, fwhm / scale), "same")
    light += star_light((side, side), places[((places > 0) & (places < side - 1)).all(axis=1)], 5e3, fwhm / scale)
    return light


def observed(cards, side, fwhm, stars, galaxies, rng):
    light = sky_through(cards, header(), side, fwhm, stars, galaxies)
    return fits.PrimaryHDU(light + rng.normal(0, 0.5, light.shape), cards)


def colours_on_other_pixels(seed):
    """One band has 1.5 times the pixel scale and 1.4 times the seeing, and is turned by 25 degrees. Colours are 0."""
    rng = np.random.default_rng(seed)
    places = lattice(rng)
    kinds = places[::2], places[1::2]
    bands = {"g": observed(header(1.5, 25, 480), 480, 1.4 * FWHM, *kinds, rng)}
    bands["r"] = observed(header(), SIDE, FWHM, *kinds, rng)
    found = gpuchisel.measure(gpuchisel.run(bands["r"]), bands, table="sources", zeropoint=30)
    return [np.nanmedian(matched(found, each)[0]["color_g_r"]) for each in kinds]


def zero_point_error(seed):
    """A tenth of the known stars are wrong by a magnitude."""
    rng = np.random.default_rng(seed)
    places = lattice(rng)
    flux = rng.permutation(np.geomspace(100, 2e4, len(places)))
    known = Table({"x": places[:, 0], "y": places[:, 1], "mag": rng.normal(27 - 2.5 * np.log10(flux), 0.03)})
    known["mag"][::10] -= 1
    image = star_light((SIDE, SIDE), places, flux, FWHM) + rng.normal(size=(SIDE, SIDE))
    return gpuchisel.run(image, reference=known).sources.meta["ZEROPNT"] - 27


def changed_on_itself(name, seed):
    """The share of the primary rows whose flux changes by over 0.1 mag when their own image is taken as a band."""
    image = shared.survey_scene(name, seed).image
    result = gpuchisel.run(image, gain=1)
    ratios = gpuchisel.measure(result, image, table="sources", gain=1)["flux"] / result.sources["flux"]
    return np.mean(~((ratios > 10**-0.04) & (ratios < 10**0.04))[result.sources["primary"]])


def time_of_many_positions():
    image = shared.field()
    places, result = np.random.default_rng(0).uniform(0, image.shape[::-1], (100_000, 2)), gpuchisel.run(image)
    gpuchisel.measure(result, at=places[:9])
    sources = np.median([seconds(partial(getattr, gpuchisel.run(image), "sources")) for _ in range(5)])
    return medians({"at": lambda: gpuchisel.measure(result, at=places)}, 5)["at"] / sources


def main():
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    pulls, colours = np.concatenate([*map(pulls_beside_bright_stars, SEEDS)]), [*map(colours_on_other_pixels, SEEDS)]
    rows = {
        "Pull beside bright stars: mean, width": [pulls.mean(), pulls.std()],
        "Worst median colour on other pixels: stars, galaxies": np.abs(colours).max(axis=0),
        "Worst error of the zero point": [np.abs([*map(zero_point_error, SEEDS)]).max()],
        "Rows that change on their own image: `deep`, `cluster`": [
            changed_on_itself(name, SEEDS[0]) for name in ("deep", "cluster")
        ],
        "Time of 100,000 positions, over that of `sources`": [time_of_many_positions()],
    }
    table(("Figure", "Value"), ((name, ", ".join(f"{each:.3f}" for each in values)) for name, values in rows.items()))


if __name__ == "__main__":
    main()
