"""Small images of single sources, with their neighbours taken away."""

from __future__ import annotations

import numpy as np

from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import residual, source_model


class Cutter:
    """In the input's units, with NaN for blanks and beyond the edge."""

    def __init__(self, findings: Findings) -> None:
        self.model, self.scale = source_model(findings.tables, findings.shape)
        self.residual = residual(findings)

    def squares(self, which: np.ndarray, side: int) -> np.ndarray:
        """Cuts a square for each source, centred on its nearest pixel. It keeps that source's parts."""
        model, (height, width), around = self.model, self.residual.shape, np.arange(side) - side // 2
        rows, columns = (np.rint(each[which]).astype(int)[:, None] + around for each in (model.y, model.x))
        rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        squares = np.where(inside, self.residual[rows.clip(0, height - 1), columns.clip(0, width - 1)], np.nan)
        squares -= model.local_background[which, None, None] * self.scale
        for places, sources in (np.arange(len(which)), which), model.family.parts_of(which):
            light = model.profiles.light_of(np.repeat(sources, side**2), columns[places].ravel(), rows[places].ravel())
            np.add.at(squares, places, light.reshape(-1, side, side) * self.scale)
        return squares
