"""From names, folders, patterns and lists to frames, each with an output of its own."""

from __future__ import annotations

import glob
import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gpuchisel.common.errors import ChiselError, warn
from gpuchisel.common.text import decodings, printable, read_lines
from gpuchisel.geometry.kernel import MEASURED
from gpuchisel.inputs.companions import companion_files, is_a_pattern, stem_of
from gpuchisel.inputs.fitsfile import Address, HduKey, ends_early, open_fits, science_images
from gpuchisel.outputs.origin import origin_of
from gpuchisel.settings.options import COMPANIONS, NOISE_KINDS, Options

Name = str | os.PathLike[str]

FITS_NAME = re.compile(r"[^.].*\.(fits|fit|fts|fz)(\.(gz|bz2|fz))?", re.IGNORECASE | re.DOTALL)
OUR_OUTPUT = re.compile(r".*_chisel(_steps)?\.fits", re.DOTALL)
COMPANION = re.compile(
    r"(.+)[._-](weight|wht|invvar|ivar|variance|var|rms|mask|msk|flags?|flg)", re.IGNORECASE | re.DOTALL
)
"""The stems that SWarp, SExtractor and the archives give to a frame's weight map or mask."""
MAGIC = re.compile(r"[*?]|\[.+\]")
EVERY_HDU = "all"


class Frame(NamedTuple):
    source: Path
    hdu: HduKey
    output: Path

    @property
    def name(self) -> str:
        return printable(self.source) + ("" if self.hdu is None else f"[{printable(_spelt(self.hdu))}]")


def expand(inputs: Iterable[Name], hdu: HduKey = None) -> list[Address]:
    """Absolute addresses, each once, in the order given."""
    every = isinstance(hdu, str) and hdu.lower() == EVERY_HDU
    found: dict[tuple[str, HduKey], Address] = {}
    for name in inputs:
        for path, key in (Address.parse(each, None if every else hdu) for each in _names(os.fsdecode(name))):
            for chip in _chips(path) if every and key is None else [key]:
                found.setdefault((os.path.realpath(path), chip), Address(path.absolute(), chip))
    if not found:
        raise ChiselError("No images were given.")
    inputs = {path for path, _ in found}
    return [address for address in found.values() if not _made_from(address.path, inputs)]


def without_companions(addresses: list[Address], options: Options) -> list[Address]:
    """Leaves out the frames' own weight maps and masks, which a folder or a pattern catches too."""
    paths = {address.path for address in addresses}
    given = {os.path.realpath(each) for path in paths for each in companion_files(options, path) if each != path}
    stems = {(path.parent, stem_of(path).removesuffix(end)) for path in paths for end in ("", "_sci", ".sci")}

    def looks_like_one(path: Path) -> bool:
        match = COMPANION.fullmatch(stem := stem_of(path))
        return match is not None and ((path.parent, match[1]) in stems or stem.lower().endswith(".weight"))

    unused = sorted(path for path in paths if os.path.realpath(path) not in given and looks_like_one(path))
    left_out = {*unused, *(path for path in paths if os.path.realpath(path) in given)}
    if left_out == paths:  # then they must be meant
        return addresses
    if unused and not any(getattr(options, kind) is not None for kind in ("mask", *NOISE_KINDS)):
        warn(
            f"{len(unused)} of the files, such as {printable(unused[0])}, were taken for weight maps or masks, and were"
            ' neither run nor used; a pattern, such as weight="{stem}.weight.fits", gives each frame its own.'
        )
    return [address for address in addresses if address.path not in left_out]


def names_several(name: str) -> bool:
    """Says whether it is a folder, a list or a pattern."""
    path = _split(name)[0]
    return os.path.isdir(path) or (not os.path.exists(path) and (name.startswith("@") or bool(MAGIC.search(path))))


def default_output(path: Path) -> str:
    return f"{stem_of(path)}_chisel.fits"


def with_outputs(addresses: list[Address], folder: Path) -> list[Frame]:
    """Names each frame's output NAME_chisel.fits.

    The name has the HDU if a file gives several frames, and a mark of its path if names clash.
    """
    frames_of = Counter(address.path for address in addresses)
    stems = [
        stem_of(path) + (f"_hdu{re.sub(r'[^A-Za-z0-9]', '-', _spelt(hdu))}" if frames_of[path] > 1 else "")
        for path, hdu in addresses
    ]
    uses = Counter(stem.casefold() for stem in stems)  # some file systems ignore case
    frames = []
    for address, stem in zip(addresses, stems, strict=True):
        mark = hashlib.sha256(os.fsencode(f"{address.path}[{address.hdu}]")).hexdigest()[:8]
        name = f"{stem}_chisel.fits" if uses[stem.casefold()] == 1 else f"{stem}_{mark}_chisel.fits"
        frames.append(Frame(*address, folder.absolute() / name))
    return frames


def with_absolute_paths(options: Options) -> Options:
    """Workers elsewhere have another current folder."""

    def absolute(name: Any) -> Any:
        if is_a_pattern(name):  # it is looked for beside each frame
            return name
        is_file = isinstance(name, str | os.PathLike) and name not in MEASURED and Address.parse(name).path != Path()
        return os.path.abspath(os.path.expanduser(name)) if is_file else name

    maps = {kind: absolute(getattr(options, kind)) for kind in COMPANIONS}
    kernels = {kind: absolute(getattr(options.params, kind)) for kind in ("kernel", "widekernel", "segkernel", "psf")}
    return replace(options, params=replace(options.params, **kernels), **maps)


def _spelt(hdu: HduKey) -> str:
    return ",".join(map(str, hdu)) if isinstance(hdu, tuple) else str(hdu)


def _split(name: str) -> tuple[str, str]:
    """Returns the path, with ~ spelt out, and the HDU in its brackets. Brackets that match files are a pattern's."""
    address, whole = Address.parse(name), os.path.expanduser(name)
    path = os.fspath(address.path)
    if address.hdu is None or (not os.path.exists(path) and not glob.glob(path) and glob.glob(whole)):
        return whole, ""
    return path, f"[{address.hdu}]"


def _names(name: str) -> Iterator[str]:
    path, hdu = _split(name)
    if not names_several(name):
        yield name
    elif os.path.isdir(path):
        inside = (each for each in Path(path).iterdir() if FITS_NAME.fullmatch(each.name) and not each.is_dir())
        if not (images := sorted(each for each in inside if not OUR_OUTPUT.fullmatch(each.name))):
            raise ChiselError(f"{printable(path)} holds no FITS images.")
        yield from (f"{each}{hdu}" for each in images)
    elif name.startswith("@"):
        for listed in _listed(Path(path[1:]).expanduser()):
            own = listed if _split(listed)[1] else listed + hdu
            yield from [own] if listed.startswith("@") else _names(own)
    else:
        matches = sorted(glob.glob(path, recursive=True))
        yield from (each for match in matches for each in _names(match + hdu)) if matches else [name]


def _listed(path: Path) -> list[str]:
    """Reads one name a line. A relative name is looked for in the current folder, and then beside the list."""
    names = []
    for line in read_lines(path):
        name = line.strip()
        name = name[1:-1] if len(name) > 1 and name[0] == name[-1] and name[0] in "\"'" else name
        if name and not name.startswith("#"):
            guesses = (each for spelt in decodings(name) for each in (spelt, str(path.parent / spelt)))
            names.append(next(filter(_exists, guesses), name))
    if not names:
        raise ChiselError(f"{printable(path)} lists no images.")
    return names


def _exists(name: str) -> bool:
    path = _split(name)[0]
    return os.path.exists(path) or bool(glob.glob(path, recursive=True))


def _made_from(path: Path, inputs: set[str]) -> bool:
    """Says whether it is an output of ours for one of those inputs, which a pattern catches on the second run."""
    if not OUR_OUTPUT.fullmatch(path.name) or (origin := origin_of(path)) is None:
        return False
    return origin.path in inputs or any(path.name == default_output(Path(each)) for each in inputs)


def _chips(path: Path) -> list[HduKey]:
    try:
        with open_fits(path) as hdus:
            lost = [len(hdus)] if ends_early(hdus) else []  # asking for it names the damage
            return [*science_images(hdus), *lost] or [None]
    except ChiselError:
        return [None]  # it fails again in its turn, and is listed with its cause
