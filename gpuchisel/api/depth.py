"""How deep an image goes: sources of known flux are added to it, and looked for as any other would be."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from gpuchisel.api import pipeline
from gpuchisel.arrays.devices import on_host
from gpuchisel.arrays.sections import Sections
from gpuchisel.common.errors import ChiselError, UsageError, collected_warnings, warn
from gpuchisel.inputs.exposure import Exposure
from gpuchisel.inputs.opening import open_exposure
from gpuchisel.outputs import plots
from gpuchisel.products.depth import Trials, depth_table
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import source_maps, source_model, stored_psf
from gpuchisel.settings import checks
from gpuchisel.settings.keywords import (
    DEFAULT,
    BackendName,
    CompletenessKeywords,
    HduName,
    ImageLike,
    KernelLike,
    Preset,
    Size,
    given_options,
)
from gpuchisel.settings.options import Options
from gpuchisel.stages.sources.fakes import KINDS, Fakes
from gpuchisel.stages.sources.psf.shape import Psf

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USUAL_MAGNITUDES = np.arange(-14, 5) / 4  # from that of a source at the limit of detection
MATCH_FWHMS = 0.85  # a row that lies further from an added source is taken for another
LEAST_MATCH = 1.5  # pixels: the least such distance, for undersampled images
BADLY_MODELLED = 2.0  # sigma a pixel


class Completeness(Table):
    """One row a magnitude. `meta` has the limits, MAG50 and MAG90, and FALSE, the false sources a megapixel."""

    def plot(self) -> Figure:
        """Draw the fraction found, the false sources and the flux's bias against magnitude."""
        return plots.depth(self)


def completeness(
    image: ImageLike,
    *,
    kind: Literal["stars", "galaxies"] = "stars",
    magnitudes: ArrayLike | None = None,
    count: int = 200,
    progress: bool = True,
    hdu: HduName | None = DEFAULT,
    mask: ImageLike | None = DEFAULT,
    weight: ImageLike | None = DEFAULT,
    zeropoint: float | str | None = DEFAULT,
    preset: Preset = DEFAULT,
    backend: BackendName = DEFAULT,
    kernel: KernelLike = DEFAULT,
    skyscale: float | None = DEFAULT,
    scalesigma: float = DEFAULT,
    detgrowquant: float = DEFAULT,
    segquant: float = DEFAULT,
    clumpcontrast: float = DEFAULT,
    objbordersn: float = DEFAULT,
    gain: float | None = DEFAULT,
    saturation: float | None = DEFAULT,
    seeing: Size | None = DEFAULT,
    psf: ImageLike | None = DEFAULT,
    apertures: Size | Sequence[Size] = DEFAULT,
    sourcesigma: float = DEFAULT,
    **options: Unpack[CompletenessKeywords],
) -> Completeness:
    """Add sources to an image, run it as `run` would, and see how many come back and with what flux.

    Parameters
    ----------
    image : path, array or HDU
        As for `run`. It is never changed.
    kind : {"stars", "galaxies"}
        Stars have the image's own PSF. Galaxies are exponential discs that it blurs, of one FWHM in half-light radius.
    magnitudes : list of float, optional
        By default, steps of 0.25 from 3.5 above the expected limit to 1 below it.
    count : int
        The number of sources to add at each magnitude.
    progress : bool
        Show a bar on standard error.
    **options
        As for `run`. ``seed`` sets where the sources fall.

    Returns
    -------
    astropy.table.Table
        One row a magnitude, and a method ``plot``. ``meta`` has the 50% and 90% limits, as MAG50 and MAG90.
    """
    given = given_options(locals(), "image", "kind", "magnitudes", "count", "progress")
    return measure_depth(image, kind, magnitudes, count, progress, given)[0]


def measure_depth(
    image: object, kind: str, magnitudes: Any, count: int, progress: bool, given: dict[str, Any]
) -> tuple[Completeness, Findings]:
    """Does the work of `completeness`, and also returns the findings of the image as it is."""
    from tqdm import tqdm

    checks.checked("kind", checks.one_of(*KINDS), kind)
    count = checks.checked("count", checks.integer(1, 10**6), count)
    if magnitudes is not None:
        magnitudes = np.unique(
            checks.checked("magnitudes", checks.several(checks.number()), np.ravel(magnitudes).tolist())
        )
        if not len(magnitudes):
            raise UsageError("No magnitudes were given.")
    options = Options.parse(given | {"sources": True, "keep_steps": False})
    exposure = open_exposure(image, options)
    if isinstance(exposure.pixels, Sections):
        raise ChiselError(f"{exposure.name} is too large to add sources to; measure the depth of cut-outs.")
    bare = pipeline.from_image(exposure, options, "measure")
    model, scale = source_model(bare.tables, bare.shape)
    if model.psf.origin == "guessed":
        warn(f"{bare.name} has too few stars, so the added ones' FWHM, {model.psf.fwhm:.1f}, is a guess; give seeing.")
    fakes, zeropoint = Fakes(model.psf, kind), bare.calibration.zeropoint or 0.0
    if magnitudes is None:
        noise = bare.std_range.median * float(model.correlation.within(model.psf.fwhm))
        limit = zeropoint - 2.5 * math.log10(options.params.sourcesigma * noise / fakes.matched_response)
        magnitudes = round(4 * limit) / 4 + USUAL_MAGNITUDES

    rng, known = np.random.default_rng(options.params.seed), np.isfinite(bare.maps.on_host("subtracted"))
    steps = rng.permutation(np.repeat(np.arange(len(magnitudes)), count))
    flux, rounds, done = 10 ** (0.4 * (zeropoint - magnitudes[steps])), [], 0
    if not flux.max() < 1e30 * scale:
        raise UsageError(
            f"The magnitude {magnitudes[0]:g} is too bright for an image whose zero point is {zeropoint:g}."
        )
    with tqdm(total=len(steps), unit="source", disable=not progress, file=sys.stderr) as bar, collected_warnings():
        while done < len(steps):
            places = fakes.places(known, rng)[: len(steps) - done]
            chunk = slice(done, done + len(places))
            light = fakes.drawn(bare.shape, places, flux[chunk], rng, bare.params.gain)
            found = _run_on(on_host(exposure.pixels) + light, exposure, options, model.psf)
            rounds.append(_recovered(found, _primary(bare), places, flux[chunk], fakes))
            done += len(places)
            bar.update(len(places))
        false, searched = _negated(bare, exposure, options)
    trials = Trials(magnitudes, steps, np.concatenate(rounds) / flux)
    table = depth_table(trials, _primary(bare), int(known.sum()), false, searched, bare.calibration)
    table.meta |= {"KIND": kind, "SEEING": model.psf.fwhm, "SEED": options.params.seed}
    for share in 50, 90:
        if math.isnan(table.meta[f"MAG{share}"]):
            warn(f"The fraction found does not fall through {share}% at these magnitudes, so MAG{share} is NaN.")
    return Completeness(table), bare


def _primary(findings: Findings) -> Table:
    return findings.tables["sources"][findings.tables["sources"]["primary"]]


def _run_on(pixels: np.ndarray, exposure: Exposure, options: Options, psf: Psf) -> Table:
    """Finds the primary sources in other pixels, with the PSF of the image as it is."""
    changed = replace(exposure, pixels=pixels.astype(exposure.pixels.dtype, copy=False))
    return _primary(pipeline.from_image(changed, options, "measure", psf))


def _recovered(found: Table, before: Table, places: np.ndarray, flux: np.ndarray, fakes: Fakes) -> np.ndarray:
    """Gives each added source's measured flux, or NaN. A row that was there before stays with the brighter one."""
    from scipy.spatial import KDTree

    def nearest(rows: Table, to: np.ndarray) -> np.ndarray:
        tree = KDTree(np.column_stack([rows["x"], rows["y"]]))
        return tree.query(to, distance_upper_bound=max(MATCH_FWHMS * fakes.psf.fwhm, LEAST_MATCH))[1]

    row = nearest(found, places)
    x, y, measured = (np.append(found[name], np.nan)[row] for name in ("x", "y", "flux"))
    there = np.nan_to_num(np.column_stack([x, y]), nan=-1e9)
    earlier = nearest(before, there)
    old_x, old_y, old_flux = (np.append(before[name], np.nan)[earlier] for name in ("x", "y", "flux"))
    # If the old source kept a row of its own, this one is new however faint it is.
    still_there = nearest(found, np.nan_to_num(np.column_stack([old_x, old_y]), nan=-1e9)) != row
    return np.where((old_flux > flux) & ~still_there, np.nan, measured)


def _negated(bare: Findings, exposure: Exposure, options: Options) -> tuple[Table | None, int]:
    """Finds the sources in the negated residual, and its area. Bright sources would leave holes, so they are blank."""
    model, std = source_maps(bare).on_host("model"), bare.maps.on_host("sky_std")
    residual = np.where(model > BADLY_MODELLED * std, np.nan, model - bare.maps.on_host("subtracted"))
    same = replace(options.params, saturation=None, strict=False)
    try:
        found = _run_on(
            residual,
            replace(exposure, pedestal=0.0, saturation=None, gain=None),
            replace(options, params=same),
            stored_psf(bare.tables),
        )
    except ChiselError:  # there is no sky
        return None, 0
    return found, int(np.isfinite(residual).sum())
