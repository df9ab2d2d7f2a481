"""A result's images, each made when it is first asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any

import numpy as np

from gpuchisel.common.cards import on_card
from gpuchisel.common.errors import ChiselError
from gpuchisel.host.arrays import card_of, on_host

Maker = Callable[[str, bool], Any]
"""Takes a map's name, and whether it is wanted on the host."""


class Maps:
    def __init__(self, makers: dict[str, Maker], device: Any = None, made: dict[str, Any] | None = None) -> None:
        """With a CuPy `device`, the maps are given as arrays on it."""
        self.makers, self.device, self.made = makers, device, made or {}

    def extended(self, names: Iterable[str], maker: Maker) -> Maps:
        """These maps, with some added or replaced."""
        added = dict.fromkeys(names, maker)
        return Maps(self.makers | added, self.device, {n: array for n, array in self.made.items() if n not in added})

    def __contains__(self, name: str) -> bool:
        return name in self.made or name in self.makers

    def __getitem__(self, name: str) -> Any:
        if name not in self.made:
            self.made[name] = self._make(name, not self.device)
        return self.made[name]

    def on_host(self, name: str) -> np.ndarray:
        """For one use: the array is not kept, so writing a result does not swell it."""
        return on_host(self.made[name]) if name in self.made else self._make(name, True)

    def _make(self, name: str, to_host: bool) -> Any:
        if name not in self.makers:
            raise ChiselError(f"This result has no `{name}` image, since its file holds none or its run made none.")
        try:
            array = self.makers[name](name, to_host)
            if to_host or card_of(array) == self.device.id:
                return array
            with on_card(self.device.id):
                return import_module("cupy").asarray(on_host(array))
        except MemoryError:
            raise ChiselError(f"There is not enough free memory to make `{name}`; free some and ask again.") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Maps, ({}, None, {name: self.on_host(name) for name in {*self.makers, *self.made}})
