import numpy as np
from scipy import ndimage


def structure(connectivity):
    return ndimage.generate_binary_structure(2, 1 if connectivity == 4 else 2)


def render(tile_map):
    values, rows, columns = tile_map.values, tile_map.rows, tile_map.columns
    wide = values[:, columns.low] + columns.share * (values[:, columns.high] - values[:, columns.low])
    return wide[rows.low] + rows.share[:, None] * (wide[rows.high] - wide[rows.low])


def convolve(image, weights, boxes, keep_noise):
    out = np.empty(image.shape)
    for top, bottom, left, right in boxes:
        part = image[top:bottom, left:right].astype(float)
        present = ~np.isnan(part)
        total = ndimage.convolve(np.nan_to_num(part), weights, mode="constant")
        weight = ndimage.convolve(present.astype(float), weights, mode="constant")
        known = present if keep_noise else present | (weight > 0.05)
        divisor = np.where(known, weight, np.nan)
        out[top:bottom, left:right] = total / (np.sqrt(divisor) if keep_noise else divisor)
    return out


def shrink(image, keep, factor, keep_noise):
    out = np.full([-(-side // factor) for side in image.shape], np.nan)
    for i, j in np.ndindex(out.shape):
        square = np.s_[i * factor : (i + 1) * factor, j * factor : (j + 1) * factor]
        values = image[square][keep[square] & ~np.isnan(image[square])]
        if len(values):
            out[i, j] = values.sum(dtype=float) / len(values) ** (0.5 if keep_noise else 1)
    return out


def flat(image, within, tolerance):
    padded = np.pad(image, 1, mode="edge")
    height, width = image.shape
    near = [np.abs(padded[y : y + height, x : x + width] - image) <= tolerance for y, x in np.ndindex(3, 3)]
    return within & np.all(near, axis=0)


def erode(mask, times, connectivity):
    return ndimage.binary_erosion(mask, structure(connectivity), times, border_value=1) if times else mask


def dilate(mask, times, connectivity):
    return ndimage.binary_dilation(mask, structure(connectivity), times) if times else mask
