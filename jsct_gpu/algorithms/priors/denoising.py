"""Plug and play: the caller's denoiser takes the penalty's place, by ADMM. docs/toolkit.md has the method."""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

from ...devices.backend import Array, Backend, MomentumVolumes, Pairwise, Solver
from ...projectors.base import Projector
from ...support import checks
from ...support.errors import InputError

_NONE = Pairwise(0.0, 1.0, 6)


class PlugAndPlay:
    """As a prior it is `weight / 2 * |x - target|^2`, which no objective counts. `update` moves the target."""

    VOLUMES = 2

    def __init__(self, backend: Backend, denoise: Callable[[Any, float], Any], sigma: float, weight: float) -> None:
        self._backend, self._denoise, self._sigma, self._weight = backend, denoise, sigma, weight
        self.volumes = {"target": backend.new_volume(), "removed": backend.new_volume()}

    def update(self, x: Array) -> None:
        backend, (target, removed) = self._backend, self.volumes.values()
        removed += x
        on_device = backend.name != "cpu" and getattr(self._denoise, "accepts_cupy", False) is True
        noisy = (
            backend.give_volume(removed, int(backend.name.removeprefix("cuda:")))
            if on_device
            else backend.read_volume(removed)
        )
        with backend.suspended():
            clean = checks.real_array("what the prior returned", checks.adopted(self._denoise(noisy, self._sigma)))
        if clean.shape != backend.grid.shape:
            raise InputError(
                f"the prior returned shape {clean.shape}; expected that of the volume it got, {backend.grid.shape}"
            )
        if not float(abs(clean).max()) < float("inf"):
            raise InputError("the prior returned NaN or infinite values; expected a volume in 1/mm")
        backend.shaped(target)[...] = backend.take(clean)
        removed -= target
        target -= removed

    def scaled(self, factor: float) -> Self:
        made = copy(self)
        made._weight *= factor
        return made

    def add_value(self, backend: Backend, x: Array, sums: Array) -> None:
        pass

    def add_curvature_product(self, backend: Backend, x: Array, out: Array, scale: float) -> None:
        pass  # the steps below take it exactly

    def jensen_step(self, backend: Backend, volumes: tuple[Array, ...], z: float, solver: Solver) -> None:
        x, out, b, total, fresh = volumes
        backend.jensen_step(x, out, b, total, fresh, z, _NONE, Solver.CLOSED_FORM)
        self._pull(out, backend.xp.multiply(b, z / self._weight, out=fresh))
        fresh.fill(0)

    def gradient_step(self, backend: Backend, volumes: tuple[Array, ...], lipschitz: float) -> None:
        x, out, total, fresh = volumes
        backend.gradient_step(x, out, total, fresh, lipschitz, _NONE)
        self._pull(out, lipschitz / self._weight)

    def momentum_step(
        self,
        backend: Backend,
        volumes: MomentumVolumes,
        terms: tuple[float, float, float],
        pending: tuple[Projector, Array] | None,
    ) -> None:
        if pending:
            pending[0].back(pending[1], volumes.fresh)
        pull = backend.xp.subtract(self.volumes["target"], volumes.ahead, out=volumes.out)
        pull *= self._weight / terms[0]
        volumes.fresh[...] += pull
        volumes.curvature[...] += self._weight
        backend.momentum_step(volumes, *terms, _NONE)
        volumes.curvature[...] -= self._weight

    def _pull(self, x: Array, ratio: Any) -> None:
        """To the least of the two parabolas, of which the data's has `ratio` times our curvature. Uses that up."""
        x *= ratio
        x += self.volumes["target"]
        ratio += 1
        x /= ratio
        self._backend.xp.maximum(x, 0, out=x)
