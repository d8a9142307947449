"""vr-js: variance-reduced Jensen steps with momentum and a guard. docs/method.md derives it.

A cycle is a snapshot, which projects all views at one volume, and then passes of steps. Each step corrects the
snapshot's gradient by how far one subset's residuals have moved since. The snapshot also yields the objective,
so a cycle that raised it is undone, and tried again with less momentum.
"""

import math

import numpy as np

from ..devices.backend import MomentumVolumes, TableUse
from ..model.coverage import views_of_a_voxel
from .monitor import remaining_moves
from .optimizer import Optimizer, Options
from .problem import Problem, add_residuals
from .steps import require_rays
from .subsets import visiting_order

_SHORT_CYCLE, _CYCLE = ["snapshot", "steps", "steps"], ["snapshot", "steps", "steps", "steps"]
_OPENING = [*_SHORT_CYCLE, "curvature"]  # by then the volume has the edges that the split should follow
_COLD_OPENING = ["approach", *_OPENING, *_SHORT_CYCLE]
_MOST_MOMENTUM, _APPROACH_MOMENTUM = 0.94, 0.7
_STEP = 1.15  # Nesterov's iteration is stable up to 4/3
_MOST_IN_ORDER = 16  # subsets. In their order, their noise cancels; with more of them, it resonates with the momentum
_SPLIT_RANGE = (0.25, 24.0)  # of the typical attenuation
_ROUNDING = 1e-10  # of the objective; float32 projections leave about that much
_RUNAWAY = 4.0  # times the last cycle's move
_POOR_START = 0.5  # a first move of this share of a given volume


class VarianceReduced(Optimizer):
    saved_volumes = ("x", "ahead", "anchor", "curvature", "kept")
    saved_values = ("agenda", "momentum", "step", "kept_objective", "last_move", "remaining", "warm", "retreats")

    @staticmethod
    def volume_count(options: Options, subsets: int, volume_size: int) -> int:
        return 7

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        new = self.backend.new_volume
        self.x, self.ahead, self._next, self.fresh = new(), new(), new(), new()
        self.anchor, self.curvature, self.kept = new(), new(), new()
        self._least = problem.data.least_count()
        # Momentum adds up 1 / (1 - momentum) steps. Much past the views in a subset, their noise grows.
        views = views_of_a_voxel(problem.system.geometry) / problem.subset_count
        reach = views * (1.6 if problem.subset_count <= _MOST_IN_ORDER else 0.9)
        self.momentum, self.step = float(np.clip(1 - 1 / reach, 0, _MOST_MOMENTUM)), _STEP
        self.agenda: list[str] = []
        self.kept_objective: float | None = None
        self.last_move: float | None = None
        self.remaining: float | None = None
        self.warm, self.retreats = False, 0

    @property
    def chosen(self) -> dict[str, float]:
        return {"momentum": self.momentum, "retreats": self.retreats}

    def run_pass(self, index: int) -> bool:
        if index == 0:
            self._begin()
        self.agenda = self.agenda or list(_CYCLE)
        task = self.agenda.pop(0)
        if task == "steps":
            return self._take_steps(index)
        {"approach": self._approach, "curvature": self._find_curvature, "snapshot": self._snapshot}[task]()
        return False

    def _begin(self) -> None:
        """One projection each way, in place of the paper's precomputation of Z and H^T d."""
        self._find_curvature()
        self.ahead[...] = self.x
        size = self.backend.squares(self.x, self.x)[1] / self.backend.grid.size
        if self.options.analytic_start:
            self.agenda = ["approach", *_OPENING]
        elif size >= 0.999 * self.backend.largest(self.x) ** 2:  # a constant
            self.agenda = list(_COLD_OPENING)
        else:
            self.agenda, self.warm = list(_OPENING), True  # until it proves a poor start

    def _find_curvature(self) -> None:
        """Jensen's split of each ray in proportion to a volume u gives H^T (d H u) / u: long steps in dense voxels.

        Every subset stands for all the data, so each voxel takes the largest of their curvatures.
        """
        backend, xp, u = self.backend, self.backend.xp, self.anchor
        xp.multiply(self.x, 1 / self.options.typical_attenuation, out=u)
        self._next[...] = u
        backend.add_roughness_product(u, self._next, -1 / 12, 6)
        xp.maximum(u, self._next, out=u)  # fills the holes that noise leaves, and keeps thin walls
        xp.clip(u, *_SPLIT_RANGE, out=u)
        self.curvature.fill(0)
        for _, parts in self.problem.subsets(range(self.problem.subset_count)):
            for part in parts:
                part.projector.forward(u, part.rays)
                backend.weigh(part.rays, part.data, self._least, as_residuals=False)
                part.projector.back(part.rays, self.fresh)
            xp.maximum(self.curvature, self.fresh, out=self.curvature)
            self.fresh.fill(0)
        self.curvature *= self.problem.subset_count
        self.curvature /= u
        require_rays(backend.largest(self.curvature))

    def _approach(self) -> None:
        """Ordered subsets on the likelihood's parabola about the data. Far from those, Beer's law would overshoot."""
        self.anchor.fill(0)
        self.ahead[...] = self.x
        for _, parts in self.problem.subsets(range(self.problem.subset_count)):
            for part in parts:
                part.projector.forward(self.ahead, part.rays)
                self.backend.weigh(part.rays, part.data, self._least, as_residuals=True)
                part.projector.back(part.rays, self.fresh)
            self._move(min(self.momentum, _APPROACH_MOMENTUM))
        self.ahead[...] = self.x
        self.kept_objective = self.last_move = None

    def _snapshot(self) -> None:
        self.anchor.fill(0)
        value = self.problem.objective(self.x, residuals=self.anchor)
        if self.kept_objective is not None:
            if not value <= self.kept_objective + _ROUNDING * abs(self.kept_objective):
                self._retreat([])
                return
            move = math.sqrt(self.backend.squares(self.x, self.kept)[0])  # 0 after a retreat
            self.last_move, self.warm = move or self.last_move, False
        self.kept[...], self.kept_objective = self.x, value

    def _take_steps(self, index: int) -> bool:
        count = self.problem.subset_count
        in_order = count <= _MOST_IN_ORDER and not self.retreats
        order = visiting_order("rotated" if in_order else "shuffled", count, self.options.seed, index)
        for _, parts in self.problem.subsets(order, TableUse.SUBTRACT):
            add_residuals(parts, self.ahead, TableUse.SUBTRACT, self.fresh)
            self._move(self.momentum)
        # The run may end before the next snapshot, so a runaway is caught here already.
        size_of_move, size = map(math.sqrt, self.backend.squares(self.kept, self.x))
        first_limit = (_POOR_START if self.warm else _RUNAWAY) * size
        limit = first_limit if self.last_move is None else max(_RUNAWAY * self.last_move, 1e-3 * size)
        if not size_of_move <= (limit if size else math.inf):
            self._retreat(_SHORT_CYCLE[1:])  # the table still holds the kept volume's residuals
            return False
        if "steps" not in self.agenda[:1] and (self.last_move or size_of_move == 0):
            # A retreat shortens the moves without bringing the optimum nearer.
            to_come = remaining_moves(size_of_move, self.last_move or 1.0) * 2**self.retreats
            self.remaining = to_come / math.sqrt(self.backend.grid.size)
        return True

    def distance(self, changes: list[float]) -> float | None:
        return self.remaining  # from whole cycles, since momentum swings the volume within one

    def _move(self, momentum: float) -> None:
        volumes = MomentumVolumes(self.x, self.ahead, self._next, self.anchor, self.fresh, self.curvature)
        self.backend.momentum_step(volumes, self.problem.subset_count, self.step, momentum, self.problem.prior)
        self.ahead, self._next = self._next, self.ahead

    def _retreat(self, agenda: list[str]) -> None:
        """Back to the last snapshot, with steps half as long in effect."""
        self.x[...] = self.kept
        self.ahead[...] = self.kept
        if self.warm:
            self.agenda, self.warm = list(_COLD_OPENING), False
            return
        self.agenda, self.retreats = agenda + ["curvature"] * ("curvature" in self.agenda), self.retreats + 1
        if self.momentum > 0.25:
            self.momentum = max(2 * self.momentum - 1, 0.0)
        else:
            self.momentum, self.step = 0.0, self.step / 2
