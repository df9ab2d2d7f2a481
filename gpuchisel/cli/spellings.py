"""Gnuastro's spellings of our options, in one table, and option values as text."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from fractions import Fraction
from typing import Any

from gpuchisel.common.errors import UsageError, warn
from gpuchisel.settings.params import FIELDS, Params, suggestion

_SHARED = {
    "tilesize": "smeshsize",
    "largetilesize": "lmeshsize",
    "numchannels": "nch1,nch2",
    "remainderfrac": "lastmeshfrac",
    "workoverch": "fullconvolution=fullinterpolation=fullsmooth",
    "interpnumngb": "numnearest",
    "numthreads": "threads",
}
SPELLINGS = {
    "detect": _SHARED
    | {
        "outliersclip": "outliermultip,outliertolerance",
        "minskyfrac": "minbfrac",
        "sigmaclip": "sigclipmultip,sigcliptolerance",
        "snminarea": "detsnminarea",
        "snquant": "detquant",
        "snthresh": "detsnthresh",
    },
    "segment": _SHARED
    | {
        "minskyfrac": "segbfrac",
        "snminarea": "segsnminarea",
        "snquant": "segquant",
        "kernel": "segkernel",
        "khdu": "segkhdu",
    },
}
"""By command. With commas, each name takes one of the values; with equals signs, all take the same."""

_EVERYWHERE = {"tilesize": "Z", "largetilesize": "L", "numchannels": "M", "remainderfrac": "F", "numthreads": "N"}
_EVERYWHERE |= {"kernel": "k", "minskyfrac": "B", "snminarea": "m", "snquant": "c"}
LETTERS = {
    "detect": _EVERYWHERE
    | {"widekernel": "w", "meanmedqdiff": "Q", "qthresh": "t", "erode": "e", "opening": "p", "sigmaclip": "s"}
    | {"dthresh": "R", "detgrowquant": "d", "label": "l"},
    "segment": _EVERYWHERE
    | {"keepmaxnearriver": "v", "clumpsnthresh": "s", "gthresh": "G", "minriverlength": "y", "objbordersn": "O"},
}

_HARMLESS_SWITCHES = {
    *("quietmmap", "continueaftercheck", "dontdelete", "keepinputdir", "label", "log", "oneelempertile"),
    *("ignoreblankintiles", "lastconfig", "checkconfig", "checktiles", "checkqthresh", "checkdetsky"),
    *("checkdetection", "checksn", "checksky", "checksegmentation"),
}
HARMLESS = _HARMLESS_SWITCHES | {
    "tableformat",
    "wcslinearmatrix",
    "minmapsize",
    "chdu",
    "onlyversion",
    "stdintimeout",
}
"""Gnuastro's options that we lack and that cannot change a result."""
LACKING = {"convolved", "minima", "detection", "std"}
GNUASTRO_SWITCHES = _HARMLESS_SWITCHES | {"minima"}
USUAL_HDUS = {"skyhdu": "SKY", "stdhdu": "SKY_STD", "dhdu": "DETECTIONS"}
"""Harmless at these values, which are where `segment` looks."""
GNUASTRO_ONLY = HARMLESS | LACKING | USUAL_HDUS.keys()

SPELLINGS["run"] = {
    name: ours for name, ours in SPELLINGS["detect"].items() if SPELLINGS["segment"].get(name, ours) == ours
}
SPELLINGS["sky"], LETTERS["sky"] = SPELLINGS["detect"], LETTERS["detect"]

NUMBERS = {"plane", "zeropoint", "threads", "device", "magnitudes", "sky"}
OF_LINES = {"false", "beam", "rest", "continuum"}
TEXTS = {"hdu", "mask", "mask_bits", "weight", "variance", "rms", "preset", "backend", "output", "image", "wcs"}
TEXTS |= {"max_memory", "scratch", "reference", "reference_mag"}
BY_BAND = {
    "wcs",
    "zeropoint",
    "gain",
    "seeing",
    "psf",
    "psf_oversample",
    "saturation",
    "hdu",
    "plane",
    "mask",
    "mask_bits",
    "weight",
    "variance",
    "rms",
    "sky",
    "reference",
    "reference_mag",
}
"""For `catalog`, these may be given as in g=30,r=29.5."""
SWITCHES = {name for name in FIELDS if isinstance(getattr(Params, name), bool)} | {
    "continuum",
    "rawoutput",
    "quiet",
    "workoverch",
}


def translate(given: dict[str, str], command: str, where: str = "") -> dict[str, Any]:
    """Options in either spelling, with their values as text, under our names. `where` says which file they are in."""
    spellings, unused = SPELLINGS.get(command, {}), []
    options: dict[str, Any] = {}
    for name, text in given.items():
        if name in HARMLESS or USUAL_HDUS.get(name) == text.upper() or (name in ("minima", "variance") and text == "0"):
            unused.append(name)
        elif name in GNUASTRO_ONLY or (name in ("variance", "sky") and command == "segment"):
            raise UsageError(
                f"Gnuastro's option {name}{where} is not supported, and it could change the result; remove it."
            )
        elif "," in (ours := spellings.get(name, name)):
            if text.count(",") != 1:
                raise UsageError(f"{name}{where} must be two values with a comma between them, not {text!r}.")
            options |= {each: _value(each, part) for each, part in zip(ours.split(","), text.split(","), strict=True)}
        elif command == "detect" and ours in FIELDS and FIELDS[ours]["step"] in ("segment", "measure"):
            raise UsageError(f"{name}{where} does not apply to `gpuchisel detect`.")
        elif (
            command == "catalog"
            and name in BY_BAND
            and all(bands := [named_band(part) for part in re.split(r",(?=[\w.+-]+=)", text)])
        ):
            options[name] = {band: _value(name, value) for band, value in filter(None, bands)}
        elif name in spellings or name in {*FIELDS, *NUMBERS, *TEXTS, *SWITCHES, *OF_LINES}:
            options |= {each: _value(each, text) for each in ours.split("=")}
        else:
            raise UsageError(
                f"There is no option {name!r}{where}{suggestion(name, [*spellings, *FIELDS, *NUMBERS, *TEXTS])}"
            )
    if command == "segment" and "snminarea" in given and isinstance(options["segsnminarea"], int):
        options["segsnminarea"] += 1  # Segment's clumps must exceed its limit; ours must reach it
    if unused:
        warn(f"These options{where} cannot change the result, and are not used: {', '.join(unused)}.")
    return options


def named_band(text: str) -> tuple[str, str] | None:
    """Text such as g=image.fits, taken apart, unless a file has that very name."""
    match = re.fullmatch(r"([\w.+-]+)=(.+)", text, re.DOTALL)
    return (match[1], match[2]) if match and not os.path.exists(text.partition("[")[0]) else None


def _value(name: str, text: str) -> Any:
    """Text that is not what the option needs is passed on as it is, for the option's own rule to refuse."""
    word = text.strip().lower()
    if name in SWITCHES:
        return {"1": True, "true": True, "0": False, "false": False}.get(word, text)
    if name in TEXTS or (name == "threads" and word == "0"):
        return None if name == "threads" else text
    if word == "none":
        return {"apertures": (), "kernel": 0.0, "segkernel": 0.0, "scales": ()}.get(name)
    if name == "gthresh" and word == "nan":  # Segment's way to keep every clump a separate object
        return 1e30
    with suppress(ValueError, ZeroDivisionError, OverflowError):
        values = [float(Fraction(part)) if "/" in part else float(part) for part in word.split(",")]
        numbers = tuple(int(value) if value.is_integer() else value for value in values)
        return numbers if len(numbers) > 1 else numbers[0]
    return text
