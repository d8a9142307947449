"""One run of an algorithm: its passes, their history, and its state between two of them."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, Literal

import numpy as np

from ..devices.backend import Array
from ..model.result import PassRecord
from . import monitor
from .analytic import filtered_backprojection
from .extent import Extent
from .optimizer import Optimizer, Options
from .paper import AcceleratedDescent, SubsetDescent
from .problem import Problem
from .variance_reduced import VarianceReduced

_PASSES_TO_RECOVER, _PASSES_TO_SETTLE = 8, 20
_STABLE_CYCLE = 8  # subsets


def _optimizer_class(options: Options) -> type[Optimizer]:
    if options.recipe.memory == "snapshot":
        return VarianceReduced
    return AcceleratedDescent if options.recipe.momentum else SubsetDescent


def volume_count(options: Options, subsets: int, volume_size: int) -> int:
    return 1 + _optimizer_class(options).volume_count(options, subsets, volume_size)


class Run:
    def __init__(self, problem: Problem, options: Options, extent: Extent, track_objective: bool) -> None:
        self._extent = extent
        self.problem, self.backend, self._track_objective = problem, problem.backend, track_objective
        self.optimizer = _optimizer_class(options)(problem, options)
        self.history: list[PassRecord] = []
        self._changes: list[float] = []  # of the passes that were steps of the iteration
        self._sizes: list[float] = []  # the volume's RMS after each of those
        self._previous = self.backend.new_volume()

    def start_from(self, initial: float | np.ndarray) -> None:
        self._write(initial, self.optimizer.x)

    def _write(self, values: float | np.ndarray, volume: Array) -> None:
        if isinstance(values, np.ndarray):
            self.backend.write_volume(values, volume)
        else:
            self.backend.shaped(volume)[...] = values

    def advance(self) -> PassRecord:
        optimizer, done = self.optimizer, len(self.history)
        last = self.history[-1] if done else PassRecord(0, 0.0, 0.0)
        began = time.perf_counter()
        self._previous[...] = optimizer.x
        if optimizer.options.analytic_start and not done:
            filtered_backprojection(self.problem, optimizer.x, optimizer.fresh)
            stepped = False
        else:
            stepped = optimizer.run_pass(done - optimizer.options.analytic_start)
        sums = self._squares_within_crop()  # waits for the device
        seconds = last.seconds + time.perf_counter() - began

        change, size = (math.sqrt(value / self._extent.wanted.size) for value in sums)
        distance = last.distance
        if stepped:
            self._changes.append(change)
            self._sizes.append(size)
            distance = optimizer.distance(self._changes)
            distance = distance and distance / max(size, change)
        objective = self.problem.objective(optimizer.x) if self._track_objective else None
        self.history.append(PassRecord(done + 1, seconds, change, objective, distance))
        return self.history[-1]

    def _squares_within_crop(self) -> tuple[float, float]:
        """Of the change and of the volume. Few rays see the padding, so it drifts long after the rest has settled."""
        backend, x, spare = self.backend, self.optimizer.x, self._previous
        if self._extent.grid == self._extent.wanted:
            return backend.squares(x, spare)

        def cropped_squares() -> float:
            for axis, kept in enumerate(self._extent.crop):
                for outside in (slice(kept.start), slice(kept.stop, None)):
                    backend.shaped(spare)[(slice(None),) * axis + (outside,)] = 0
            return backend.squares(spare, spare)[1]

        spare -= x
        change = cropped_squares()
        spare[...] = x
        return change, cropped_squares()

    @property
    def blew_up(self) -> bool:
        return bool(self.history) and not math.isfinite(self.history[-1].change)

    def diagnose(self, initial: float | np.ndarray) -> Literal["sound", "restless", "rising"]:
        """Projects only where the changes look wrong. "rising" is an objective above that of `initial`."""
        options, changes = self.optimizer.options, self._changes
        if len(changes) < 2:
            return "sound"
        restless = monitor.is_restless(changes, self._sizes[-1])
        restless |= options.recipe.order == "cyclic" and monitor.is_oscillating(changes, self._sizes[-1])
        # The paper's start overshoots in its first passes, and then recovers.
        early = len(changes) < _PASSES_TO_RECOVER
        if not restless and not (early and options.fill_table):
            return "sound"
        self._write(initial, self._previous)
        if not self.problem.objective(self.optimizer.x) <= self.problem.objective(self._previous):
            return "restless" if early else "rising"
        steady = options.recipe.order in ("all", "shuffled") or monitor.is_drifting(changes, self._sizes)
        # An average lags, so a sound run swings for a while too. Only a long cycle of subsets keeps that up.
        long_cycle = options.recipe.order == "cyclic" and self.problem.subset_count > _STABLE_CYCLE
        steady |= len(changes) < _PASSES_TO_SETTLE and not long_cycle
        return "restless" if restless and not steady else "sound"

    def saved_values(self) -> dict[str, Any]:
        values = {name: getattr(self.optimizer, name) for name in self.optimizer.saved_values}
        return values | {"history": list(map(asdict, self.history)), "changes": self._changes, "sizes": self._sizes}

    def saved_volumes(self) -> Iterator[tuple[str, np.ndarray]]:
        return (
            (name, self.backend.read_volume(getattr(self.optimizer, name))) for name in self.optimizer.saved_volumes
        )

    def restore_values(self, values: dict[str, Any]) -> None:
        self.history = [PassRecord(**record) for record in values["history"]]
        self._changes, self._sizes = values["changes"], values["sizes"]
        for name in self.optimizer.saved_values:
            setattr(self.optimizer, name, values[name])

    def restore_volume(self, name: str, values: np.ndarray) -> None:
        self.backend.write_volume(values, getattr(self.optimizer, name))
