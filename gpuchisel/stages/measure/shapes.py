"""The centres and the axes of labels, from the moments of their positive pixels."""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.arrays.records import Field, Records, Row
from gpuchisel.arrays.scalars import at_least
from gpuchisel.backends.protocol import Boxes, Moments
from gpuchisel.common.compilation import compiled, helper


class _Shapes(Records):
    x = Field()
    y = Field()
    x_err = Field()
    y_err = Field()
    semi_major = Field()
    semi_minor = Field()
    axis_ratio = Field()
    position_angle = Field()


def shapes(sums: Moments, boxes: Boxes, per_count: float) -> dict[str, np.ndarray]:
    """Gives the columns of each label's place and shape. Without a positive pixel, the centre is that of its area."""
    found = _Shapes(len(sums))
    _fill(sums.rows, boxes, float(per_count), found.rows)
    return {name: found.rows[name] for name in found.dtype.names or ()}


@compiled
def _fill(moments: np.ndarray, boxes: Boxes, per_count: float, found: np.ndarray) -> None:
    for n in range(len(found)):
        sums, shape, left, top = moments[n], found[n], boxes.left[n], boxes.top[n]
        x, y = sums.wx / sums.w, sums.wy / sums.w
        xx, yy, xy = sums.wxx / sums.w - x * x, sums.wyy / sums.w - y * y, sums.wxy / sums.w - x * y
        if sums.w > 0:
            shape.x, shape.y = left + x, top + y
        elif sums.area > 0:
            shape.x, shape.y = left + sums.x / sums.area, top + sums.y / sums.area
        else:
            shape.x, shape.y = (left + boxes.right[n]) / 2, (top + boxes.bottom[n]) / 2
        shape.x_err = _centre_error(sums, x, xx, sums.vx, sums.vxx, per_count)
        shape.y_err = _centre_error(sums, y, yy, sums.vy, sums.vyy, per_count)
        mean, split = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)
        shape.semi_major = math.sqrt(at_least(mean + split, 0.0))
        shape.semi_minor = math.sqrt(at_least(mean - split, 0.0))
        shape.axis_ratio = shape.semi_minor / shape.semi_major
        shape.position_angle = math.degrees(math.atan2(2 * xy, xx - yy)) / 2


@helper
def _centre_error(sums: Row, mean: float, spread: float, first: float, second: float, per_count: float) -> float:
    """Gives the error along one axis, from the `first` and the `second` moments of the pixels' variances."""
    variance = second - 2 * mean * first + mean * mean * sums.v + per_count * sums.w * spread
    return math.sqrt(at_least(variance, 0.0)) / sums.w
