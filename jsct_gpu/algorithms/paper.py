"""The paper's eight algorithms: a subset order, a gradient memory, a voxel step and perhaps momentum."""

import math
from typing import Any

from ..devices.backend import Array, TableUse
from ..model.options import Options
from .optimizer import Optimizer
from .problem import Problem, add_residuals
from .steps import FittedJensenStep, GradientStep, JensenStep, stored_backprojections
from .subsets import visiting_order

_LONGEST_ON_AN_AVERAGE = 1.5  # of the sequence t. An average lags by about a pass, and more momentum swings with that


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
            # Fitted steps are as long as an average bears, so momentum on top of them would swing.
            recipe = options.recipe
            averages_at_random = (recipe.order, recipe.memory, recipe.momentum) == ("random", "average", False)
            self.needs_image = averages_at_random and options.analytic_start and bool(options.model_error)
            self._step = (FittedJensenStep if self.needs_image else JensenStep)(problem, options, self.fresh)
        else:
            self._step = GradientStep(problem, options, [self.x, self._next, self.fresh])
        self.total: Array | None = None
        if options.recipe.memory == "average":
            self.total, self.saved_volumes = self.backend.new_volume(), ("x", "total")

    @property
    def chosen(self) -> dict[str, float]:
        return self._step.chosen

    def prepare(self, image: Array) -> None:
        self._step.prepare(self.problem, image, (self._next, self.fresh))

    def run_pass(self, index: int) -> bool:
        if index == 0 and self.options.table == "initial" and self.total is not None:
            add_residuals(self.problem.blocks(TableUse.STORE), self.x, TableUse.STORE, self.total)
            return False
        order = visiting_order(self.options.recipe.order, self.problem.subset_count, self.options.seed, index)
        use = TableUse.NONE if self.total is None else TableUse.SWAP
        with self.problem.relieving(self.total):
            for subset, blocks in self.problem.subsets(order, use):
                if self.total is None and self.problem.relief:  # each subset takes its share, as of the penalty
                    self.backend.xp.divide(self.problem.relief.gradient, len(order), out=self.fresh)
                add_residuals(self._step.watch(blocks), self.x, use, self.fresh)
                self._step(subset, self.x, self._next, self.total, self.fresh)
                self.x, self._next = self._next, self.x
        return True


class AcceleratedDescent(SubsetDescent):
    """Each pass starts from a point extrapolated by Nesterov's sequence. With all views at once, that is Fast-JS."""

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.ahead, self.t = self.backend.new_volume(), 1.0
        self.saved_volumes += ("ahead",)

    @property
    def steps_in_a_pass(self) -> float:
        return self.problem.subset_count * max(self.t / 2, 1)

    def saved_values(self) -> dict[str, Any]:
        return {"t": self.t}

    def restore_values(self, values: dict[str, Any]) -> None:
        self.t = values["t"]

    def run_pass(self, index: int) -> bool:
        if index == 0:
            self.ahead[...] = self.x
        self.x, self.ahead = self.ahead, self.x
        stepped, xp = super().run_pass(index), self.backend.xp
        if self.total is not None:
            self.t = min(self.t, _LONGEST_ON_AN_AVERAGE)
        next_t = (1 + math.sqrt(1 + 4 * self.t**2)) / 2
        xp.subtract(self.x, self.ahead, out=self.ahead)
        self.ahead *= (self.t - 1) / next_t
        self.ahead += self.x
        xp.maximum(self.ahead, 0, out=self.ahead)  # the surrogate is built for attenuations of 0 or more
        self.t = next_t
        return stepped
