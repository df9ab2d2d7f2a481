"""Pictures of what was found in a cube."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel.geometry.cubes import box_of
from gpuchisel.outputs.panels import new_figure, share_axes
from gpuchisel.products.line_views import MARGIN, moment_map, spectral_coordinate, spectrum
from gpuchisel.products.lines import LineFindings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_NUMBERED = 40  # of the brightest sources: more numbers would hide the map
TITLES = ("Summed line (moment 0)", "Mean {} (moment 1)", "Dispersion (moment 2)")


def overview(found: LineFindings) -> Figure:
    height, width = found.values.shape[1:]
    figure, (summed, mean, fluxes) = new_figure(3, 3, height / width)
    for order, ax in enumerate((summed, mean)):
        _draw_moment(figure, ax, found, order, None)
    share_axes([summed, mean])
    coordinate, sources = spectral_coordinate(found), found.sources
    places = np.interp(sources["z"], np.arange(len(coordinate)), coordinate)
    fluxes.errorbar(places, sources["flux"].data, sources["flux_err"].data, fmt="o", markersize=3)
    fluxes.set(xlabel=_label(coordinate), ylabel=_label(sources["flux"]), xlim=np.sort(coordinate.data[[0, -1]]))
    fluxes.set(title="Sources", yscale="log" if np.any(sources["flux"] > 0) else "linear")
    for row, place in zip(sources[:MOST_NUMBERED], places, strict=False):
        for ax, at in (summed, (row["x"], row["y"])), (fluxes, (place, row["flux"])):
            ax.annotate(str(row["id"]), at, (4, 4), textcoords="offset points", color="tab:red", fontsize="small")
    figure.suptitle(f"{found.name}: {len(sources)} source{'s' * (len(sources) != 1)}", parse_math=False)
    return figure


def one_source(found: LineFindings, number: int) -> Figure:
    channels = box_of(found.mask_of(number), found.values.shape)[0][0]
    figure, (*maps, profile) = new_figure(4, 2, 0.85)
    for order, ax in enumerate(maps):
        _draw_moment(figure, ax, found, order, number)
    share_axes(maps)
    reach = channels.stop - channels.start
    shown = slice(max(channels.start - reach, 0), channels.stop + reach)
    coordinate, table = spectral_coordinate(found)[shown], spectrum(found, number)[shown]
    profile.axhline(0, color="0.7", linewidth=1)
    profile.step(coordinate.data, table["flux_outline"].data, where="mid", color="0.5", label="within its outline")
    profile.step(coordinate.data, table["flux"].data, where="mid", label="within its mask")
    profile.set(title="Spectrum", xlabel=_label(coordinate), ylabel=_label(table["flux"]))
    profile.legend(fontsize="small")
    figure.suptitle(f"Source {number}")
    return figure


def _draw_moment(figure: Figure, ax: Axes, found: LineFindings, order: int, number: int | None) -> None:
    """Draws a map on the cube's own pixels. The colours' range leaves out the noisiest few."""
    moment = moment_map(found, order, number)
    image = np.where(moment.data == 0, np.nan, moment.data) if order == 0 else moment.data
    top, left = (
        (0, 0)
        if number is None
        else (each.start for each in box_of(found.mask_of(number), found.values.shape, MARGIN)[0][1:])
    )
    known = image[np.isfinite(image)]
    low, high = np.quantile(known, [0.02, 0.995 if order == 0 else 0.98]) if len(known) else (0, 1)
    extent = left - 0.5, left + image.shape[1] - 0.5, top - 0.5, top + image.shape[0] - 0.5
    colours = ("viridis", "coolwarm", "magma")[order]
    drawn = ax.imshow(
        image, cmap=colours, vmin=0 if order == 0 < high else low, vmax=high, origin="lower", extent=extent
    )
    figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.04, 1)), label=str(moment.unit))
    ax.set_title(TITLES[order].format(spectral_coordinate(found).name))


def _label(column: Any) -> str:
    return column.name.capitalize() + (f" ({column.unit})" if column.unit else "")
