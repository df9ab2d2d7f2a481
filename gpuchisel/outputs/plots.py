"""Pictures of results. Reach these through a result's `plot` methods."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel.common.errors import ChiselError
from gpuchisel.outputs import summary
from gpuchisel.outputs.panels import View, new_figure, share_axes
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import residual, source_maps

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def overview(findings: Findings) -> Figure:
    maps, view, has_sources = findings.maps, View(findings), "sources" in findings.tables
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
    figure, axes = new_figure(len(shown), 3 if len(shown) > 4 else 4 if view.aspect > 1.4 else 2, view.aspect)
    model = source_maps(findings).on_host("model") if has_sources else np.zeros(0)
    for name, ax in zip(shown, axes, strict=True):
        ax.set_title(titles[name])
        if name in ("subtracted", "model", "residual"):
            image = model if name == "model" else maps.on_host("subtracted")
            view.image(ax, residual(findings) if name == "residual" else image)
        elif name == "sky":
            sky = ax.imshow(view.thinned(maps.on_host(name)), cmap="viridis", **view.placement)
            figure.colorbar(sky, cax=ax.inset_axes((1.02, 0, 0.04, 1)), format="%.6g")
        else:
            view.labels(ax, maps.on_host(name), maps.on_host("clumps") if name == "objects" else None)
        if findings.counts.get("diffuse") and name in ("subtracted", "detections"):
            view.outline(ax, maps.on_host("diffuse"), "tab:orange", "diffuse light")
    if has_sources:
        _mark_sources(axes[0], findings.tables["sources"])
    share_axes(axes)
    figure.suptitle(summary.named(findings, summary.counts(findings)), parse_math=False)
    return figure


def _mark_sources(ax: Axes, sources: Table) -> None:
    """Draws twice each half-light ellipse: green for a primary source, and blue for a part."""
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


def steps(findings: Findings) -> Figure:
    if not findings.steps:
        raise ChiselError("This result kept no steps; make it with keep_steps=True.")
    view = View(findings)
    histograms = [("Noise pseudo-detections", findings.sn_sample, findings.sn_threshold)]
    if findings.last_step != "detect":
        histograms.append(("Noise clumps", findings.clump_sn_sample, findings.clump_sn_threshold))
    figure, axes = new_figure(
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
    share_axes(axes[: len(findings.steps)])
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
    figure, (histogram, cumulative) = new_figure(2, 2, 0.7)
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


def depth(table: Table) -> Figure:
    figure, (found, bias) = new_figure(2, 2, 0.75)
    mag, rows = np.asarray(table["mag"]), np.asarray(table["rows"])
    found.errorbar(mag, table["found"], table["found_err"], fmt="o-", markersize=3, label="found")
    found.plot(mag[rows > 0], table["false"][rows > 0] / rows[rows > 0], ".:", label="false, of the image's rows")
    for share, style in (90, ":"), (50, "--"):
        if math.isfinite(limit := table.meta.get(f"MAG{share}", math.nan)):
            found.axvline(limit, color="0.4", linestyle=style, label=f"{share}% at {limit:.2f}")
    found.set(title=f"Completeness for {table.meta.get('KIND', 'sources')}", xlabel="Magnitude", ylim=(-0.03, 1.03))
    found.legend()
    bias.fill_between(mag, table["bias"] - table["scatter"], table["bias"] + table["scatter"], alpha=0.2)
    bias.plot(mag, table["bias"], "o-", markersize=3)
    bias.axhline(0, color="0.4", linewidth=1)
    bias.set(title="Measured less true magnitude", xlabel="Magnitude")
    return figure
