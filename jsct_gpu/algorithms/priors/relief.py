"""The relief: what is taken off the penalty, so that it leaves faint edges alone. docs/method.md derives it.

An edge is judged by the roughness of its voxels, against that of their surround. Were each pair judged alone, a ramp
would snap to a step at any of several places. Each pass minimizes the paper's penalty less the relief's tangent. So the
optimizers only add one volume, its gradient, to their backprojected residuals.
"""

from collections.abc import Iterable, Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING

from ...devices.backend import Array, Backend, Pairwise, ReliefVolumes, Weighing
from ...model.penalty import neighborhood

if TYPE_CHECKING:
    from ..problem import Block

# In heights, whatever the certainty. A larger step loses little of itself to the penalty, and rings without it.
_HIGHEST = 32.0
_REACH = 3  # voxels to the surround, which is rough for grain: clear of a pore of two voxels and its rim


class Relief:
    """It borrows `spare`, which comes and goes as zeros. Of several energies, one finds the certainty for all."""

    def __init__(self, backend: Backend, penalty: Pairwise, height: float, spare: Array) -> None:
        self._backend, self._penalty, self._height, self._spare = backend, penalty, height, spare
        self._mean = 1 / max(len(neighborhood(backend.grid, 6)[1]), 1)
        self.gradient = backend.new_volume()
        self.certainty: Array | None = None  # until there is one, nothing is relieved

    def find_certainty(self, blocks: Iterable["Block"], least_count: float) -> None:
        """The inverse square of the mean variance of each voxel's rays, so that no streak of metal passes for an edge.

        The inverse alone leaves dark bands between two pieces. Until then, `gradient` must hold the coverage.
        """
        backend, xp, spare = self._backend, self._backend.xp, self._spare
        self.certainty, self.gradient = (certainty := self.gradient), backend.new_volume()
        for block in blocks:
            backend.weigh(block.rays, block.data, least_count, Weighing.VARIANCE)
            block.projector.back(block.rays, spare)
        xp.maximum(spare, 1e-30, out=spare)
        xp.clip(certainty, 0, spare, out=certainty)  # a sheared projector's negative lobes pass these at the fan's rim
        certainty /= spare
        certainty *= certainty
        spare.fill(0)

    def linearize(self, x: Array, energies: Sequence[tuple[Array, "Relief"]]) -> None:
        """The energies share their edges: those of the mean of their volumes' roughness."""
        if self.certainty is None:
            return
        backend, (shares, by_surround, _) = self._backend, (volumes := self._measure(energies))
        backend.differentiate_relief(volumes, _HIGHEST)
        backend.add_surround(by_surround, shares, _REACH, self._mean)  # that sum is its own adjoint
        backend.weighted_gradient(x, shares, self.gradient, self._penalty)
        shares.fill(0)

    def subtract_value(self, x: Array, sums: Array, slices: range | None = None) -> None:
        """Of the voxels in those slices, or of all. It uses up the gradient."""
        if self.certainty is None:
            return
        volumes = self._measure([(x, self)])
        for others in (slice(slices.start), slice(slices.stop, None)) if slices is not None else ():
            self._backend.shaped(volumes.roughness)[others] = 0
        self._backend.add_relief(volumes, _HIGHEST, -self._penalty.strength / self._in_heights(1).strength, sums)
        volumes.roughness.fill(0)

    def _measure(self, energies: Sequence[tuple[Array, "Relief"]]) -> ReliefVolumes:
        volumes = ReliefVolumes(self._spare, self.gradient, self.certainty)
        for volume, relief in energies:
            self._backend.add_voxel_penalties(volume, volumes.roughness, relief._in_heights(len(energies)))
        volumes.surround.fill(0)
        self._backend.add_surround(volumes.roughness, volumes.surround, _REACH, self._mean)
        return volumes

    def _in_heights(self, energies: int) -> Pairwise:
        """With this penalty, a voxel's share is its roughness: about half the sum of its steps, in heights."""
        grid, (_, delta, neighbors) = self._backend.grid, astuple(self._penalty)
        weight = neighborhood(grid, neighbors)[1].sum() / max(len(neighborhood(grid, 6)[1]), 1) or 1.0
        return Pairwise(1 / (weight * delta * self._height * energies), delta, neighbors)
