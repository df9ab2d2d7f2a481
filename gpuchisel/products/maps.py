"""A result's images, each made when it is first asked for."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from gpuchisel.arrays.devices import card_of, is_on_device, on_host
from gpuchisel.arrays.sections import Sections
from gpuchisel.common.cards import on_card
from gpuchisel.common.errors import ChiselError

Maker = Callable[[str, bool], Any]
"""Takes a map's name, and whether it is wanted on the host."""


class Impression(NamedTuple):
    """Enough of a map to tell later whether it was edited, and which labelled pixels were erased."""

    checksum: int
    bits: np.ndarray | None

    @classmethod
    def of(cls, array: np.ndarray) -> Impression:
        return cls(cls.checksum_of(array), np.packbits(array > 0) if array.dtype.kind == "i" else None)

    @staticmethod
    def checksum_of(array: np.ndarray) -> int:
        return zlib.crc32(np.ascontiguousarray(array).data)

    def labelled(self, shape: tuple[int, ...]) -> np.ndarray | None:
        return None if self.bits is None else np.unpackbits(self.bits, count=math.prod(shape)).reshape(shape) > 0


class Maps:
    def __init__(self, makers: dict[str, Maker], device: Any = None, made: dict[str, Any] | None = None) -> None:
        """Takes the maps and their makers. With a CuPy `device`, the maps are given as arrays on it."""
        self.makers, self.device, self.made = makers, device, made or {}
        self._lent: dict[str, Impression | None] = {}

    def extended(self, names: Iterable[str], maker: Maker) -> Maps:
        """Returns these maps, with some added or replaced."""
        added = dict.fromkeys(names, maker)
        maps = Maps(self.makers | added, self.device, {n: array for n, array in self.made.items() if n not in added})
        maps._lent = {name: impression for name, impression in self._lent.items() if name not in added}
        return maps

    def __contains__(self, name: str) -> bool:
        return name in self.made or name in self.makers

    def __getitem__(self, name: str) -> Any:
        """Hands a map to the user, who may edit it."""
        if name not in self.made:
            self.made[name] = self._make(name, not self.device)
        if name not in self._lent and not isinstance(self.made[name], Sections):
            # One that can be made again is compared with that, when the time comes.
            self._lent[name] = None if name in self.makers else Impression.of(self.on_host(name))
        return self.made[name]

    @property
    def by_sections(self) -> bool:
        return any(isinstance(each, Sections) for each in self.made.values())

    def is_lent(self, name: str) -> bool:
        return name in self._lent

    def edited(self) -> dict[str, np.ndarray | None]:
        """Finds the maps that have changed since they were handed out or settled; for labels, where those were."""
        changed = {}
        for name, before in self._lent.items():
            before = self._lent[name] = before or Impression.of(self._make(name, True))
            if Impression.checksum_of(now := self.on_host(name)) != before.checksum:
                changed[name] = before.labelled(now.shape)
        return changed

    def settle(self, arrays: dict[str, np.ndarray]) -> None:
        """Keep every map as it now is, and write those arrays over theirs, even where the user holds them."""
        for name in self.makers.keys() - self.made.keys():
            self.made[name] = self._make(name, not self.device)
        self.makers = {}
        for name, array in arrays.items():
            if name in self.made and is_on_device(self.made[name]):
                with on_card(card_of(self.made[name])):
                    self.made[name].set(array)
            elif name in self._lent:
                self.made[name][...] = array
            else:
                self.made[name] = array
        self._lent = {name: Impression.of(self.on_host(name)) for name in self._lent}

    def on_host(self, name: str) -> np.ndarray:
        """Gives a map for one use. The array is not kept, so writing a result does not swell it."""
        return on_host(self.made[name]) if name in self.made else self._make(name, True)

    def _make(self, name: str, to_host: bool) -> Any:
        if name not in self.makers:
            raise ChiselError(f"This result has no `{name}` image, since its file holds none or its run made none.")
        try:
            array = self.makers[name](name, to_host)
            if to_host or isinstance(array, Sections) or card_of(array) == self.device.id:
                return array
            with on_card(self.device.id):
                return import_module("cupy").asarray(on_host(array))
        except MemoryError:
            raise ChiselError(f"There is not enough free memory to make `{name}`; free some and ask again.") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Maps, ({}, None, {name: np.asarray(self.on_host(name)) for name in {*self.makers, *self.made}})
