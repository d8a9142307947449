"""Ring removal: each pixel's gain takes a Newton step of the likelihood in its logarithm, under a Gaussian prior."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from ...coverage import resolution
from ...devices.backend import Array, TableUse, Weighing
from ...physics.gains import Gains
from ..expected_counts import ExpectedCounts
from ..problem import Block
from . import Correction

_INVISIBLE = 0.05  # of the model's error; smaller errors of gain leave no ring that can be seen


class Rings(Correction):
    passes = (1, 2, 6, 10, 14)

    def __init__(self, gains: Gains, model_error: float) -> None:
        self._gains, self.awaited = gains, gains.spread > _INVISIBLE * model_error

    def update(self, model: ExpectedCounts, x: Array, xs: Sequence[Array], spare: Array, done: int) -> None:
        """The volume has taken up most of a ring, so the step also takes over what smoothing would remove from that."""
        if not done:
            return
        problem, gains, rings = model.problem, self._gains, spare
        backend, photon = problem.backend, problem.ray_model.photon
        log_gains = np.zeros_like(gains.first) if model.log_gains is None else model.log_gains
        flat = backend.read_volume(x)
        gains.flatten(flat, backend.grid, resolution(problem.system.geometry)[1])
        backend.write_volume(flat, rings)
        rings -= x

        def summed(block: Block) -> np.ndarray:
            block.rays[...] *= backend.take(problem.rows_inside[block.views])
            return backend.download(block.rays.sum(axis=0))

        slope, taken_up, curvature = (np.zeros_like(log_gains) for _ in range(3))
        for block in problem.blocks():
            block.projector.residuals(x, block.data, TableUse.NONE, block.rays)
            slope += summed(block)
            block.projector.forward(rings, block.rays)
            backend.weigh(block.rays, block.data, photon, Weighing.CURVATURE)
            taken_up += summed(block)
            block.rays.fill(1)
            backend.weigh(block.rays, block.data, photon, Weighing.CURVATURE)
            curvature += summed(block)
        rings.fill(0)
        prior = photon / gains.spread**2
        # What rows share is where voxels miss an edge.
        slope -= curvature * median_filter(slope / (curvature + prior), (5, 1), mode="mirror")
        step = (taken_up - slope - prior * (gains.first + log_gains)) / (curvature + prior)
        seen = curvature > prior  # a row that is left out keeps its estimate
        model.log_gains = gains.plausible(log_gains + step * seen)
