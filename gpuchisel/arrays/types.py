"""Names for the kinds of arrays that pass between the layers."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Shape: TypeAlias = tuple[int, int]
"""The numbers of rows and of columns."""

FloatImage: TypeAlias = NDArray[np.float32]
"""An image in the input's units, with NaN for blanks."""

LabelImage: TypeAlias = NDArray[np.int32]
"""An image of labels, which count from 1. A pixel with no label is 0."""
