"""Pictures of results. Reach these through a result's `plot` methods."""

from __future__ import annotations

import io
import math
import sys
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel.common.errors import ChiselError, optional_module
from gpuchisel.outputs import summary
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import source_maps

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_PIXELS_A_SIDE = 1200
PANEL_INCHES = 5.0
GOLDEN_RATIO = (5**0.5 - 1) / 2
MARGIN = 10


def overview(findings: Findings) -> Figure:
    maps, view, has_sources = findings.maps, _View(findings), "sources" in findings.tables
    titles = {
        "subtracted": "Sources" if has_sources else "Image less the sky",
        "model": "Model",
        "residual": "Residual",
        "detections": "Detections",
        "objects": "Objects, with clumps darker",
        "sky": "Sky",
    }
    drawn = {"model": has_sources, "residual": has_sources and "subtracted" in maps}
    shown = [name for name in titles if drawn.get(name, name in maps)]
    figure, axes = _figure(len(shown), 3 if len(shown) > 4 else 4 if view.aspect > 1.4 else 2, view.aspect)
    model = source_maps(findings).on_host("model") if has_sources else np.zeros(0)
    for name, ax in zip(shown, axes, strict=True):
        ax.set_title(titles[name])
        if name in ("subtracted", "model", "residual"):
            image = model if name == "model" else maps.on_host("subtracted")
            view.image(ax, image - model if name == "residual" else image)
        elif name == "sky":
            sky = ax.imshow(view.thinned(maps.on_host(name)), cmap="viridis", **view.placement)
            figure.colorbar(sky, cax=ax.inset_axes((1.02, 0, 0.04, 1)), format="%.6g")
        else:
            view.labels(ax, maps.on_host(name), maps.on_host("clumps") if name == "objects" else None)
        if findings.counts.get("diffuse") and name in ("subtracted", "detections"):
            view.outline(ax, maps.on_host("diffuse") > 0, "tab:orange", "diffuse light")
    if has_sources:
        _mark_sources(axes[0], findings.tables["sources"])
    _share(axes)
    figure.suptitle(summary.named(findings, summary.counts(findings)), parse_math=False)
    return figure


def _mark_sources(ax: Axes, sources: Table) -> None:
    """An ellipse of twice the half-light one: green for a primary source, and blue for a part."""
    from matplotlib.collections import EllipseCollection

    long, short = (4 * np.nan_to_num(sources[name]) for name in ("semi_major", "semi_minor"))
    style: dict[str, Any] = {
        "facecolors": "none",
        "edgecolors": np.where(sources["primary"], "tab:green", "tab:blue"),
        "linewidths": 0.6,
    }
    places: dict[str, Any] = {
        "offsets": np.column_stack([sources["x"], sources["y"]]),
        "offset_transform": ax.transData,
    }
    ax.add_collection(
        EllipseCollection(long, short, sources["position_angle"], units="xy", **places, **style), autolim=False
    )


def one_object(findings: Findings, number: int) -> Figure:
    maps = findings.maps
    objects = maps.on_host("objects")
    rows, columns = (np.flatnonzero((objects == number).any(axis)) for axis in (1, 0))
    if number == 0 or not len(rows):
        raise ChiselError(f"There is no object {number}; the highest id is {objects.max()}.")
    view = _View(findings, *(slice(max(each[0] - MARGIN, 0), each[-1] + MARGIN + 1) for each in (rows, columns)))
    figure, (left, right) = _figure(2, 2, view.aspect)
    view.image(left, maps.on_host("subtracted"))
    view.outline(left, objects == number, "tab:red")
    view.labels(right, objects, maps.on_host("clumps"))
    left.set_title(f"Object {number}")
    right.set_title("Objects, with clumps darker")
    _share([left, right])
    return figure


def steps(findings: Findings) -> Figure:
    if not findings.steps:
        raise ChiselError("This result kept no steps; make it with keep_steps=True.")
    view = _View(findings)
    histograms = [("Noise pseudo-detections", findings.sn_sample, findings.sn_threshold)]
    if findings.last_step != "detect":
        histograms.append(("Noise clumps", findings.clump_sn_sample, findings.clump_sn_threshold))
    figure, axes = _figure(
        len(findings.steps) + len(histograms), 5 if view.aspect > 1.4 else 4, view.aspect, inches=3.6
    )
    for (name, array), ax in zip(findings.steps.items(), axes, strict=False):
        ax.set_title(name.replace("_", " ").capitalize())
        if array.dtype == bool:
            ax.imshow(view.thinned(array), cmap="gray_r", vmin=0, vmax=1, **view.placement)
        elif array.dtype.kind == "f":
            view.image(ax, array - np.float32(findings.sky_level), noise=0.35)
        else:
            view.labels(ax, array)
    _share(axes[: len(findings.steps)])
    for (title, sample, threshold), ax in zip(histograms, axes[len(findings.steps) :], strict=True):
        ax.hist(sample, bins=40, color="0.6")
        ax.axvline(threshold, color="tab:red", linestyle="--", label=f"threshold {threshold:.3g}")
        ax.set(title=title, xlabel="S/N")
        ax.legend()
    return figure


def mirror(ordered: np.ndarray, mode: float, quantile: float, symmetricity: float) -> Figure:
    below = ordered[: round(quantile * (len(ordered) - 1)) + 1]
    mirrored = np.concatenate([below, 2 * mode - below[-2::-1]])
    reach = (mode - below[len(below) // 200]) or 1.0
    edges = np.linspace(mode - 1.2 * reach, mode + 2 * reach, 65)
    figure, (histogram, cumulative) = _figure(2, 2, 0.7)
    for values, label, colour in (ordered, "values", "tab:blue"), (mirrored, "mirrored", "tab:orange"):
        counts = np.searchsorted(values, edges)
        histogram.stairs(np.diff(counts), edges, label=label, color=colour)
        cumulative.plot(edges, counts, color=colour)
    for ax, title in (histogram, "Histogram"), (cumulative, "Cumulative count"):
        ax.axvline(mode, color="k", linestyle="--", linewidth=1)
        ax.set(title=title, xlabel="Value")
    histogram.legend()
    figure.suptitle(f"Mode {mode:.6g}, at quantile {quantile:.3f}; symmetricity {symmetricity:.2f}")
    return figure


class _View:
    """A part of the image, thinned to about what a screen can show."""

    def __init__(self, findings: Findings, rows: slice = slice(None), columns: slice = slice(None)) -> None:
        (top, bottom, _), (left, right, _) = (
            s.indices(n) for s, n in zip((rows, columns), findings.shape, strict=True)
        )
        self.part, self.std = (rows, columns), findings.std_range.median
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

    def outline(self, ax: Axes, region: np.ndarray, colour: str, label: str | None = None) -> None:
        inside = self.thinned(region)
        if min(inside.shape) > 1 and inside.any() and not inside.all():
            ax.contour(inside, [0.5], colors=colour, linewidths=1, origin="lower", extent=self.placement["extent"])
        if label:
            ax.plot([], [], color=colour, label=label)
            ax.legend(loc="upper right", fontsize="small")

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
