"""Metal artifact reduction by weights: a ray's model error grows with its line integral through metal."""

from ...devices.backend import Array
from ..expected_counts import ExpectedCounts
from . import Correction

_METAL_ERROR = 0.15  # of that line integral: about what hardening takes from it in a baggage scanner's beam


class MetalWeights(Correction):
    needs_image = True

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold

    def prepare(self, model: ExpectedCounts, image: Array, spare: Array) -> None:
        problem, backend, metal = model.problem, model.problem.backend, spare
        if 2 * backend.largest(image) <= self._threshold:
            return
        # A voxel fades in from half the threshold, so that none flips.
        backend.xp.subtract(image, self._threshold / 2, out=metal)
        metal *= 2
        backend.xp.maximum(metal, 0, out=metal)
        backend.xp.minimum(metal, image, out=metal)
        metal *= _METAL_ERROR / problem.ray_model.error
        for block in problem.blocks(rewriting=True):
            block.projector.forward(metal, block.rays)
            backend.add_errors(block.data.as_measured(), block.rays)
        metal.fill(0)
