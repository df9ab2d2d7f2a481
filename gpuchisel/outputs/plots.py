"""Pictures of results. Reach these through a result's `plot` methods."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel.common.errors import ChiselError, UsageError
from gpuchisel.outputs import summary
from gpuchisel.outputs.panels import View, new_figure, share_axes
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import residual, source_maps
from gpuchisel.stages.sources.flags import Flags

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


PANELS = ("sources", "model", "residual", "detections", "objects", "sky")
IN_DOUBT = Flags.NOT_POSITIVE | Flags.BLANK_CORE | Flags.CUT_SHORT | Flags.UNSETTLED | Flags.SHARP | Flags.TRAIL
"""Each flag under which a source's size may be far off."""
LEAST_SN = 3.0  # of a flux: a fainter source's size is mostly noise
MARKS = {"source": "tab:green", "part of one": "tab:blue", "size in doubt": "tab:red"}


def overview(findings: Findings, region: Any = None, panels: str | Sequence[str] | None = None) -> Figure:
    maps, view, has_sources = (
        findings.maps,
        View(findings, *_spans(region, findings.shape)),
        "sources" in findings.tables,
    )
    titles = {name: name.capitalize() for name in PANELS} | {"objects": "Objects, with clumps darker"}
    titles |= {} if has_sources else {"sources": "Image less the sky"}
    drawn = {"sources": "subtracted" in maps, "model": has_sources, "residual": has_sources and "subtracted" in maps}
    shown = _chosen(panels, [name for name in PANELS if drawn.get(name, name in maps)])
    figure, axes = new_figure(len(shown), 3 if len(shown) in (3, 5, 6) else 4 if view.aspect > 1.4 else 2, view.aspect)
    model = source_maps(findings).on_host("model") if "model" in shown else np.zeros(0)
    for name, ax in zip(shown, axes, strict=True):
        ax.set_title(titles[name])
        if name in ("sources", "model", "residual"):
            image = model if name == "model" else maps.on_host("subtracted")
            view.image(ax, residual(findings) if name == "residual" else image)
        elif name == "sky":
            sky = ax.imshow(view.thinned(maps.on_host(name)), cmap="viridis", **view.placement)
            figure.colorbar(sky, cax=ax.inset_axes((1.02, 0, 0.04, 1)), format="%.6g")
        else:
            view.labels(ax, maps.on_host(name), maps.on_host("clumps") if name == "objects" else None)
        if findings.counts.get("diffuse") and name in ("sources", "detections"):
            view.outline(ax, maps.on_host("diffuse"), "tab:orange", "diffuse light")
            if name == "detections" or not has_sources:  # the sources' own legend names it too
                ax.legend(loc="upper right", fontsize="small")
        if has_sources and name == "sources":
            mark_sources(ax, findings.tables["sources"])
    share_axes(axes)
    figure.suptitle(summary.named(findings, summary.counts(findings)), parse_math=False)
    return figure


def _spans(region: Any, shape: tuple[int, int]) -> tuple[slice, slice]:
    """Reads a region as the slices of rows and of columns that it covers."""
    try:
        spans: Any = region or (slice(None), slice(None))
        if not isinstance(spans[0], slice):
            left, right, bottom, top = map(round, spans)
            spans = slice(max(bottom, 0), max(top, 0)), slice(max(left, 0), max(right, 0))
        rows, columns = (slice(*span.indices(side)[:2]) for span, side in zip(spans, shape, strict=True))
    except (TypeError, ValueError, AttributeError, OverflowError):
        raise UsageError(f"region must be (xmin, xmax, ymin, ymax) in pixels, or two slices, not {region!r}.") from None
    if rows.start >= rows.stop or columns.start >= columns.stop:
        raise UsageError(
            f"The region holds no pixel of the image, which has x below {shape[1]} and y below {shape[0]}."
        )
    return rows, columns


def _chosen(panels: str | Sequence[str] | None, present: list[str]) -> list[str]:
    chosen = present if panels is None else [panels] if isinstance(panels, str) else list(panels)
    if not chosen or not all(name in present for name in chosen):
        raise UsageError(f"panels must be some of {', '.join(present)}, not {panels!r}.")
    return chosen


def mark_sources(ax: Axes, sources: Table) -> None:
    """Draws twice each half-light ellipse; or a cross, where the size cannot be trusted."""
    from matplotlib.collections import EllipseCollection

    ax.set_autoscale_on(False)  # sources outside the region must not widen it
    doubtful = (np.asarray(sources["flags"]) & IN_DOUBT > 0) | ~(np.asarray(sources["sn"]) > LEAST_SN)
    primary, (source, part, doubt) = np.asarray(sources["primary"]), MARKS
    for label, rows in (source, sources[primary & ~doubtful]), (part, sources[~primary & ~doubtful]):
        long, short = (4 * np.nan_to_num(rows[name]) for name in ("semi_major", "semi_minor"))
        style: dict[str, Any] = {"facecolors": "none", "edgecolors": MARKS[label], "linewidths": 0.6}
        style |= {"offsets": np.column_stack([rows["x"], rows["y"]]), "offset_transform": ax.transData}
        ax.add_collection(EllipseCollection(long, short, rows["position_angle"], units="xy", **style), autolim=False)
        ax.plot([], [], "o", color=MARKS[label], fillstyle="none", label=label)
    crosses: dict[str, Any] = {"color": MARKS[doubt], "markersize": 4, "markeredgewidth": 0.6, "label": doubt}
    ax.plot(sources["x"][doubtful], sources["y"][doubtful], "x", **crosses)
    key: dict[str, Any] = {"title": "Ellipses reach two half-light radii", "ncols": 4, "frameon": False}
    ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside lower left", **key)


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
