"""The operations on cubes, written plainly."""

import numpy as np


def field_values(field):
    by_channel = (each[:, None, None] for each in (field.first, field.second, field.offset))
    return field.planes[field.low] * next(by_channel) + field.planes[field.high] * next(by_channel) + next(by_channel)


def standardize_cube(cube, minus, over):
    divisor = field_values(over)
    with np.errstate(all="ignore"):
        values = ((cube - field_values(minus)) / divisor).clip(-1e24, 1e24)
    return np.where(divisor > 0, np.where(np.abs(values) < 1e-20, 0, values), np.nan)


def smooth_cube(cube, windows):
    cube = np.nan_to_num(cube)
    for axis, (weights, step) in enumerate(windows):
        layers = np.moveaxis(cube, axis, 0)
        sums = np.zeros((weights.shape[1], *layers.shape[1:]), np.float32)
        for (tap, output), weight in np.ndenumerate(weights):
            if 0 <= (source := output * step + tap - len(weights) // 2) < len(layers):
                sums[output] += weight * layers[source]
        cube = np.moveaxis(sums, 0, axis)
    return cube


def cube_sums(cube, axis, block, weights, limit):
    layers = np.moveaxis(cube.clip(-limit, limit), axis, 0)
    sums = np.zeros((4, -(-len(layers) // block), *layers.shape[1:]), np.float32)
    for number, (layer, weight) in enumerate(zip(layers, np.float32(weights), strict=True)):
        known, dark, values = np.isfinite(layer), layer < 0, np.nan_to_num(layer)
        sums[:, number // block] += [weight * known, weight * values, weight * dark, weight * values * dark]
    return np.moveaxis(sums, 1, axis + 1)
