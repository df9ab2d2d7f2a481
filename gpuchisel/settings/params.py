"""The parameters, as one frozen and validated record, and the presets. A field's default is `default`'s value."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any

from gpuchisel.common.errors import UsageError, warn
from gpuchisel.settings import checks
from gpuchisel.settings.checks import Pixels, flag, integer, number, one_of, optional, several

KernelSpec = float | str | tuple[tuple[float, ...], ...]
FRACTION, POSITIVE, NEIGHBOURS, STEPS = number(0, 1), number(positive=True), one_of(4, 8), integer(0, 1000)
SEEING_RANGE = (0.5, 100.0)  # pixels
SEEING = checks.width(*SEEING_RANGE)


def _step(name: str) -> Any:
    """Makes the fields that first matter at one step of the pipeline."""

    def parameter(default: Any, rule: checks.Rule, text: str, newer: bool = False) -> Any:
        """Makes one field. One that is `newer` than version 0.1 takes no place among the positional arguments."""
        return field(default=default, kw_only=newer, metadata={"step": name, "rule": rule, "help": text})

    return parameter


_general, _detect, _segment, _measure = map(_step, ("general", "detect", "segment", "measure"))


@dataclass(frozen=True)
class Params:
    """Every setting that can change a result. The paper's names (its appendix E) are kept."""

    preset: str = "default"

    strict: bool = _general(False, flag, "raise an error instead of falling back")
    skysubtracted: bool = _general(False, flag, "the input's sky was subtracted already (section 3.3)")
    snformula: str = _general("sky", one_of("sky", "paper", "gnuastro"), "the variance in S/N; `sky` needs no units")
    minnumfalse: int = _general(100, integer(1), "least number of noise S/N values for a quantile")
    snpermesh: bool = _general(False, flag, "one S/N threshold for each large mesh, not one for the image")
    noisesample: float | None = _general(0.4, optional(POSITIVE), "megapixels to take noise S/N values from")
    bridge: int = _general(4, STEPS, "detections join across blanks up to twice this wide")
    corebridge: int = _general(24, STEPS, "bright cores join across blanks up to twice this wide", newer=True)

    keeppadding: bool = _detect(False, flag, "do not blank large constant regions")
    kernel: KernelSpec = _detect(2.0, checks.kernel, "smoothing: a Gaussian's FWHM, an array or a FITS file")
    khdu: int | str | None = _detect(None, optional(checks.hdu), "the HDU of the kernel's file")
    widekernel: KernelSpec | None = _detect(None, optional(checks.kernel), "a kernel used only to choose tiles")
    whdu: int | str | None = _detect(None, optional(checks.hdu), "the HDU of the wide kernel's file")
    smeshsize: int | tuple[int, int] = _detect(32, checks.tile_size, "side of a tile, or width and height")
    lmeshsize: int | tuple[int, int] = _detect(200, checks.tile_size, "side of a large mesh, or width and height")
    nch1: int = _detect(1, integer(1), "channels (amplifiers) along x")
    nch2: int = _detect(1, integer(1), "channels along y")
    findchannels: bool = _detect(True, flag, "set those from steps in the sky, where they are 1", newer=True)
    lastmeshfrac: float = _detect(0.51, FRACTION, "a remainder above this fraction of a tile adds a tile")
    meshlayout: str = _detect("last", one_of("last", "ends"), "which tiles take the remainder")
    fullconvolution: bool = _detect(False, flag, "convolve across channel borders")
    fullinterpolation: bool = _detect(False, flag, "interpolate tiles across channel borders")
    fullsmooth: bool = _detect(False, flag, "smooth tiles across channel borders")
    tiletest: str = _detect("mode", one_of("mode", "mean"), "what must lie near the median in an empty tile")
    mirrordist: float = _detect(1.5, POSITIVE, "tolerance of the mirror mode, in Poisson errors")
    mirrorprobes: int = _detect(16, integer(4, 100_000), "points at which a mirror is compared")
    minmodeq: float = _detect(0.49, number(0, 0.5), "least quantile of an empty tile's mode")
    meanmedqdiff: float = _detect(0.01, number(0, 0.5), "greatest distance of the mean's quantile from 0.5")
    outliersigma: float = _detect(0.0, number(0), "reject outlying tiles at this many sigma; 0 for none")
    outliermultip: float = _detect(3.0, POSITIVE, "clipping multiple for outlying tiles")
    outliertolerance: float = _detect(0.2, checks.clipping_end, "clipping tolerance for outlying tiles")
    numnearest: int = _detect(15, integer(1, 1000), "accepted tiles that a tile is interpolated from")
    interponlyblank: bool = _detect(False, flag, "accepted tiles keep their own values")
    countselftwice: bool = _detect(False, flag, "an accepted tile is two of its own neighbours")
    interpmetric: str = _detect("radial", one_of("radial", "manhattan"), "distance between tiles")
    smoothwidth: int = _detect(5, integer(1, 999, odd=True), "width of the mean filter over tiles")
    smoothmaps: bool = _detect(True, flag, "maps follow gradients, with no steps between tiles")
    skymodel: str = _detect("trend", one_of("trend", "tiles"), "`trend` keeps diffuse light out of the sky", newer=True)
    skyscale: float | None = _detect(None, optional(POSITIVE), "the sky varies over no fewer pixels", newer=True)
    qthresh: float = _detect(0.3, FRACTION, "quantile of the threshold on the smoothed image")
    erode: int = _detect(2, STEPS, "number of erosions")
    erodengb: int = _detect(4, NEIGHBOURS, "connectivity of erosion")
    noerodequant: float = _detect(0.99, FRACTION, "pixels above this quantile escape erosion; 1 for none")
    blankasforeground: bool = _detect(True, flag, "blanks do not erode their neighbours")
    opening: int = _detect(1, STEPS, "depth of the opening")
    openingngb: int = _detect(8, NEIGHBOURS, "connectivity of the opening")
    minbfrac: float = _detect(0.7, FRACTION, "least undetected fraction of a sky tile")
    skyfromempty: bool = _detect(False, flag, "sky tiles must also have passed the tile test")
    skyfracnoblank: bool = _detect(True, flag, "that fraction leaves blanks out")
    sigclipmultip: float = _detect(3.0, POSITIVE, "the sky is clipped at this many sigma")
    sigcliptolerance: float = _detect(0.2, checks.clipping_end, "clipping tolerance, or a number of rounds")
    dthresh: float = _detect(0.0, number(), "threshold of pseudo-detections, in sigma above the sky")
    pseudonoise: str = _detect("below", one_of("below", "between", "clear"), "where noise pseudo-detections lie")
    holengb: int = _detect(8, NEIGHBOURS, "connectivity of their holes")
    dopening: int = _detect(1, STEPS, "depth of their opening")
    dopeningngb: int = _detect(4, NEIGHBOURS, "connectivity of their opening")
    pseudoconcomp: int = _detect(4, NEIGHBOURS, "connectivity of pseudo-detections")
    detsnminarea: int = _detect(10, integer(1), "least area of a pseudo-detection")
    detquant: float = _detect(0.99, FRACTION, "quantile of the noise's pseudo-detection S/N")
    detsnfactor: float = _detect(1.6, POSITIVE, "the S/N threshold is this many times that quantile")
    detsnthresh: float | None = _detect(None, optional(POSITIVE), "use this S/N threshold instead")
    scales: tuple[float, ...] = _detect((4.0, 8.0, 16.0), several(number(1, 1000)), "FWHMs that confirm")
    scalesigma: float = _detect(4.75, POSITIVE, "significance that confirms a detection at any scale")
    peaksigma: float | None = _detect(10.0, optional(POSITIVE), "a peak this far above its surroundings is detected")
    dilate: int = _detect(0, STEPS, "number of final dilations")
    detgrowquant: float = _detect(0.9, FRACTION, "detections grow down to this quantile; 1 for no growth")
    detgrowmaxholesize: int = _detect(100, integer(0), "largest hole filled after growth")
    cleangrowndet: bool = _detect(False, flag, "drop grown detections below the S/N threshold")

    segkernel: KernelSpec | None = _segment(1.5, optional(checks.kernel), "smoothing for clumps; None for `kernel`")
    segkhdu: int | str | None = _segment(None, optional(checks.hdu), "the HDU of that kernel's file")
    clumptest: str = _segment("summit", one_of("summit", "peak", "mean"), "what makes a clump significant")
    segbfrac: float = _segment(0.6, FRACTION, "least undetected fraction of a mesh that gives noise clumps")
    segsnminarea: int = _segment(15, integer(1), "least area of a clump; under `summit`, of a noise clump")
    segquant: float = _segment(0.995, FRACTION, "quantile of the noise's clump S/N")
    clumpsnthresh: float | None = _segment(None, optional(number(0)), "use this clump threshold instead")
    clumpcontrast: float = _segment(0.02, number(0, 0.9), "a summit must also clear this fraction of its height")
    clumppurity: float = _segment(0.6, number(0, 1), "least share of a detection's clumps to be real", newer=True)
    keepmaxnearriver: bool = _segment(False, flag, "keep clumps whose peak touches a river")
    gthresh: float = _segment(0.5, number(), "clumps grow down to this many sigma above the sky")
    minriverlength: int = _segment(15, integer(0), "grown clumps join only across a longer river")
    sumrivers: bool = _segment(True, flag, "the rivers between two groups of clumps count as one", newer=True)
    riverbanks: int = _segment(1, one_of(1, 2), "banks of a river that count towards its length")
    objbordersn: float = _segment(1.0, number(), "grown clumps join across a river of higher S/N")
    grownclumps: bool = _segment(False, flag, "give the grown clumps as the clumps")
    noobjects: bool = _segment(False, flag, "stop at the clumps: each detection is one object")

    sources: bool = _measure(True, flag, "make the table of sources part of every output", newer=True)
    seeing: float | str | None = _measure(None, optional(SEEING), "FWHM, in pixels or as in 0.9arcsec", newer=True)
    psf: str | Pixels | None = _measure(None, optional(checks.image_or_file), "an image, or a .psf file", newer=True)
    psf_oversample: float = _measure(1.0, number(1, 32), "samples of that image along a pixel's side", newer=True)
    sourcesigma: float = _measure(5.0, number(3), "significance of a source under its matched filter", newer=True)
    apertures: tuple[float | str, ...] = _measure((), checks.radii, "radii, in pixels or as in 1arcsec", newer=True)
    saturation: float | None = _measure(None, optional(number()), "flag pixels at this level", newer=True)
    gain: float | None = _measure(None, optional(number(0)), "electrons a unit, for sources' noise; 0 for none")
    upnum: int = _measure(0, integer(0, 100_000), "random placements for upper limits; 0 for none")
    upnsigma: float = _measure(1.0, POSITIVE, "upper limits are this many sigma")
    seed: int = _measure(0, integer(0), "seed of the random placements")
    sfmagnsigma: float = _measure(3.0, POSITIVE, "the surface-brightness limit is this many sigma")
    sfmagarea: float = _measure(100.0, POSITIVE, "its area, in square arcseconds (pixels without a WCS)")

    def __post_init__(self) -> None:
        for name, about in FIELDS.items():
            object.__setattr__(self, name, checks.checked(name, about["rule"], getattr(self, name)))
        for name in ("noerodequant", "detgrowquant"):
            if getattr(self, name) < self.qthresh:
                raise UsageError(f"{name} ({getattr(self, name):g}) must not be below qthresh ({self.qthresh:g}).")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(UNRECORDED | state)


FIELDS = {f.name: f.metadata for f in fields(Params) if f.metadata}

UNRECORDED: dict[str, Any] = {
    "skymodel": "tiles",
    "skyscale": None,
    "findchannels": False,
    "sources": False,
    "seeing": None,
    "psf": None,
    "psf_oversample": 1.0,
    "sourcesigma": 5.0,
    "apertures": (),
    "saturation": None,
    "corebridge": 0,
    "clumppurity": 0.0,
    "sumrivers": False,
}
"""For each parameter that is newer than version 0.1, the value that gives the behaviour from before it existed."""

_NOISECHISEL = {
    "noisesample": None,
    "smoothmaps": False,
    "findchannels": False,
    "skymodel": "tiles",
    "sources": False,
    "corebridge": 0,
    "clumppurity": 0.0,
    "sumrivers": False,
    "scales": (),
    "peaksigma": None,
    "detsnfactor": 1.0,
}
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        **_NOISECHISEL,
        "snformula": "paper",
        "snpermesh": True,
        "mirrorprobes": 1000,
        "numnearest": 10,
        "interponlyblank": True,
        "interpmetric": "manhattan",  # what its breadth-first search measures
        "smoothwidth": 3,
        "noerodequant": 1.0,
        "minbfrac": 0.5,
        "dthresh": -0.1,
        "pseudonoise": "between",
        "detsnminarea": 15,
        "dilate": 3,
        "detgrowquant": 1.0,
        "segkernel": None,
        "clumptest": "mean",
        "segbfrac": 0.5,
        "segsnminarea": 25,
        "segquant": 0.99,
    },
    "gnuastro": {
        **_NOISECHISEL,
        "snformula": "gnuastro",
        "bridge": 0,
        "keeppadding": True,
        "kernel": "noisechisel",
        "smeshsize": 30,
        "lastmeshfrac": 0.1,
        "meshlayout": "ends",
        "tiletest": "mean",
        "outliersigma": 5.0,
        "countselftwice": True,
        "skyfromempty": True,
        "pseudonoise": "clear",
        "blankasforeground": False,
        "skyfracnoblank": False,
        "segkernel": "segment",
        "clumptest": "peak",
        "segsnminarea": 16,
        "segquant": 0.95,
        "riverbanks": 2,
    },
}

_REPLACED = {
    "detsnhistnbins": "the S/N values are on the result, as `sn_sample`",
    "segsnhistnbins": "the S/N values are on the result, as `clump_sn_sample`",
}


_ACTS_ONLY_WITH: dict[str, tuple[str, Callable[[Params], object]]] = {
    "psf_oversample": ("psf", lambda p: p.psf is not None),
    "skyscale": ("skymodel='trend'", lambda p: p.skymodel == "trend"),
    "meanmedqdiff": ("tiletest='mean'", lambda p: p.tiletest == "mean"),
    "minmodeq": ("tiletest='mode'", lambda p: p.tiletest == "mode"),
    "mirrordist": ("tiletest='mode'", lambda p: p.tiletest == "mode"),
    "outliermultip": ("outliersigma above 0", lambda p: p.outliersigma),
    "outliertolerance": ("outliersigma above 0", lambda p: p.outliersigma),
    "detgrowmaxholesize": ("detgrowquant below 1", lambda p: p.detgrowquant < 1),
    "keepmaxnearriver": ("clumptest='peak' or 'mean'", lambda p: p.clumptest != "summit"),
    "clumpcontrast": ("clumptest='summit'", lambda p: p.clumptest == "summit"),
}


@cache
def _of_preset(name: str) -> Params:
    return Params(preset=name, **PRESETS[name])


def make_params(
    preset: str | None, overrides: dict[str, Any], base: Params | None = None, also: Iterable[str] = ()
) -> Params:
    """Applies overrides to a preset, or else to `base`. `also` lists other names that a misspelling may mean."""
    for name in overrides.keys() - FIELDS.keys():
        if name in _REPLACED:
            raise UsageError(f"{name} is not needed: {_REPLACED[name]}.")
        raise UsageError(f"There is no option {name!r}{suggestion(name, [*FIELDS, *also])}")
    if preset is not None or base is None:
        preset = "default" if preset is None else preset
        if not isinstance(preset, str) or preset not in PRESETS:
            raise UsageError(f"There is no preset {preset!r}; choose from {', '.join(PRESETS)}.")
        base = _of_preset(preset)
    params = replace(base, **overrides) if overrides else base
    if params.psf is not None and params.seeing is not None:
        if {"psf", "seeing"} <= overrides.keys():
            raise UsageError("Give only one of psf and seeing.")
        params = replace(params, psf=None) if "seeing" in overrides else replace(params, seeing=None)
    if (params.apertures or params.psf is not None) and "sources" not in overrides:  # they serve that table
        params = replace(params, sources=True)
    for name, (condition, holds) in _ACTS_ONLY_WITH.items():
        if getattr(params, name) not in (getattr(base, name), getattr(Params, name)) and not holds(params):
            warn(f"{name} has no effect here, since it acts only with {condition}; choose another preset, or set that.")
    return params


def suggestion(name: str, known: Iterable[str]) -> str:
    """Returns the end of a sentence about an unknown name."""
    close = difflib.get_close_matches(name.lower(), list(known), n=1)
    return f"; did you mean {close[0]!r}?" if close else "."
