"""Elliptical profiles, each worked out over the whole image in float64."""

from dataclasses import replace

import numpy as np
from scipy import ndimage


def geometry(profiles, number):
    """Each pixel's offset from the centre, the same in the round frame, and the rings' radii and values."""
    y, x = np.indices(profiles.shape)
    x0, y0, a, b, c = profiles.ellipses[number].astype(float)
    values = profiles.values[profiles.starts[number] : profiles.starts[number + 1]].astype(float)
    dx, dy = x - x0, y - y0
    return dx, dy, a * dx + b * dy, b * dx + c * dy, values


def place(profiles, radius):
    """Solves radius = spacing * t * (1 + t / 8)."""
    return 4 * (np.sqrt(1 + radius / (2 * profiles.spacing)) - 1)


def ring_light(profiles, number):
    *_, u, v, values = geometry(profiles, number)
    return np.interp(place(profiles, np.hypot(u, v)), np.arange(len(values)), values, right=0)


def patterns(profiles, number):
    """The PSF and its three changes, for a star of unit flux."""
    (dx, dy, *_), psf = geometry(profiles, number), profiles.psf

    def read(table, samples_a_pixel):
        offsets, middle = np.array([dy, dx]) * samples_a_pixel, len(table) // 2
        found = [ndimage.map_coordinates(each, offsets + middle, order=1) for each in np.moveaxis(table, -1, 0)]
        return np.abs(offsets).max(axis=0) < middle, np.array(found, float)

    in_core, core = read(np.tensordot(profiles.stars[number, 2:].astype(float), psf.core, 1), psf.samples_a_pixel)
    in_wings, wings = read(psf.wings[0], 1)
    return np.where(in_core, core, in_wings * wings)


def light(profiles, number):
    (dx, dy, *_), (flux, reach) = geometry(profiles, number), profiles.stars[number, :2]
    return ring_light(profiles, number) + flux * patterns(profiles, number)[0] * (np.hypot(dx, dy) < reach)


def compare_stars(image, model, profiles, number, radius, variance, per_star, per_count, ceiling, *shift):
    """One source's products, and its other three sums."""
    moved = replace(profiles, ellipses=profiles.ellipses + np.float32([*shift, 0, 0, 0]))
    inside, terms = np.hypot(*geometry(moved, number)[:2]) < radius, patterns(moved, number)
    others, psf = np.zeros(image.shape) if model is None else model - light(profiles, number), terms[0]
    weight = inside * (image < ceiling)
    weight = weight / (variance + per_star * psf.clip(0) + per_count * others.clip(0) + (0.015 * others) ** 2)
    terms = np.array([*terms, np.ones(image.shape), np.nan_to_num(image - others)])
    rest = weight * psf * others, inside * np.isnan(image) * psf, inside * (image >= ceiling) * psf
    return np.einsum("iyx,jyx,yx->ij", terms, terms, weight), np.sum(rest, axis=(1, 2))


def each_light(profiles):
    """With a dark layer first, so that an index is a profile's number."""
    return np.array([np.zeros(profiles.shape), *(light(profiles, number) for number in range(len(profiles)))])


def compare(image, model, profiles, number, noise, floor, radius, clip):
    """One profile's ring sums and source sums."""
    dx, dy, u, v, values = geometry(profiles, number)
    r, own, blank = np.hypot(u, v), ring_light(profiles, number), np.isnan(image)
    t = place(profiles, r)
    inside = t < len(values) - 1
    model = own if model is None else model
    others, limit = model - own, clip * (noise + np.abs(model) / 8)
    misfit = np.nan_to_num(np.clip(image - model - floor, -limit, limit))
    weight = inside * ~blank / (1 + (others / (noise + own / 2)) ** 2)
    shares = [inside * np.clip(1 - np.abs(t - ring), 0, None) for ring in range(len(values))]
    rings = [[np.sum(share * each) for share in shares] for each in (1, weight, weight * misfit)]

    window = inside * np.clip(1 - (dx**2 + dy**2) / radius**2, 0, None) ** 4
    seen = window * (own + misfit)
    slope = np.diff(values)[np.minimum(t.astype(int), len(values) - 2)]
    fall = -r * slope / (profiles.spacing * (1 + t / 4))
    p, angle = weight * fall / (noise + own / 4) ** 2, np.arctan2(v, u)
    sums = [window * ~blank, window * others, *(seen * each for each in (1, dx, dy, dx * dx, dy * dy, dx * dy))]
    sums += [window * blank, p * misfit * np.cos(2 * angle), p * misfit * np.sin(2 * angle), p * fall / 2]
    return np.array(rings), np.sum(sums, axis=(1, 2))


def covered(shape, x, y, a, b, c, radius, slices=2000):
    """The share of each pixel within an ellipse, from the lengths of its chords along thin rows."""
    dy = ((np.arange(shape[0] * slices) + 0.5) / slices - 0.5 - y).reshape(shape[0], slices, 1)
    xx, xy, yy = a * a + b * b, b * (a + c), b * b + c * c
    half = np.sqrt(np.maximum((xy * dy) ** 2 - xx * (yy * dy**2 - radius**2), 0)) / xx
    middle, columns, share = x - xy * dy / xx, np.arange(shape[1]), np.zeros(shape)
    for row in np.flatnonzero(half.any(axis=(1, 2))):
        ends = (np.clip(middle[row] + side * half[row], columns - 0.5, columns + 0.5) for side in (1, -1))
        share[row] = np.subtract(*ends).mean(axis=0)
    return share


def aperture_sums(image, model, profiles, apertures, number):
    x0, y0, a, b, c, radius, floor = apertures.rows[number].astype(float)
    if len(apertures.taper):
        y, x = np.indices(image.shape)
        r = np.hypot(a * (x - x0) + b * (y - y0), b * (x - x0) + c * (y - y0))
        weight = np.interp(r, np.linspace(0, radius, len(apertures.taper)), apertures.taper, right=0)
    else:
        weight = covered(image.shape, x0, y0, a, b, c, radius)
    own, blank = light(profiles, apertures.sources[number]), np.isnan(image)
    known, hidden = weight * ~blank, weight * blank
    residual = np.nan_to_num(image - model - floor)
    sums = known, hidden, known**2, known * residual, known * own, hidden * own, known**2 * own, known * (model - own)
    return np.sum(sums, axis=(1, 2))
