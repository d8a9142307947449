"""How much of the rays each voxel gets: the backprojection of 1 for every ray that was measured."""

import numpy as np

from ..devices.backend import Array
from ..devices.keeping import current_keep
from ..model.grid import Grid
from .problem import Problem

_ROOM = 4  # times a volume must be free, for one more to be kept


def add_coverage(problem: Problem, volume: Array, untrimmed: Grid) -> None:
    backend = problem.backend
    if (kept := _kept(problem, untrimmed)) is not None:
        backend.shaped(volume)[...] += kept[untrimmed.overlap(backend.grid)[0]]
        return
    for block in problem.blocks():
        backend.xp.sign(block.data.blank, out=block.rays[: len(block.data.blank)])
        block.rays[len(block.data.blank) :] = block.rays[0]
        block.projector.back(block.rays, volume)


def _kept(problem: Problem, untrimmed: Grid) -> Array | None:
    """An engine has it on the grid before its air is trimmed, which is the same for every bag."""
    blocks, keep = problem.block_views, current_keep()
    if (
        not (keep and keep.has_tables)
        or problem.data.blank_varies
        or (system := problem.system.on_grid(untrimmed)) is None
    ):
        return None
    measured, backend = problem.data.blank_of(blocks[0]) > 0, system.backend

    def backprojected() -> Array | None:
        if _ROOM * (4 * backend.volume_size + system.working_bytes(blocks)) > backend.free_bytes():
            return None
        with backend.lasting():
            volume = backend.new_volume()
        rays = problem.new_rays()
        rays[...] = backend.take(measured.astype(np.float32))
        for views, projector in zip(blocks, system.projectors(blocks), strict=True):
            projector.back(rays[: len(views)], volume)
        backend.wait()
        return backend.shaped(volume)

    return keep.table((type(system), backend.name, system.geometry, untrimmed, measured.tobytes()), backprojected)
