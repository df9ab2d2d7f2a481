"""Pictures of one object or one source."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel.arrays.sections import highest, sectionwise, strips
from gpuchisel.common.errors import ChiselError
from gpuchisel.geometry.boxes import boxes_around
from gpuchisel.outputs.panels import View, new_figure, share_axes
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import residual, source_maps, source_model

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MARGIN = 10  # pixels around an object, to show its surroundings
INCHES = 4.0  # of each panel, so that five fit on a screen


def one_object(findings: Findings, number: int, profile_of: Callable[[int], Table]) -> Figure:
    """Draws one object. The profile is that of its brightest source."""
    maps = findings.maps
    objects = maps.on_host("objects")
    own_pixels = sectionwise(lambda strip: strip == number, objects)
    seen = [(strip.any(1), strip.any(0)) for _, strip in strips(own_pixels)]
    rows, columns = (
        np.flatnonzero(np.hstack([each[0] for each in seen])),
        np.flatnonzero(np.any([each[1] for each in seen], 0)),
    )
    if number == 0 or not len(rows):
        raise ChiselError(f"There is no object {number}; the highest id is {highest(objects)}.")
    view = View(findings, *(slice(max(each[0] - MARGIN, 0), each[-1] + MARGIN + 1) for each in (rows, columns)))
    own: Any = []
    if "sources" in findings.tables:
        own = findings.tables["sources"][findings.tables["sources"]["object_id"] == number]
    figure, axes = new_figure(5, 3, view.aspect, INCHES) if len(own) else new_figure(2, 2, view.aspect)
    view.image(axes[0], maps.on_host("subtracted"))
    view.outline(axes[0], own_pixels, "tab:red")
    view.labels(axes[1], objects, maps.on_host("clumps"))
    axes[0].set_title(f"Object {number}")
    axes[1].set_title("Objects, with clumps darker")
    share_axes(axes[:4])
    if len(own):
        _model_and_residual(findings, view, axes[0], *axes[2:4])
        _profile(axes[4], profile_of(max(own, key=lambda row: np.nan_to_num(row["flux"]))["id"]))
    return figure


def one_source(findings: Findings, profile: Table) -> Figure:
    from matplotlib.patches import Polygon

    number, reach = profile.meta["SOURCE"], np.asarray(profile["outer_radius"][-1:])
    ellipse = source_model(findings.tables, findings.shape)[0].profiles.ellipses[number - 1]
    top, bottom, left, right = boxes_around(ellipse[None], reach, findings.shape, MARGIN)[0]
    view = View(findings, slice(top, bottom), slice(left, right))
    figure, axes = new_figure(4, 2, view.aspect, INCHES)
    view.image(axes[0], findings.maps.on_host("subtracted"))
    (x, y, a, b, c), rim = ellipse, reach * np.exp(2j * np.pi * np.arange(90) / 90)
    outline = np.column_stack([x + c * rim.real - b * rim.imag, y + a * rim.imag - b * rim.real])
    axes[0].add_artist(Polygon(outline, fill=False, color="tab:red"))
    axes[0].set_title(f"Source {number}, with its last ring")
    _model_and_residual(findings, view, *axes[:3])
    share_axes(axes[:3])
    _profile(axes[3], profile)
    return figure


def _model_and_residual(findings: Findings, view: View, image: Axes, model: Axes, left: Axes) -> None:
    light = source_maps(findings).on_host("model")
    view.image(model, light, like=image)
    view.image(left, residual(findings), like=image)
    model.set_title("Model")
    left.set_title("Residual")


def _profile(ax: Axes, profile: Table) -> None:
    seen = profile[profile["intensity"] > 0]
    radius, brightness, error = (
        np.asarray(seen[n]) for n in ("radius", "surface_brightness", "surface_brightness_err")
    )
    ax.errorbar(radius, brightness, np.minimum(error, 1), fmt="o", markersize=3, label="rings")
    for name, label, style in ("model", "model", "-"), ("sky_err", "the sky's error", ":"):
        ratio = np.asarray(seen[name] / seen["intensity"])
        ax.plot(radius[ratio > 0], brightness[ratio > 0] - 2.5 * np.log10(ratio[ratio > 0]), style, label=label)
    ax.invert_yaxis()
    ax.set(title=f"Profile of source {profile.meta['SOURCE']}", xlabel="Radius, pixels")
    ax.set_ylabel(f"Surface brightness, {profile['surface_brightness'].unit}")
    ax.legend()
