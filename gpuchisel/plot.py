"""Pictures of results. Reach these through a result's `plot` methods."""

from __future__ import annotations

import io
import math
import sys
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel import summary
from gpuchisel.errors import ChiselError, optional_module

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gpuchisel.mirror import Mode
    from gpuchisel.results import Detection, Segmentation

MOST_PIXELS_A_SIDE = 1200
PANEL_INCHES = 5.0
GOLDEN_RATIO = (5**0.5 - 1) / 2
MARGIN = 10


def overview(result: Detection) -> Figure:
    maps, view = result._maps, _View(result)
    panels = ["subtracted", "detections", "objects", "sky"]
    titles = {
        "subtracted": "Image less the sky",
        "detections": "Detections",
        "objects": "Objects, with clumps darker",
        "sky": "Sky",
    }
    shown = [name for name in panels if name in maps]
    figure, axes = _figure(len(shown), 4 if view.aspect > 1.4 else 2, view.aspect)
    for name, ax in zip(shown, axes, strict=False):
        ax.set_title(titles[name])
        if name == "subtracted":
            view.image(ax, maps.on_host(name))
        elif name == "sky":
            sky = ax.imshow(view.thinned(maps.on_host(name)), cmap="viridis", **view.placement)
            figure.colorbar(sky, cax=ax.inset_axes((1.02, 0, 0.04, 1)), format="%.6g")
        else:
            view.labels(ax, maps.on_host(name), maps.on_host("clumps") if name == "objects" else None)
    _share(axes)
    figure.suptitle(summary.named(result, summary.counts(result)), parse_math=False)
    return figure


def one_object(result: Segmentation, number: int) -> Figure:
    maps = result._maps
    objects = maps.on_host("objects")
    rows, columns = (np.flatnonzero((objects == number).any(axis)) for axis in (1, 0))
    if number == 0 or not len(rows):
        raise ChiselError(f"There is no object {number}; the highest id is {objects.max()}.")
    view = _View(result, *(slice(max(each[0] - MARGIN, 0), each[-1] + MARGIN + 1) for each in (rows, columns)))
    figure, (left, right) = _figure(2, 2, view.aspect)
    view.image(left, maps.on_host("subtracted"))
    inside = view.thinned(objects) == number
    if min(inside.shape) > 1 and inside.any() and not inside.all():
        left.contour(inside, [0.5], colors="tab:red", linewidths=1, origin="lower", extent=view.placement["extent"])
    view.labels(right, objects, maps.on_host("clumps"))
    left.set_title(f"Object {number}")
    right.set_title("Objects, with clumps darker")
    _share([left, right])
    return figure


def steps(result: Detection) -> Figure:
    if not result.steps:
        raise ChiselError("This result kept no steps; make it with keep_steps=True.")
    view = _View(result)
    histograms = [("Noise pseudo-detections", result.sn_sample, result.sn_threshold)]
    if hasattr(result, "clump_sn_sample"):
        histograms.append(("Noise clumps", result.clump_sn_sample, getattr(result, "clump_sn_threshold", math.nan)))
    figure, axes = _figure(len(result.steps) + len(histograms), 5 if view.aspect > 1.4 else 4, view.aspect, inches=3.6)
    for (name, array), ax in zip(result.steps.items(), axes, strict=False):
        ax.set_title(name.replace("_", " ").capitalize())
        if array.dtype == bool:
            ax.imshow(view.thinned(array), cmap="gray_r", vmin=0, vmax=1, **view.placement)
        elif array.dtype.kind == "f":
            view.image(ax, array - np.float32(result._facts.sky_level), noise=0.35)
        else:
            view.labels(ax, array)
    _share(axes[: len(result.steps)])
    for (title, sample, threshold), ax in zip(histograms, axes[len(result.steps) :], strict=True):
        ax.hist(sample, bins=40, color="0.6")
        ax.axvline(threshold, color="tab:red", linestyle="--", label=f"threshold {threshold:.3g}")
        ax.set(title=title, xlabel="S/N")
        ax.legend()
    return figure


def mirror(ordered: np.ndarray, found: Mode) -> Figure:
    below = ordered[: round(found.quantile * (len(ordered) - 1)) + 1]
    mirrored = np.concatenate([below, 2 * found.value - below[-2::-1]])
    reach = (found.value - below[len(below) // 200]) or 1.0
    edges = np.linspace(found.value - 1.2 * reach, found.value + 2 * reach, 65)
    figure, (histogram, cumulative) = _figure(2, 2, 0.7)
    for values, label, colour in (ordered, "values", "tab:blue"), (mirrored, "mirrored", "tab:orange"):
        counts = np.searchsorted(values, edges)
        histogram.stairs(np.diff(counts), edges, label=label, color=colour)
        cumulative.plot(edges, counts, color=colour)
    for ax, title in (histogram, "Histogram"), (cumulative, "Cumulative count"):
        ax.axvline(found.value, color="k", linestyle="--", linewidth=1)
        ax.set(title=title, xlabel="Value")
    histogram.legend()
    figure.suptitle(f"Mode {found.value:.6g}, at quantile {found.quantile:.3f}; symmetricity {found.symmetricity:.2f}")
    return figure


class _View:
    """A part of the image, thinned to about what a screen can show."""

    def __init__(self, result: Detection, rows: slice = slice(None), columns: slice = slice(None)) -> None:
        (top, bottom, _), (left, right, _) = (
            s.indices(n) for s, n in zip((rows, columns), result._facts.shape, strict=True)
        )
        self.part, self.std = (rows, columns), result._facts.std_range.median
        self.step = math.ceil(max(bottom - top, right - left) / MOST_PIXELS_A_SIDE)
        self.aspect = (bottom - top) / (right - left)
        extent = left - 0.5, right - 0.5, top - 0.5, bottom - 0.5
        self.placement: dict[str, Any] = {"origin": "lower", "extent": extent, "interpolation_stage": "rgba"}

    def thinned(self, array: np.ndarray) -> np.ndarray:
        return array[self.part][:: self.step, :: self.step]

    def image(self, ax: Axes, values: np.ndarray, noise: float = 1.0) -> None:
        """Linear through the noise and logarithmic above it."""
        stretched = np.arcsinh(self.thinned(values) / (2 * noise * self.std))
        finite = stretched[np.isfinite(stretched)]
        top = max(float(np.quantile(finite, 0.999)), 2.5) if len(finite) else 2.5
        colours = sys.modules["matplotlib"].colormaps["gray_r"].with_extremes(bad="mistyrose")
        ax.imshow(stretched, cmap=colours, vmin=-0.9, vmax=top, **self.placement)

    def labels(self, ax: Axes, labels: np.ndarray, darker: np.ndarray | None = None) -> None:
        hues = sys.modules["matplotlib"].colormaps["hsv"](np.arange(256) * GOLDEN_RATIO % 1)[:, :3]
        palette = (255 * np.concatenate([0.4 + 0.55 * hues, 0.45 * hues, [[1, 1, 1]]])).astype(np.uint8)
        labels = self.thinned(labels)
        colour = labels % 256 + (0 if darker is None else 256 * (self.thinned(darker) > 0))
        ax.imshow(palette[np.where(labels > 0, colour, 512)], **self.placement)


def _figure(panels: int, across: int, aspect: float, inches: float = PANEL_INCHES) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot does not hold on to, and that a notebook shows once."""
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


def _share(axes: list[Axes]) -> None:
    for ax in axes[1:]:
        ax.sharex(axes[0])
        ax.sharey(axes[0])
