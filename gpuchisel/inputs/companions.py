"""The files that go with an image, such as its weight map, when a pattern names them."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path

from gpuchisel.common.errors import UsageError
from gpuchisel.inputs.fitsfile import Address
from gpuchisel.settings.options import COMPANIONS, Options

FITS_ENDING = re.compile(r"\.(fits|fit|fts)(\.(gz|bz2|fz))?$|\.(fz|gz|bz2)$", re.IGNORECASE)
STEM = "{stem}"
"""In a pattern, it stands for the image's name without its folder and its FITS ending."""


def stem_of(path: Path) -> str:
    return FITS_ENDING.sub("", path.name)


def is_a_pattern(given: object) -> bool:
    return isinstance(given, str | os.PathLike) and STEM in os.fsdecode(given)


def for_image(options: Options, image: object) -> Options:
    """Fills in the options' patterns for one image. A relative name lies in the image's folder."""
    given = {name: getattr(options, name) for name in COMPANIONS} | {"psf": options.params.psf}
    patterns = {name: str(each) for name, each in given.items() if is_a_pattern(each)}
    if not patterns:
        return options
    if not isinstance(image, str | os.PathLike):
        raise UsageError(f"{next(iter(patterns))} has {STEM} in its name, but the image is not given by a file's name.")
    path = Address.parse(image).path.absolute()
    names: dict[str, object] = {name: _filled(pattern, path) for name, pattern in patterns.items()}
    params = replace(options.params, psf=names.pop("psf")) if "psf" in names else options.params  # type: ignore[arg-type]
    return replace(options, params=params, **names)  # type: ignore[arg-type]


def companion_files(options: Options, image: Path) -> list[Path]:
    """Lists the files that the options give to that image."""
    own = for_image(options, image)
    names = (getattr(own, name) for name in COMPANIONS)
    return [Address.parse(name).path.absolute() for name in names if isinstance(name, str | os.PathLike)]


def _filled(pattern: str, image: Path) -> str:
    return os.path.join(image.parent, os.path.expanduser(pattern).replace(STEM, stem_of(image)))
