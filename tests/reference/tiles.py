import numpy as np

from gpuchisel.backends.protocol import OVERSHOT


def sort_tiles(image, keep, grid, step):
    squares = (np.s_[top:bottom:step, left:right:step] for top, bottom, left, right in grid.boxes)
    return [np.sort(image[square][keep[square]]) for square in squares]


def quantile(tile, fraction):
    return tile[int(fraction * (len(tile) - 1) + 0.5)] if len(tile) else np.nan


def mean_quantile(tile):
    if len(tile) < 2:
        return np.nan
    mean = tile.mean(dtype=float)
    nearest = tile[np.argmin(np.abs(tile - mean))]
    rank = np.flatnonzero(tile == nearest)[-1 if nearest <= mean else 0]
    return rank / (len(tile) - 1)


def mirror(tile, m, tolerance, probes):
    """The distance and the symmetricity."""
    if m <= 0:
        return 0, 0.0
    stride = -(-m // probes)
    steps = np.arange(stride, m + 1, stride)
    strays = np.array([np.sum(tile <= tile[m] + (tile[m] - tile[m - i])) - (m + i + 1) for i in steps])
    limit = tolerance * np.sqrt(m)
    departure = next((i for i, stray in zip(steps, strays, strict=True) if abs(stray) > limit), steps[-1])
    width = tile[m] - tile[m // 50]
    distance = OVERSHOT if strays.min() < -limit else np.abs(strays).max()
    return distance, (tile[m] - tile[m - departure]) / width if width > 0 else 0.0


def clipped(tile, multiple, tolerance):
    """The mean, the deviation and the median."""
    values, kept, rounds = tile.astype(float), (np.nan,) * 3, 0
    while len(values):
        median, std = np.median(values), values.std()
        if rounds and tolerance < 1 and (std == 0 or (kept[1] - std) / std < tolerance):
            break
        kept = values.mean(), std, median
        if rounds == tolerance:
            break
        values = values[(values > median - multiple * std) & (values <= median + multiple * std)]
        rounds += 1
    return kept
