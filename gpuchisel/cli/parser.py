"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

from __future__ import annotations

import argparse
import sys
from typing import Any, NoReturn

from gpuchisel.cli.spellings import GNUASTRO_ONLY, GNUASTRO_SWITCHES, LETTERS, SPELLINGS, SWITCHES
from gpuchisel.common.errors import UsageError
from gpuchisel.common.version import __version__
from gpuchisel.settings.params import FIELDS, PRESETS, Params, suggestion

COMMANDS = {
    "run": "detect, segment and measure",
    "detect": "find the detections and the sky",
    "segment": "split the detections in a file into clumps and objects",
    "catalog": "measure labels, on their own image or on other bands",
    "sky": "write the sky, its deviation and the subtracted image",
    "completeness": "add sources to an image, and measure how many are found",
    "lines": "find the line emission in a spectral cube",
    "demo": "run a built-in mock field, end to end",
    "compile": "compile every loop now, as when building a container",
    "selftest": "say which backend runs, and whether it agrees with the other",
}
OPERANDS = {
    "segment": "file",
    "catalog": "file [[BAND=]IMAGE...]",
    "completeness": "IMAGE",
    "lines": "CUBE",
    "demo": "",
    "compile": "",
    "selftest": "",
}
STEPS = {
    "run": ("general", "detect", "segment", "measure"),
    "completeness": ("general", "detect", "segment", "measure"),
    "detect": ("general", "detect"),
    "sky": ("general", "detect"),
    "segment": ("general", "segment"),
    "catalog": ("measure",),
}
INPUT_OPTIONS = {
    "hdu": "the image's HDU, by number or name; `all` for every chip",
    "plane": "the plane of a cube, from 0",
    "mask": "a file or [HDU] that is not zero on bad pixels",
    "mask_bits": "only these bit values of the mask are bad, as in 1,4,0x100",
    "weight": "a file or [HDU] of inverse variances; {stem}.weight.fits gives each frame its own",
    "variance": "a file or [HDU] of variances",
    "rms": "a file or [HDU] of deviations",
    "wcs": "a FITS or .head file whose WCS replaces the image's",
    "zeropoint": "for magnitudes: a number, or the header's keyword that holds it",
    "reference": "a table of known stars, to fit the zero point to",
    "reference_mag": "the column of their magnitudes",
    "sky": "a level or an image, to subtract in place of the measured sky",
}
LINE_OPTIONS = {
    "hdu": "the cube's HDU, by number or name",
    "mask": "a file or [HDU] that is not zero on bad voxels",
    "weight": "a file or [HDU] of inverse variances",
    **{name: INPUT_OPTIONS[name] for name in ("variance", "rms")},
    "false": "the number of sources that noise alone may add to the cube; by default 1.5, or fewer if it is small",
    "continuum": "remove a continuum where there is one, as by default; --no-continuum keeps it",
    "beam": "the FWHM of the beam or the seeing, in pixels or as in 15arcsec",
    "rest": "the line's rest frequency or vacuum wavelength, as in 115.271GHz or 1215.67AA",
}
OUTPUTS = {
    "run": "a FITS file, a table (.ecsv, .parquet, .ldac, .reg...) or a folder; by default NAME_chisel.fits, here",
    "completeness": "a table; by default NAME_completeness.ecsv, here",
    "lines": "a FITS file, a table (.ecsv, .csv...) or a folder; by default NAME_lines.fits, here",
    "demo": "the folder to write in",
}
EVERYDAY_PARAMETERS = (
    *("kernel", "skyscale", "scalesigma", "detgrowquant", "segquant", "clumpcontrast", "objbordersn"),
    *("seeing", "psf", "sourcesigma", "apertures", "saturation", "gain"),
)
EVERYDAY_OPTIONS = (
    *("help", "help_all", "output", "overwrite", "preset", "backend", "hdu", "mask", "weight", "zeropoint", "resume"),
    *("image", "kind", "count", "plot", "magnitudes", "table", "at", "report"),
)
"""With the parameters above, they are what --help shows."""
FOR_LARGE_WORK = ("workers", "max_memory")
"""It shows these too, since whoever needs them needs them at once."""
OPTION = "option:"
"""Marks the arguments that `spellings.translate` reads."""


class _Brief(argparse.HelpFormatter):
    def add_argument(self, action: argparse.Action) -> None:
        everyday = action.dest.removeprefix(OPTION) in (*EVERYDAY_PARAMETERS, *EVERYDAY_OPTIONS, *FOR_LARGE_WORK)
        if everyday or not action.option_strings:
            super().add_argument(action)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see `{self.prog} --help`.")


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="gpuchisel", description="Find, segment and measure faint sources in astronomical images.")
    parser.add_argument("--version", action="version", version=f"gpuchisel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {
        name: commands.add_parser(name, help=text, description=text.capitalize() + ".", allow_abbrev=False)
        for name, text in COMMANDS.items()
    }
    arguments = sys.argv[1:] if arguments is None else arguments
    if not arguments or arguments[0] not in parsers:
        return parser.parse_args(arguments)

    name, command = arguments[0], parsers[arguments[0]]
    _add_arguments(command, name)
    if name in STEPS:
        command.add_argument("--help-all", action="help", help="show every option and parameter")
        command.formatter_class = argparse.HelpFormatter if "--help-all" in arguments else _Brief
    command.usage = f"gpuchisel {name} [options] {OPERANDS.get(name, 'IMAGE...')}"
    known = [
        *(LINE_OPTIONS if name == "lines" else (*FIELDS, *INPUT_OPTIONS)),
        *SPELLINGS.get(name, ()),
        "overwrite",
        "preset",
        "backend",
        "threads",
        "output",
        "resume",
    ]
    parsed, unknown = command.parse_known_intermixed_args(_respelt(arguments[1:]))
    for word in unknown:
        if word.startswith("-"):
            option = word.lstrip("-").partition("=")[0]
            if all(option in SPELLINGS[step] for step in ("detect", "segment")) and name == "run":
                meanings = " or ".join(f"--{SPELLINGS[step][option]}" for step in ("detect", "segment"))
                raise UsageError(f"{option} means two things in `gpuchisel run`; write {meanings}.")
            if option in FIELDS:
                raise UsageError(f"{option} does not apply to `gpuchisel {name}`.")
            raise UsageError(f"There is no option {word.partition('=')[0]!r}{suggestion(option, known)}")
    if unknown:
        command.error(f"too many arguments: {' '.join(unknown)!r}")
    parsed.command = name
    return parsed


def _respelt(arguments: list[str]) -> list[str]:
    """Rewrites the words that argparse would misread.

    --strict=0 becomes --no-strict, so that a switch never swallows the file name after it; -h1 is --hdu=1.
    """
    rewritten = []
    for word in arguments:
        name, _, value = word.removeprefix("--").partition("=")
        if word.startswith("--") and name in SWITCHES and value.lower() in ("0", "1", "false", "true"):
            word = f"--{name}" if value.lower() in ("1", "true") else f"--no-{name}"
        elif word.startswith("-h") and len(word) > 2:
            word = f"--hdu={word[2:]}"
        rewritten.append(word)
    return rewritten


def _add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    if command == "compile":
        return
    if command == "selftest":
        parser.add_argument("--device", type=int, help="the GPU to test")
        return
    if command == "segment":
        parser.add_argument("file", help="an output of `gpuchisel detect`, or of Gnuastro's NoiseChisel")
        _option(parser, command, "image", "the original image, if the file leaves it out")
    elif command == "catalog":
        parser.add_argument("file", help="an output of gpuchisel or of Gnuastro's Segment, or any label image")
        parser.add_argument(
            "images", nargs="*", metavar="IMAGE", help="bands to measure, as in g=g.fits; by default, the file's own"
        )
    elif command == "completeness":
        parser.add_argument("image", help="a FITS file")
        parser.add_argument("--kind", default="stars", metavar="X", help="what to add: stars or galaxies")
        parser.add_argument("--count", type=int, default=200, metavar="N", help="how many, at each magnitude")
        parser.add_argument("--plot", metavar="FILE", help="also draw the curves, as PNG")
        _option(parser, command, "magnitudes", "as in 24,24.5,25; by default, around the limit")
    elif command == "lines":
        parser.add_argument("cube", help="a FITS file")
        parser.add_argument("--plot", metavar="FILE", help="also draw the moment maps, as PNG")
        for name, text in LINE_OPTIONS.items():
            _option(parser, command, name, text)
    elif command != "demo":
        parser.add_argument("images", nargs="+", metavar="IMAGE", help="FITS files, folders or @list.txt")

    _option(parser, command, "output", OUTPUTS.get(command, OUTPUTS["run"]))
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    _option(parser, command, "quiet", "print only warnings and errors")
    if command != "lines":
        _option(parser, command, "preset", ", ".join(PRESETS))
    _option(parser, command, "backend", "auto, cupy or numpy")
    _option(parser, command, "threads", "CPU threads; by default, every core")
    _option(parser, command, "device", "the GPU to use")
    if command in ("demo", "lines"):
        return

    if command != "completeness":
        parser.add_argument("--compact", action="store_true", help="compress the labels, and keep the sky's tile grid")
        parser.add_argument("--sync", action="store_true", help="flush each output to the disk, against power cuts")
        _option(parser, command, "rawoutput", "leave the input out of the output")
    if command in ("run", "catalog"):
        parser.add_argument("--table", metavar="X", help="write only this table: sources, objects or clumps")
        parser.add_argument("--at", metavar="FILE", help="measure the positions in this table: ra and dec, or x and y")
    if command not in ("catalog", "completeness"):
        parser.add_argument("--check", action="store_true", help="also write every step, as FITS and PNG")
        parser.add_argument(
            "--config", action="append", default=[], metavar="FILE", help="a Gnuastro .conf file, or its -P output"
        )
    if command != "segment":
        group = parser.add_argument_group("input")
        for name, text in INPUT_OPTIONS.items():
            _option(group, command, name, text)
    group = parser.add_argument_group("large images, and many")
    if command != "completeness":
        _option(group, command, "max_memory", "a larger image is done in strips that fit, as in 2GB")
        _option(group, command, "scratch", "the folder for those strips; by default, the output's")
        group.add_argument(
            "--workers", type=_count_or_word, metavar="N", help="start N processes here; auto starts as many as fit"
        )
        group.add_argument("--scheduler", metavar="ADDRESS", help="use an existing Dask cluster")
    if command in ("run", "detect", "sky"):
        group.add_argument("--resume", action="store_true", help="skip frames whose outputs are complete and current")
        group.add_argument("--report", metavar="FILE", help="also write a web page that shows which frames are bad")
        if command == "run":
            group.add_argument("--merged", metavar="FILE", help="also write one table of every frame's rows")
    _add_parameters(parser, command)


def _count_or_word(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdecimal() else text


def _add_parameters(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("parameters, with the default preset's values (--no-NAME turns a switch off)")
    spellings = SPELLINGS.get(command, {})
    for name, about in FIELDS.items():
        if name not in spellings and (about["step"] in STEPS[command] or command in ("segment", "catalog")):
            text = f"{about['help']} [{getattr(Params, name)}]".replace("%", "%%")
            _option(group, command, name, text if about["step"] in STEPS[command] else argparse.SUPPRESS)
    if spellings:
        group = parser.add_argument_group("Gnuastro's spellings")
        for name, ours in spellings.items():
            _option(group, command, name, ours.replace("=", ", "))
    if command in ("detect", "segment"):
        for name in GNUASTRO_ONLY | ({"hdu", "variance", "sky"} if command == "segment" else set()):
            _option(group, command, name, argparse.SUPPRESS)


def _option(group: Any, command: str, name: str, text: str) -> None:
    letter = LETTERS.get(command, {}).get(name) or {"output": "o", "quiet": "q"}.get(name)
    flags = [*([f"-{letter}"] if letter else []), f"--{name.replace('_', '-')}"]
    about = {"dest": OPTION + name, "default": argparse.SUPPRESS}
    if name in SWITCHES or name in GNUASTRO_SWITCHES or (name, command) == ("variance", "segment"):
        group.add_argument(*flags, action="store_const", const="1", help=text, **about)
        group.add_argument(f"--no-{name}", action="store_const", const="0", help=argparse.SUPPRESS, **about)
    else:
        group.add_argument(*flags, metavar="X", help=text, **about)
    if "_" in name:
        group.add_argument(f"--{name}", help=argparse.SUPPRESS, **about)
