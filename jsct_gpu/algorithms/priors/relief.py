"""The relief: what is taken off the penalty, so that it leaves faint edges alone. docs/method.md derives it.

Each pass minimizes the paper's penalty less the relief's tangent. So the optimizers only add one volume, its gradient,
to their backprojected residuals.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from ...devices.backend import Array, Backend, Edges, Pairwise, Weighing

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
        """The energies share their edges: those of the mean of their volumes, each in its own heights."""
        for volume, relief in energies:
            self._backend.xp.multiply(volume, self._height / relief._height / len(energies), out=self.gradient)
            spare += self.gradient
        self._backend.relief_gradient(x, self.gradient, self._edges(spare), self._penalty)
        spare.fill(0)

    def subtract_value(self, x: Array, sums: Array) -> None:
        self._backend.subtract_relief(self._edges(x), self._penalty, sums)

    def _edges(self, guide: Array) -> Edges:
        return Edges(guide, self.certainty, self._height, _HIGHEST * self._height)

    def of_slices(self, host: Backend, slices: slice) -> "Relief":
        part = Relief(host, self._penalty, self._height)
        host.write_volume(self._backend.read_volume(self.certainty)[slices], part.certainty)
        return part
