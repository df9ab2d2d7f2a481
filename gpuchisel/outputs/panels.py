"""Figures, and the panels that show images and labels."""

from __future__ import annotations

import io
import math
import sys
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel.arrays.indexing import GOLDEN_RATIO
from gpuchisel.common.errors import optional_module
from gpuchisel.products.findings import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PIXELS_A_SIDE = 1200  # of a panel: a screen shows no more
PANEL_INCHES = 5.0  # so that three across fill a notebook's width


class View:
    """A region of the image, thinned to about what a screen can show."""

    def __init__(self, findings: Findings, rows: slice = slice(None), columns: slice = slice(None)) -> None:
        (top, bottom, _), (left, right, _) = (
            s.indices(n) for s, n in zip((rows, columns), findings.shape, strict=True)
        )
        self.region, self.std = (rows, columns), findings.std_range.median
        self.step = math.ceil(max(bottom - top, right - left) / MOST_PIXELS_A_SIDE)
        self.aspect = (bottom - top) / (right - left)
        extent = left - 0.5, right - 0.5, top - 0.5, bottom - 0.5
        self.placement: dict[str, Any] = {"origin": "lower", "extent": extent, "interpolation_stage": "rgba"}

    def thinned(self, array: np.ndarray) -> np.ndarray:
        return array[tuple(slice(each.start, each.stop, self.step) for each in self.region)]

    def image(self, ax: Axes, values: np.ndarray, noise: float = 1.0, like: Axes | None = None) -> None:
        """Linear through the noise and logarithmic above it; on the scale of another panel, if one is given."""
        stretched = np.arcsinh(self.thinned(values) / (2 * noise * self.std))
        finite = stretched[np.isfinite(stretched)]
        top = max(float(np.quantile(finite, 0.999)), 2.5) if len(finite) else 2.5
        top = top if like is None else like.images[0].get_clim()[1]
        colours = sys.modules["matplotlib"].colormaps["gray_r"].with_extremes(bad="mistyrose")
        ax.imshow(stretched, cmap=colours, vmin=-0.9, vmax=top, **self.placement)

    def outline(self, ax: Axes, region: np.ndarray, colour: str, label: str | None = None) -> None:
        inside = self.thinned(region) > 0
        if min(inside.shape) > 1 and inside.any() and not inside.all():
            ax.contour(inside, [0.5], colors=colour, linewidths=1, origin="lower", extent=self.placement["extent"])
        if label:
            ax.plot([], [], color=colour, label=label)

    def labels(self, ax: Axes, labels: np.ndarray, darker: np.ndarray | None = None) -> None:
        hues = sys.modules["matplotlib"].colormaps["hsv"](np.arange(256) * GOLDEN_RATIO % 1)[:, :3]
        palette = (255 * np.concatenate([0.4 + 0.55 * hues, 0.45 * hues, [[1, 1, 1]]])).astype(np.uint8)
        labels = self.thinned(labels)
        colour = labels % 256 + (0 if darker is None else 256 * (self.thinned(darker) > 0))
        ax.imshow(palette[np.where(labels > 0, colour, 512)], **self.placement)


def new_figure(panels: int, across: int, aspect: float, inches: float = PANEL_INCHES) -> tuple[Figure, list[Axes]]:
    """Returns a figure that pyplot does not hold on to, and that a notebook shows once."""
    figures = optional_module("matplotlib.figure", "Plotting", "gpuchisel's plot extra")
    across = min(across, panels)
    down, aspect = math.ceil(panels / across), min(max(aspect, 0.4), 2.2)
    width = inches / max(aspect, 1) ** 0.6
    figure = figures.Figure((across * width + 0.8, down * width * aspect + 0.7), layout="constrained")
    figure._repr_png_ = partial(_png, figure)
    return figure, [figure.add_subplot(down, across, index + 1) for index in range(panels)]


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def share_axes(axes: list[Axes]) -> None:
    for ax in axes[1:]:
        ax.sharex(axes[0])
        ax.sharey(axes[0])
