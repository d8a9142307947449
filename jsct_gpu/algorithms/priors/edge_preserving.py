"""The paper's penalty, which the voxel kernels minimize together with the data term's surrogate."""

from dataclasses import replace
from typing import Self

from ...devices.backend import Array, Backend, MomentumVolumes, Pairwise, Solver
from ...projectors.base import Projector


class EdgePreserving(Pairwise):
    def scaled(self, factor: float) -> Self:
        return replace(self, strength=self.strength * factor)

    def add_value(self, backend: Backend, x: Array, sums: Array) -> None:
        backend.add_penalty(x, self, sums)

    def add_curvature_product(self, backend: Backend, x: Array, out: Array, scale: float) -> None:
        backend.add_roughness_product(x, out, scale * self.strength, self.neighbors)

    def jensen_step(self, backend: Backend, volumes: tuple[Array, ...], z: float, solver: Solver) -> None:
        if solver is Solver.FIXED_TRUST_REGION and not self.strength:
            solver = Solver.CLOSED_FORM  # which is then the region's first bound
        x, out, b, total, fresh = volumes
        backend.jensen_step(x, out, b, total, fresh, z, self, solver)

    def gradient_step(self, backend: Backend, volumes: tuple[Array, ...], lipschitz: float) -> None:
        x, out, total, fresh = volumes
        backend.gradient_step(x, out, total, fresh, lipschitz, self)

    def momentum_step(
        self,
        backend: Backend,
        volumes: MomentumVolumes,
        terms: tuple[float, float, float],
        pending: tuple[Projector, Array] | None,
    ) -> None:
        if pending is None:
            backend.momentum_step(volumes, *terms, self)
        else:
            pending[0].back_and_step(pending[1], volumes, *terms, self)
