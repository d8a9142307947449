"""What is known of the volume beforehand. The optimizers reach a prior only through this protocol."""

from typing import Protocol, Self

from ...devices.backend import Array, Backend, MomentumVolumes, Solver
from ...projectors.base import Projector


class Prior(Protocol):
    """Plain data, since a plan holds it. The steps are `Backend`'s of the same names, on the data term plus this."""

    def scaled(self, factor: float) -> Self: ...

    def add_value(self, backend: Backend, x: Array, sums: Array) -> None:
        """sums[0] += its value at `x`."""

    def add_curvature_product(self, backend: Backend, x: Array, out: Array, scale: float) -> None:
        """out += scale * A x, for a matrix A that bounds its Hessian."""

    def jensen_step(self, backend: Backend, volumes: tuple[Array, ...], z: float, solver: Solver) -> None:
        """`volumes` are x, out, b, total and fresh."""

    def gradient_step(self, backend: Backend, volumes: tuple[Array, ...], lipschitz: float) -> None:
        """`volumes` are x, out, total and fresh."""

    def momentum_step(
        self,
        backend: Backend,
        volumes: MomentumVolumes,
        terms: tuple[float, float, float],
        pending: tuple[Projector, Array] | None,
    ) -> None:
        """`terms` are the gain, the step size and the momentum. `pending` rays are first backprojected into `fresh`."""
