"""Bit masks. Logic on them is put off until they are used, so that a few steps of it take one launch."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from gpuchisel.arrays.types import Shape
from gpuchisel.backends.cupy.launch import WARP, launch
from gpuchisel.backends.cupy.memory import Array, empty

MOST_OPERANDS = 3  # of one kernel that combines masks, whose truth table then fits in a byte
ITSELF = 0b10101010  # the truth table that gives the first operand


class DeviceMask:
    def __init__(self, shape: Shape, operands: list[Array], truth: int = ITSELF) -> None:
        """Bit 4c + 2b + a of `truth` says whether a pixel is set, given those of the operands."""
        self.shape, self._formula = shape, (operands, truth)

    @classmethod
    def blank(cls, shape: Shape) -> DeviceMask:
        """Allocates a mask for a kernel to fill."""
        return cls(shape, [empty((shape[0], -(-shape[1] // WARP)), "u4")])

    @property
    def is_surely_empty(self) -> bool:
        return not self._formula[1]

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The four that make a `Formula` in common.cuh."""
        operands, truth = self._formula
        return *(operands * MOST_OPERANDS)[:MOST_OPERANDS], truth

    @property
    def words(self) -> Array:
        operands, truth = self._formula
        if truth == ITSELF:
            return operands[0]
        out = empty(operands[0].shape, "u4")
        launch("masks.combine", out.size, *self.arguments, *self.shape, out)
        self._formula = [out], ITSELF
        return out

    def _combined(self, other: DeviceMask, logic: Callable[[int, int], int]) -> DeviceMask:
        formulas = [self._formula, other._formula]
        for side, mask in enumerate((self, other)):
            if len(_operands_of(formulas)) > MOST_OPERANDS:
                formulas[side] = [mask.words], ITSELF
        operands = _operands_of(formulas)
        truths = (_restated(truth, tuple([*operands].index(id(each)) for each in own)) for own, truth in formulas)
        return DeviceMask(self.shape, [*operands.values()], logic(*truths) & 0xFF)

    def __and__(self, other: DeviceMask) -> DeviceMask:
        return self._combined(other, lambda a, b: a & b)

    def __or__(self, other: DeviceMask) -> DeviceMask:
        return self._combined(other, lambda a, b: a | b)

    def __sub__(self, other: DeviceMask) -> DeviceMask:
        return self._combined(other, lambda a, b: a & ~b)

    def __invert__(self) -> DeviceMask:
        operands, truth = self._formula
        return DeviceMask(self.shape, operands, ~truth & 0xFF)


def _operands_of(formulas: list[tuple[list[Array], int]]) -> dict[int, Array]:
    return {id(each): each for operands, _ in formulas for each in operands}


@cache
def _restated(truth: int, places: tuple[int, ...]) -> int:
    """Rewrites a truth table for when operand i has moved to places[i]."""
    cases = (sum((case >> place & 1) << i for i, place in enumerate(places)) for case in range(8))
    return sum((truth >> old & 1) << case for case, old in enumerate(cases))
