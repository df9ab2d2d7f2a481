"""Growing each source's mask into its faint wings, for as long as the next shell holds significant light."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.cube_protocol import Cube, CubeOperations
from gpuchisel.stages.lines.voxels import Owned, joined, mark_boxes

Boxes = list[tuple[int, int, int]]
"""The sizes of boxes that are centred on a voxel."""

SHELLS = (1.25, 1.5, 2.0, 3.0)  # their thicknesses, in resolution elements: wings fade, so they thicken outwards
UNDER_SEEING = 2.0  # sigmas that a shell, or two in a row, must hold where wings are likely: seeing always leaves some
UNDER_A_BEAM = 2.8  # the same where the noise is correlated, as by a restoring beam, which has none
CORRELATED = 5.0  # voxels that share their noise, above which it is: resampling alone gives under 4
ALONG_THE_SPECTRUM: Boxes = [(3, 1, 1)]
CROSS: Boxes = [(1, 3, 1), (1, 1, 3)]
SQUARE: Boxes = [(1, 3, 3)]
"""Crosses and squares in turn make an octagon, which is round enough."""


def grown(
    backend: CubeOperations, cube: Cube, mask: np.ndarray, cores: Owned, resolution: float, shared_voxels: float
) -> Owned:
    """Adds a rim to every source, and then the shells that are significant. `mask` marks the cores, and is used up.

    All the sources grow at once, so that neighbours share what lies between them.
    """
    count, least = cores.sources, UNDER_A_BEAM if shared_voxels > CORRELATED else UNDER_SEEING

    def significance(shell: Owned) -> np.ndarray:
        totals = np.bincount(shell.owners, np.nan_to_num(backend.voxels_at(cube, shell.voxels)), count)
        return totals / np.sqrt(shared_voxels * np.maximum(np.bincount(shell.owners, minlength=count), 1))

    front = _spread(mask, cores, SQUARE + ALONG_THE_SPECTRUM)
    kept, pending = [cores, front], front.of(np.zeros(count, bool))
    for thickness in SHELLS:
        rings = []
        for step in range(max(round(thickness * resolution), 1)):
            front = _spread(mask, front, SQUARE if step % 2 else CROSS)
            rings.append(front)
        shell = joined(*rings)
        both, own = joined(pending, shell), significance(shell)
        accepted = np.maximum(own, significance(both)) > least
        waiting = ~accepted & (own > 0) & (np.bincount(pending.owners, minlength=count) == 0)
        kept.append(both.of(accepted))
        mask.ravel()[both.of(~accepted & ~waiting).voxels] = False
        pending, front = shell.of(waiting), front.of(accepted | waiting)
    return joined(*kept)


def _spread(mask: np.ndarray, front: Owned, boxes: Boxes) -> Owned:
    """Claims the free voxels in those boxes about the front's."""
    claimed = []
    for size in boxes:
        voxels, centres = mark_boxes(mask, front.voxels, size)
        claimed.append(Owned(voxels, front.owners[centres]))
    return joined(*claimed)
