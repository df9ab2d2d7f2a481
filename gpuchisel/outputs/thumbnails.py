"""Small pictures of a frame, to be embedded in a page."""

from __future__ import annotations

import base64
import io
import math
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.sections import AnyImage, strips

SIDE = 256  # pixels, at most, of the whole frame's picture
CLOSE_UP = 96  # pixels, at full resolution: enough to show a star's shape, and some neighbours
BRIGHT_QUANTILE = 0.999  # of the binned pixels: where the close-up is, bright but seldom saturated
BLACK_SIGMAS = 100.0  # of the noise; the stretch is linear within the noise, and logarithmic from there to this


class Thumbnails(NamedTuple):
    """Each is a PNG as a data address, with the first row at the bottom."""

    whole: str
    close_up: str


def thumbnails(image: AnyImage) -> Thumbnails:
    """Draws a whole image, binned, and the pixels around one of its bright sources."""
    step = min(math.ceil(max(image.shape) / SIDE), *image.shape)
    binned = np.concatenate([_binned(strip, step) for _, strip in strips(image, step * 8)])
    ranked = np.argsort(np.nan_to_num(binned, nan=-np.inf), axis=None)
    place = np.unravel_index(ranked[int(BRIGHT_QUANTILE * (len(ranked) - 1))], binned.shape)
    top, left = (
        max(min(step * int(at) - CLOSE_UP // 2, side - CLOSE_UP), 0)
        for at, side in zip(place, image.shape, strict=True)
    )
    return Thumbnails(_as_address(binned), _as_address(image[top : top + CLOSE_UP, left : left + CLOSE_UP]))


def _binned(strip: np.ndarray, step: int) -> np.ndarray:
    height, width = (side // step for side in strip.shape)
    with np.errstate(invalid="ignore", over="ignore"):
        rows = strip[: height * step, : width * step].reshape(height, step, width * step).sum(axis=1, dtype=np.float32)
        return rows.reshape(height, width, step).sum(axis=2)


def _as_address(pixels: np.ndarray) -> str:
    from PIL import Image  # slow to import

    finite = pixels[np.isfinite(pixels)].astype(float)
    low, sky = np.quantile(finite, [0.16, 0.5]) if len(finite) else (0.0, 0.0)
    sigmas = np.where(np.isfinite(pixels), pixels - sky, -np.inf) / (sky - low or 1.0)
    darkness = np.interp(np.arcsinh(sigmas / 2), np.arcsinh([-1.5, BLACK_SIGMAS / 2]), [0, 255])
    buffer = io.BytesIO()
    Image.fromarray(255 - darkness[::-1].astype(np.uint8)).save(buffer, "png", compress_level=1)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
