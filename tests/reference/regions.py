import heapq

import numpy as np
from scipy import ndimage

from gpuchisel.backends.protocol import CLIMB_COST
from tests.reference.pixels import structure

AROUND = structure(8)


def neighbours(y, x, shape, connectivity):
    for dy, dx in np.argwhere(structure(connectivity)) - 1:
        if (dy or dx) and 0 <= y + dy < shape[0] and 0 <= x + dx < shape[1]:
            yield y + dy, x + dx


def select_touching(labels, mask, least_area):
    out = np.zeros(labels.shape, bool)
    for own in (labels == number for number in range(1, labels.max() + 1)):
        if (own & mask).any() or own.sum() >= (least_area or np.inf):
            out |= own
    return out


def flood(image, within, keep_peaks_near_rivers):
    """The paper's sorted sweep, a plateau at a time."""
    labels, peaks, done = np.zeros(image.shape, int), [], ~within
    for index in np.argsort(-np.where(within, image, 0), axis=None, kind="stable"):
        first = np.unravel_index(index, image.shape)
        if done[first]:
            continue
        plateau, touched = [first], set()
        done[first] = True
        for pixel in plateau:
            for other in neighbours(*pixel, image.shape, 8):
                touched.add(labels[other])
                if not done[other] and image[other] == image[first]:
                    done[other] = True
                    plateau.append(other)
        touched.discard(0)
        if not touched:
            peaks.append(first)
            touched = {len(peaks)}
        labels[tuple(np.transpose(plateau))] = touched.pop() if len(touched) == 1 else 0
    clear = [p for p in peaks if all(labels[other] == labels[p] for other in neighbours(*p, image.shape, 8))]
    table = np.zeros(len(peaks) + 1, int)
    for number, peak in enumerate(sorted(peaks if keep_peaks_near_rivers else clear), 1):
        table[labels[peak]] = number
    return table[labels]


def summits(image, floors, within):
    out = np.zeros(image.shape, bool)
    for pixel in map(tuple, np.argwhere(within & (floors > 0))):
        regions, _ = ndimage.label(within & (image >= floors[pixel]), AROUND)
        top = regions == regions[pixel]
        if np.unravel_index(np.argmax(np.where(top & (floors > 0), floors, 0)), image.shape) == pixel:
            out |= top
    return out


def grow(seeds, into, image, connectivity):
    out = np.zeros_like(seeds)
    queue = sorted((0, seeds[y, x], y, x) for y, x in np.argwhere(seeds))
    while queue:
        cost, label, y, x = heapq.heappop(queue)
        if not out[y, x]:
            out[y, x] = label
            for other in neighbours(y, x, image.shape, connectivity):
                if into[other] and not seeds[other] and not out[other]:
                    heapq.heappush(queue, (cost + (CLIMB_COST if image[other] > image[y, x] else 1), label, *other))
    return out
