"""The paper's eight algorithms: a subset order, a gradient memory, a voxel step and perhaps momentum."""

import math
from typing import Any

from ..coverage import sparseness
from ..devices.backend import Array, TableUse
from ..model.options import Options
from .optimizer import Optimizer
from .problem import Problem, add_residuals
from .steps import FittedJensenStep, GradientStep, JensenStep, stored_backprojections
from .subsets import visiting_order

_STEADY_PACE = 0.32  # without momentum, the faint streaks inside objects fade long after the edges have settled
_FADING = 18  # passes at full speed; after those the streaks are gone, and what still changes does not show
_FITTED_FADING = 20  # likewise for fitted steps, whose later changes are mostly the noise of the subsets


class SubsetDescent(Optimizer):
    """With an average, each ray's last residual stays in a table, and `total` is that table's backprojection.

    Since backprojection is linear, that gives the iterates of the paper, which keeps a volume for each subset.
    """

    @staticmethod
    def volume_count(options: Options, volume_size: int) -> int:
        recipe = options.recipe
        stored = stored_backprojections(options, volume_size) if recipe.step == "jensen" else 0
        return 3 + (recipe.memory == "average") + recipe.momentum + stored

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.x, self._next, self.fresh = (self.backend.new_volume() for _ in range(3))
        self._step: JensenStep | GradientStep
        if options.recipe.step == "jensen":
            self.follows_image = options.algorithm == "sa-js" and options.analytic_start and bool(options.model_error)
            self._step = (FittedJensenStep if self.follows_image else JensenStep)(problem, options, self.fresh)
        else:
            self._step = GradientStep(problem, options, [self.x, self._next, self.fresh])
        # With few views, passes go on changing streaks that the data do not decide.
        self._allowance = sparseness(problem.system.geometry) ** 0.75
        self.total: Array | None = None
        if options.recipe.memory == "average":
            self.total, self.saved_volumes = self.backend.new_volume(), ("x", "total")

    @property
    def chosen(self) -> dict[str, float]:
        return self._step.chosen

    def pace(self, passes: int) -> float:
        speed = min(self._step.pace * self.problem.subset_count, 1.0)
        if self.follows_image:
            return speed * _STEADY_PACE * max(speed * passes / _FITTED_FADING, 1) ** 10
        return speed * min(_STEADY_PACE * max(speed * passes / _FADING, 1) ** 4, 1) * self._allowance

    def prepare(self, image: Array) -> None:
        self._step.prepare(self.problem, image, (self._next, self.fresh))

    def run_pass(self, index: int) -> bool:
        if index == 0 and self.options.table == "initial" and self.total is not None:
            add_residuals(self.problem.parts(TableUse.STORE), self.x, TableUse.STORE, self.total)
            return False
        order = visiting_order(self.options.recipe.order, self.problem.subset_count, self.options.seed, index)
        use = TableUse.NONE if self.total is None else TableUse.SWAP
        for subset, parts in self.problem.subsets(order, use):
            add_residuals(self._step.watch(parts), self.x, use, self.fresh)
            self._step(subset, self.x, self._next, self.total, self.fresh)
            self.x, self._next = self._next, self.x
        return True


class AcceleratedDescent(SubsetDescent):
    """Fast-JS: the full step is taken from a point extrapolated by Nesterov's sequence."""

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.ahead, self.t = self.backend.new_volume(), 1.0
        self.saved_volumes = ("x", "ahead")

    def pace(self, passes: int) -> float:
        return self._step.pace * self.t / 2

    def saved_values(self) -> dict[str, Any]:
        return {"t": self.t}

    def restore_values(self, values: dict[str, Any]) -> None:
        self.t = values["t"]

    def run_pass(self, index: int) -> bool:
        xp = self.backend.xp
        if index == 0:
            self.ahead[...] = self.x
        add_residuals(self.problem.parts(), self.ahead, TableUse.NONE, self.fresh)
        self._step(0, self.ahead, self._next, None, self.fresh)
        next_t = (1 + math.sqrt(1 + 4 * self.t**2)) / 2
        xp.subtract(self._next, self.x, out=self.ahead)
        self.ahead *= (self.t - 1) / next_t
        self.ahead += self._next
        xp.maximum(self.ahead, 0, out=self.ahead)  # the surrogate is built for attenuations of 0 or more
        self.x, self._next, self.t = self._next, self.x, next_t
        return True
