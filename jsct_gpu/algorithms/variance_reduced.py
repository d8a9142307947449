"""vr-js: variance-reduced Jensen steps with momentum and a guard. docs/method.md derives it.

After an approach, the run is made of cycles. A cycle is a snapshot, which projects all views at one volume, and then
passes of steps. Each step corrects the snapshot's gradient by how far one subset's residuals have moved since. The
snapshot also yields the objective, so a cycle that raised it is undone, and tried again with less momentum.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..coverage import views_of_a_voxel
from ..devices.backend import MomentumVolumes, TableUse, Weighing
from ..model.options import Options
from .curvature import find_curvature
from .guard import Guard
from .optimizer import Optimizer
from .problem import Block, Problem, add_residuals_but_the_last
from .steps import require_rays
from .subsets import visiting_order

_APPROACHES = 2  # from FBP under a model error. Until then, a snapshot would be out of date at once
_SHORT_CYCLE, _CYCLE = 2, 3  # passes of steps; each cycle pays one more for its snapshot
_MOST_MOMENTUM = 0.94  # it then adds up 16 steps, which is a pass of the usual subsets
_APPROACH_MOMENTUM = 0.7  # with no snapshot to cancel the subsets' noise, more would add that up
# Momentum adds up 1 / (1 - momentum) steps. Past this many for each view of a subset, their noise grows.
_REACH_IN_ORDER, _REACH_SHUFFLED = 1.6, 0.9
_REACH_IN_ORDER_WEIGHTED = 2.8  # a model error evens out the weights, which makes the subsets more alike
_STEP = 1.15  # Nesterov's iteration is stable up to 4/3
_MOST_IN_ORDER = 16  # subsets. In their order, their noise cancels; with more of them, it resonates with the momentum


@dataclass
class Schedule:
    """How far the run has come."""

    approaches: int  # still to make
    short_cycles: int  # still to begin; the first snapshots are soon out of date
    steps_left: int = 0  # passes, in this cycle
    cycles: int = 0  # begun
    curvature_updated: bool = False


class VarianceReduced(Optimizer):
    saved_volumes = ("x", "ahead", "anchor", "curvature", "kept")

    @staticmethod
    def volume_count(options: Options, volume_size: int) -> int:
        return 7

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        new = self.backend.new_volume
        self.x, self.ahead, self._next, self.fresh = new(), new(), new(), new()
        self.anchor, self.curvature, self.kept = new(), new(), new()
        views = views_of_a_voxel(problem.system.geometry) / problem.subset_count
        in_order = _REACH_IN_ORDER_WEIGHTED if options.model_error else _REACH_IN_ORDER
        reach = views * (in_order if problem.subset_count <= _MOST_IN_ORDER else _REACH_SHUFFLED)
        self._guard = Guard(float(np.clip(1 - 1 / reach, 0, _MOST_MOMENTUM * options.recipe.momentum)), _STEP)
        self._schedule = Schedule(approaches=1, short_cycles=1)
        self._near_start = bool(problem.ray_model.prefilter) and options.analytic_start
        if self._near_start:
            self._schedule = Schedule(approaches=_APPROACHES, short_cycles=0, curvature_updated=True)
        self._remaining: float | None = None

    def run_pass(self, index: int) -> bool:
        if index == 0:
            self._begin()
        schedule = self._schedule
        if schedule.approaches:
            self.anchor.fill(0)
            with self.problem.relieving(self.anchor):
                self._approach()
        elif schedule.steps_left:
            return self._take_steps(index)
        elif schedule.cycles and not schedule.curvature_updated:
            self._find_curvature()  # by now the volume has the edges that the split should follow
            schedule.curvature_updated = True
        else:
            self._begin_cycle()
        return False

    @property
    def steps_next(self) -> bool:
        return bool(self._schedule.approaches or self._schedule.steps_left)

    def accept_new_data(self) -> bool:
        if self._schedule.steps_left:
            return False
        self._guard.kept_objective = None  # it was that of other data
        return True

    def _begin(self) -> None:
        """One projection each way, in place of the paper's precomputation of Z and H^T d."""
        self._find_curvature()
        self.ahead[...] = self.x
        if self.options.analytic_start:
            return
        mean_square = self.backend.squares(self.x, self.x)[1] / self.backend.grid.size
        if mean_square >= 0.999 * self.backend.largest(self.x) ** 2:  # a constant
            self._start_from_afar()
        else:
            self._schedule.approaches, self._guard.start_on_trial = 0, True

    def _start_from_afar(self) -> None:
        self._schedule, self._guard.start_on_trial = Schedule(approaches=1, short_cycles=2), False

    def _find_curvature(self) -> None:
        find_curvature(self.problem, self.x, self.curvature, self.anchor, self.fresh)
        require_rays(self.backend.largest(self.curvature))

    def _approach(self) -> None:
        """Ordered subsets on the likelihood's parabola about the data. Far from those, Beer's law would overshoot."""
        self.ahead[...] = self.x
        for _, blocks in self.problem.subsets(range(self.problem.subset_count)):
            for block in blocks:
                if self._near_start:
                    block.projector.residuals(self.ahead, block.data, TableUse.NONE, block.rays)
                else:
                    block.projector.forward(self.ahead, block.rays)
                    self.backend.weigh(block.rays, block.data, self.problem.least_count, Weighing.PARABOLA)
                block.projector.back(block.rays, self.fresh)
            self._step(min(self._guard.momentum, _APPROACH_MOMENTUM))
        self.ahead[...] = self.x
        self._guard.last_move = None
        self._schedule.approaches -= 1

    def _begin_cycle(self) -> None:
        """The snapshot: every residual goes to the table, and their backprojection to `anchor`."""
        self.anchor.fill(0)
        objective, schedule = self.problem.snapshot(self.x, self.anchor), self._schedule
        if not self._guard.allows_objective(objective):
            self._retreat(steps_left=0)
            return
        move, length = self._move_since_snapshot() if schedule.cycles else (0.0, 0.0)
        if self._guard.kept_objective is None and self.options.model_error:
            self._guard.judge_by_move(move, length)
        self._guard.keep(objective, move)
        self.kept[...] = self.x
        schedule.steps_left = _SHORT_CYCLE if schedule.short_cycles else _CYCLE
        schedule.cycles, schedule.short_cycles = schedule.cycles + 1, max(schedule.short_cycles - 1, 0)

    def _take_steps(self, index: int) -> bool:
        count, guard = self.problem.subset_count, self._guard
        in_order = count <= _MOST_IN_ORDER and not guard.retreats
        order = visiting_order("rotated" if in_order else "shuffled", count, self.options.seed, index)
        with self.problem.relieving(self.anchor):
            for _, blocks in self.problem.subsets(order, TableUse.SUBTRACT):
                last = add_residuals_but_the_last(blocks, self.ahead, TableUse.SUBTRACT, self.fresh)
                self._step(guard.momentum, last)
        # The run may end before the next snapshot, so a runaway is caught here already.
        move, snapshot_length = self._move_since_snapshot()
        if not guard.allows_move(move, snapshot_length):
            self._retreat(steps_left=_SHORT_CYCLE)  # the table still holds the kept volume's residuals
            return False
        self._schedule.steps_left -= 1
        if not self._schedule.steps_left and (to_come := guard.moves_to_come(move)) is not None:
            self._remaining = to_come / math.sqrt(self.backend.grid.size)
        return True

    def _step(self, momentum: float, pending: Block | None = None) -> None:
        """The rays of `pending` have yet to be backprojected."""
        volumes = MomentumVolumes(self.x, self.ahead, self._next, self.anchor, self.fresh, self.curvature)
        terms = self.problem.subset_count, self._guard.step, momentum
        self.problem.prior.momentum_step(self.backend, volumes, terms, pending and (pending.projector, pending.rays))
        self.ahead, self._next = self._next, self.ahead

    def _move_since_snapshot(self) -> tuple[float, float]:
        """With the length of the snapshot's volume."""
        move, length = self.backend.squares(self.kept, self.x)
        return math.sqrt(move), math.sqrt(length)

    def _retreat(self, steps_left: int) -> None:
        """Back to the last snapshot. Either the caller's start was to blame, or the steps were too bold."""
        self.x[...] = self.kept
        self.ahead[...] = self.kept
        if self._guard.start_on_trial:
            self._start_from_afar()
        else:
            self._guard.slow_down()
            self._schedule.steps_left, self._schedule.short_cycles = steps_left, 0

    def distance(self, changes: list[float]) -> float | None:
        return self._remaining  # from whole cycles, since momentum swings the volume within one

    @property
    def chosen(self) -> dict[str, float]:
        return {"momentum": self._guard.momentum, "retreats": self._guard.retreats}

    @property
    def steps_in_a_pass(self) -> float:
        return self.problem.subset_count * self._guard.step / _STEP / (1 - self._guard.momentum)

    def saved_values(self) -> dict[str, Any]:
        return {"schedule": asdict(self._schedule), "guard": asdict(self._guard), "remaining": self._remaining}

    def restore_values(self, values: dict[str, Any]) -> None:
        self._schedule, self._guard = Schedule(**values["schedule"]), Guard(**values["guard"])
        self._remaining = values["remaining"]
