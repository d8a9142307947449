"""Metal artifact reduction by weights: a ray's model error grows with its line integral through metal."""

from types import ModuleType

import numpy as np

from ...devices.backend import Array
from ..expected_counts import ExpectedCounts
from . import Correction

_METAL_ERROR = 0.15  # of that line integral: about what hardening takes from it in a baggage scanner's beam


class MetalWeights(Correction):
    needs_image = True

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold

    def prepare(self, model: ExpectedCounts, image: Array, spare: Array) -> None:
        problem, backend, outside = model.problem, model.problem.backend, model.outside
        factor = _METAL_ERROR / problem.ray_model.error
        if 2 * backend.largest(image) > self._threshold:
            self._write_metal(backend.xp, image, factor, spare)
            for block in problem.blocks(rewriting=True):
                block.projector.forward(spare, block.rays)
                backend.add_errors(block.data.as_measured(), block.rays)
            spare.fill(0)
        if outside and 2 * outside.volume.max() > self._threshold:
            self._write_metal(np, outside.volume, factor, metal := np.empty_like(outside.volume))
            for block in outside.through_outside(metal, problem.blocks(rewriting=True), spare):
                backend.add_errors(block.data.as_measured(), block.rays)

    def _write_metal(self, xp: ModuleType, image: Array, factor: float, metal: Array) -> None:
        """A voxel fades in from half the threshold, so that none flips."""
        xp.subtract(image, self._threshold / 2, out=metal)
        metal *= 2
        xp.maximum(metal, 0, out=metal)
        xp.minimum(metal, image, out=metal)
        metal *= factor
