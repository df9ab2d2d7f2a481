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

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable, read_lines
from gpuchisel.host.kernel import MEASURED
from gpuchisel.inputs.fitsfile import Address, HduKey, ends_early, open_fits, science_images
from gpuchisel.settings.options import NOISE_KINDS, Options

Name = str | os.PathLike[str]

FITS_ENDING = re.compile(r"\.(fits|fit|fts)(\.(gz|bz2|fz))?$|\.(fz|gz|bz2)$", re.IGNORECASE)
FITS_NAME = re.compile(r"[^.].*\.(fits|fit|fts|fz)(\.(gz|bz2|fz))?", re.IGNORECASE | re.DOTALL)
OUR_OUTPUT = re.compile(r".*_chisel(_steps)?\.fits", re.DOTALL)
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
    return list(found.values())


def names_several(name: str) -> bool:
    """Whether it is a folder, a list or a pattern."""
    return os.path.isdir(name) or (not os.path.exists(name) and (name.startswith("@") or "*" in name))


def default_output(path: Path) -> str:
    return f"{_stem(path)}_chisel.fits"


def with_outputs(addresses: list[Address], folder: Path) -> list[Frame]:
    """NAME_chisel.fits; with the HDU if a file gives several frames; and with a mark of its path if names clash."""
    frames_of = Counter(address.path for address in addresses)
    stems = [
        _stem(path) + (f"_hdu{re.sub(r'[^A-Za-z0-9]', '-', _spelt(hdu))}" if frames_of[path] > 1 else "")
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
        is_file = isinstance(name, str | os.PathLike) and name not in MEASURED and Address.parse(name).path != Path()
        return os.path.abspath(os.path.expanduser(name)) if is_file else name

    maps = {kind: absolute(getattr(options, kind)) for kind in ("mask", "wcs", *NOISE_KINDS)}
    kernels = {kind: absolute(getattr(options.params, kind)) for kind in ("kernel", "widekernel", "segkernel")}
    return replace(options, params=replace(options.params, **kernels), **maps)


def _stem(path: Path) -> str:
    return FITS_ENDING.sub("", path.name)


def _spelt(hdu: HduKey) -> str:
    return ",".join(map(str, hdu)) if isinstance(hdu, tuple) else str(hdu)


def _names(name: str) -> Iterator[str]:
    if not names_several(name):
        yield name
    elif os.path.isdir(name):
        inside = sorted(
            p for p in Path(name).iterdir() if FITS_NAME.fullmatch(p.name) and not OUR_OUTPUT.fullmatch(p.name)
        )
        if not inside:
            raise ChiselError(f"{printable(name)} holds no FITS images.")
        yield from map(str, inside)
    elif name.startswith("@"):
        yield from _listed(Path(name[1:]).expanduser())
    else:
        yield from sorted(glob.glob(name)) or [name]


def _listed(path: Path) -> list[str]:
    """One name a line. A relative name is looked for in the current folder, and then beside the list."""
    names = []
    for line in read_lines(path):
        name = line.strip()
        name = name[1:-1] if len(name) > 1 and name[0] == name[-1] and name[0] in "\"'" else name
        if name and not name.startswith("#"):
            beside = str(path.parent / name)
            here, there = (os.path.exists(Address.parse(each).path) for each in (name, beside))
            names.append(beside if there and not here else name)
    if not names:
        raise ChiselError(f"{printable(path)} lists no images.")
    return names


def _chips(path: Path) -> list[HduKey]:
    try:
        with open_fits(path) as hdus:
            lost = [len(hdus)] if ends_early(hdus) else []  # asking for it names the damage
            return [*science_images(hdus), *lost] or [None]
    except ChiselError:
        return [None]  # it fails again in its turn, and is listed with its cause
