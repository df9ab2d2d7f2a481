"""Tables that NumPy reads by column, as `table.flux`, and compiled loops by row, as `table.rows[n].flux`."""

from __future__ import annotations

from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

Row: TypeAlias = Any
"""One row in a compiled loop. Its fields are attributes, and setting one changes the table."""


class Field:
    """Declares one column of a subclass of `Records`."""

    def __init__(self, kind: type = float) -> None:
        self.kind = kind

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, table: Records, owner: type) -> np.ndarray:
        return table.rows[self.name]


class Records:
    """Rows are moved as plain bytes, since NumPy would copy them field by field."""

    dtype: ClassVar[np.dtype]
    as_bytes: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        fields = [(name, each.kind) for name, each in vars(cls).items() if isinstance(each, Field)]
        cls.dtype = np.dtype(fields, align=True)
        cls.as_bytes = np.dtype((np.void, cls.dtype.itemsize))

    def __init__(self, count: int) -> None:
        """Makes so many rows of zeros."""
        self.rows = np.zeros(count, self.dtype)

    def __len__(self) -> int:
        return len(self.rows)

    def changed(self, **columns: Any) -> Self:
        """Returns a copy with those columns replaced, which a loop may then change in place."""
        new = self._holding(self._bytes.copy())
        for name, column in columns.items():
            new.rows[name] = column
        return new

    def taken(self, chosen: np.ndarray) -> Self:
        """Gives the rows at those indices."""
        return self._holding(self._bytes.take(chosen))

    def joined(self, other: Self) -> Self:
        return self._holding(np.concatenate([self._bytes, other._bytes]))

    def updated(self, which: np.ndarray, other: Self) -> Self:
        """Puts the other's rows in place of those at the indices `which`."""
        new = self.changed()
        Records.update(new, which, other)
        return new

    def update(self, which: np.ndarray, other: Self) -> None:
        """Does as `updated`, in place."""
        self._bytes.put(which, other._bytes)

    @property
    def _bytes(self) -> np.ndarray:
        return np.frombuffer(self.rows, self.as_bytes)

    def _holding(self, rows: np.ndarray) -> Self:
        new = object.__new__(type(self))
        vars(new).update(vars(self))
        new.rows = np.frombuffer(rows, self.dtype)
        return new


class Sums(Records):
    """A table whose columns are all float64, so that it is a plain matrix too, with a row for each item."""

    WIDTH: ClassVar[int]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.WIDTH = len(cls.dtype.names or ())

    @classmethod
    def of(cls, matrix: np.ndarray) -> Self:
        """Names the columns of a contiguous matrix, without copying it."""
        new = object.__new__(cls)
        new.rows = np.frombuffer(matrix, cls.dtype)
        return new

    @property
    def matrix(self) -> np.ndarray:
        return np.ndarray((len(self.rows), self.WIDTH), np.float64, self.rows)
