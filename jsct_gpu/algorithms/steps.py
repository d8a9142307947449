"""The paper's two voxel updates. Each takes backprojected residuals to a new volume."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..coverage import views_of_a_voxel
from ..devices.backend import Array, Solver
from ..model.options import Options
from ..support.errors import InputError
from .curvature import find_curvature
from .lipschitz import lipschitz_bound
from .problem import Block, Problem, add_counts

NO_RAYS = "no ray of the scan meets the grid. Check the grid's center and voxel_size, in millimetres"
_MOST_STORED_BYTES = 1 << 30
_PAST_THE_WHOLE = 2.0  # the longest step, over that for the curvature of all data: descent is stable up to there
_PAST_ONE_SUBSET = 3.0  # likewise for the largest subset's, which protects the voxels that few views see
_FLATTER = 1 / 32  # Z is cut by this and b grows to match, which keeps b + g positive
_SOLVERS = {
    "fixed-trust-region": Solver.FIXED_TRUST_REGION,
    "trust-region": Solver.TRUST_REGION,
    "closed-form": Solver.CLOSED_FORM,
}


def shares(options: Options) -> int:
    """Without a memory of the other subsets, a step sees one share of the data, and so one share of the penalty."""
    return options.subsets if options.recipe.memory == "none" else 1


def stored_backprojections(options: Options, volume_size: int) -> int:
    """OS-JS needs H^T d for each subset. Where those would take too much memory, it keeps one and redoes it."""
    count = shares(options)
    return count if 4 * count * volume_size <= _MOST_STORED_BYTES else 1


class JensenStep:
    def __init__(self, problem: Problem, options: Options, spare: Array) -> None:
        self._backend, self._solver = problem.backend, _SOLVERS[options.solver]
        self._shares = shares(options)
        self._prior = problem.prior.scaled(1 / self._shares)
        longest = require_rays(problem.longest_path(spare))
        self.z, self.chosen = longest * problem.ray_model.likelihood.temper, {"longest_path": longest}
        count = stored_backprojections(options, self._backend.volume_size)
        self._b = [self._backend.new_volume() for _ in range(count)]

    def prepare(self, problem: Problem, image: Array, spares: tuple[Array, Array]) -> None:
        if len(self._b) == self._shares:
            for k, blocks in problem.subsets(range(problem.subset_count)):
                add_counts(blocks, self._b[k % self._shares])

    def watch(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Passes a subset's blocks on, and takes from them what the next step needs."""
        redo = len(self._b) < self._shares
        if redo:
            self._b[0].fill(0)
        for block in blocks:
            if redo:
                add_counts([block], self._b[0])
            yield block

    def __call__(self, subset: int, x: Array, out: Array, total: Array | None, fresh: Array) -> None:
        b = self._b[subset % len(self._b)]
        self._prior.jensen_step(self._backend, (x, out, b, total, fresh), self.z, self._solver)


class FittedJensenStep(JensenStep):
    """For an average over subsets. The surrogate's curvature is b Z, so b alone gives each voxel a step of its own."""

    def prepare(self, problem: Problem, image: Array, spares: tuple[Array, Array]) -> None:
        (b,), count, whole = self._b, problem.subset_count, image
        find_curvature(problem, image, b, *spares, whole=whole)
        # A residual acts until its subset is drawn again, and what only its own view sees must not overshoot by then.
        views = views_of_a_voxel(problem.system.geometry) / count
        whole /= min(views, _PAST_THE_WHOLE * count / (count + 1))  # one subset is plain descent
        b /= _PAST_ONE_SUBSET
        self._backend.xp.maximum(b, whole, out=b)
        self.z *= _FLATTER
        b /= self.z


class GradientStep:
    def __init__(self, problem: Problem, options: Options, spares: list[Array]) -> None:
        self._backend, count = problem.backend, shares(options)
        bound = lipschitz_bound(problem, options.lipschitz, spares)
        self._lipschitz = require_rays(bound) / count
        self._prior = problem.prior.scaled(1 / count)
        self.chosen = {"lipschitz_bound": bound}

    def prepare(self, problem: Problem, image: Array, spares: tuple[Array, Array]) -> None:
        pass

    def watch(self, blocks: Iterable[Block]) -> Iterable[Block]:
        return blocks

    def __call__(self, subset: int, x: Array, out: Array, total: Array | None, fresh: Array) -> None:
        self._prior.gradient_step(self._backend, (x, out, total, fresh), self._lipschitz)


def require_rays(size_of_h: float) -> float:
    if not np.isfinite(size_of_h):
        raise InputError("the projector returns NaN or infinite values; expected finite path lengths")
    if size_of_h <= 0:
        raise InputError(NO_RAYS)
    return size_of_h
