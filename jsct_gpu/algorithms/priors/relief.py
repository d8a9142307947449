"""The relief: what is taken off the penalty, so that it leaves faint edges alone. docs/method.md derives it.

An edge is judged by the roughness of its voxels. Were each pair judged alone, a ramp would snap to a step at any of
several places. Each pass minimizes the paper's penalty less the relief's tangent. So the optimizers only add one
volume, its gradient, to their backprojected residuals.
"""

from collections.abc import Iterable, Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING

from ...devices.backend import Array, Backend, Pairwise, Weighing
from ...model.penalty import neighborhood

if TYPE_CHECKING:
    from ..problem import Block

_HIGHEST = 12.0  # heights. A larger step loses little of itself to the penalty, and rings without it


class Relief:
    """A `spare` volume comes and goes as zeros."""

    VOLUMES = 2

    def __init__(self, backend: Backend, penalty: Pairwise, height: float) -> None:
        self._backend, self._penalty, self._height = backend, penalty, height
        self.gradient, self.certainty = backend.new_volume(), backend.new_volume()

    def find_certainty(self, blocks: Iterable["Block"], least_count: float, spare: Array) -> None:
        """The inverse square of the mean variance of each voxel's rays, so that no streak of metal passes for an edge.

        The inverse alone leaves dark bands between two pieces.
        """
        backend, xp = self._backend, self._backend.xp
        for block in blocks:
            backend.weigh(block.rays, block.data, least_count, Weighing.VARIANCE)
            block.projector.back(block.rays, spare)
            xp.sign(block.rays, out=block.rays)
            block.projector.back(block.rays, self.certainty)
        xp.maximum(spare, 1e-30, out=spare)
        self.certainty /= spare
        self.certainty *= self.certainty
        spare.fill(0)

    def linearize(self, x: Array, energies: Sequence[tuple[Array, "Relief"]], spare: Array) -> None:
        """The energies share their edges: those of the mean of their volumes' roughness."""
        backend, xp, upper = self._backend, self._backend.xp, self.gradient
        for volume, relief in energies:
            backend.add_voxel_penalties(volume, spare, relief._in_heights(len(energies)))
        spare *= self.certainty
        spare *= spare
        xp.multiply(spare, _HIGHEST**-2, out=upper)
        for squares in (upper, spare):
            squares += 1
            xp.reciprocal(squares, out=squares)
        xp.subtract(upper, spare, out=spare)  # the share of each voxel's penalty that is relieved
        backend.weighted_gradient(x, spare, self.gradient, self._penalty)
        spare.fill(0)

    def subtract_value(self, x: Array, sums: Array, certainty: Array | None = None) -> None:
        """A voxel with no `certainty` adds nothing."""
        in_heights, certainty = self._in_heights(1), self.certainty if certainty is None else certainty
        terms = _HIGHEST, -self._penalty.strength / in_heights.strength
        self._backend.add_relief(x, certainty, in_heights, terms, sums)

    def _in_heights(self, energies: int) -> Pairwise:
        """With this penalty, a voxel's share is its roughness: about half the sum of its steps, in heights."""
        grid, (_, delta, neighbors) = self._backend.grid, astuple(self._penalty)
        weight = neighborhood(grid, neighbors)[1].sum() / max(len(neighborhood(grid, 6)[1]), 1) or 1.0
        return Pairwise(1 / (weight * delta * self._height * energies), delta, neighbors)
