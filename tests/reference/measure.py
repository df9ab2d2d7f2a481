from collections import defaultdict

import numpy as np
from scipy import ndimage

from gpuchisel.backends.protocol import ANNULI
from tests.reference.regions import AROUND, neighbours


def statistic(values, name):
    if name == "totals":
        return np.nansum(values, dtype=float), np.count_nonzero(~np.isnan(values))
    values = values[~np.isnan(values)].astype(float)
    return getattr(values, name)() if len(values) else np.nan


def rim(labels, number):
    return ndimage.binary_dilation(labels == number, AROUND) & (labels == 0)


def box(inside):
    y, x = np.nonzero(inside)
    return (y.min(), y.max(), x.min(), x.max(), x[0]) if len(y) else (-1,) * 5


def borders(labels, image):
    values = defaultdict(list)
    for y, x in np.argwhere(labels):
        mean = statistic(image[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2], "mean")
        for other in {labels[pixel] for pixel in neighbours(y, x, labels.shape, 4)}:
            if 0 < other < labels[y, x] and not np.isnan(mean):
                values[other, labels[y, x]].append(mean)
    return np.array([(*pair, len(v), np.mean(v)) for pair, v in sorted(values.items())]).reshape(-1, 4).T


def moments(inside, image, std):
    top, _, left, _, _ = box(inside)
    inside = inside & ~np.isnan(image)
    y, x = np.nonzero(inside)
    y, x, flux, variance = y - top, x - left, image[inside].astype(float), std[inside].astype(float) ** 2
    w, v = flux * (flux > 0), variance * (flux > 0)
    terms = np.ones(len(x)), flux, variance, x, y, w, w * x, w * y, w * x * x, w * y * y, w * x * y
    return [term.sum() for term in (*terms, v, v * x, v * y, v * x * x, v * y * y)]


def annuli(inside, image, circle):
    y, x = np.nonzero(inside & ~np.isnan(image))
    place = (ANNULI - 1) * np.sqrt(np.minimum(np.hypot(x - circle[0], y - circle[1]) / circle[2], 1))
    return [np.sum(image[y, x] * np.maximum(1 - np.abs(place - ring), 0)) for ring in range(ANNULI)]


def shifted_sum(inside, image, shift):
    y, x = np.nonzero(inside)
    return image[y + shift[0], x + shift[1]].sum(dtype=float)
