"""A table as it was measured, which becomes astropy's only if it is asked for.

The command only writes its tables, and importing `astropy.table` would take a tenth of its time.
"""

from __future__ import annotations

import weakref
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from astropy.table import Table

AnyTable: TypeAlias = "Table | PlainTable"
"""Both kinds have `columns` and `meta`."""


@dataclass(frozen=True)
class PlainTable:
    columns: dict[str, np.ndarray]
    """Arrays of one length."""
    meta: dict[str, Any] = field(default_factory=dict)
    labels: Mapping[str, tuple[Any, str | None]] = field(default_factory=dict)
    """The unit and the description of each column that has them."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def label_of(self, name: str) -> tuple[Any, str | None]:
        return self.labels.get(name, (None, None))

    def as_astropy(self) -> Table:
        """Wraps the arrays, without copying them.

        astropy's constructors would take a tenth of a small image's run, so each column copies an empty one's state.
        """
        from astropy.table import Column, Table

        table = Table(meta=self.meta, copy=False)
        parent, add = weakref.ref(table), partial(OrderedDict.__setitem__, table.columns)
        for name, values in self.columns.items():
            column = np.ndarray.__new__(Column, values.shape, values.dtype, np.ascontiguousarray(values))
            state = _empty_column(name, *self.label_of(name)).copy()
            state["indices"], state["_parent_table"] = [], parent
            object.__setattr__(column, "__dict__", state)
            add(name, column)
        return table


@lru_cache(maxsize=512)
def _empty_column(name: str, unit: Any, description: str | None) -> dict[str, Any]:
    from astropy.table import Column

    column = np.empty(0).view(Column)  # the constructor would give it a `meta`, which its copies must not share
    column.name, column.unit, column.description = name, unit, description
    return {**vars(column)}
