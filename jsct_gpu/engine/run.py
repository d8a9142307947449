"""One run of an algorithm: its passes, their history, and its state between two of them."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from ..algorithms import monitor
from ..algorithms.analytic import filtered_backprojection
from ..algorithms.optimizer import Optimizer
from ..algorithms.paper import AcceleratedDescent, SubsetDescent
from ..algorithms.problem import Problem
from ..algorithms.variance_reduced import VarianceReduced
from ..devices.backend import Array
from ..model.options import Options
from ..model.result import PassRecord
from .extent import Extent

_BRIGHTEST = 5.0  # times the typical attenuation: about that of aluminium in a bag


def _optimizer_class(options: Options) -> type[Optimizer]:
    if options.recipe.memory == "snapshot":
        return VarianceReduced
    return AcceleratedDescent if options.recipe.momentum else SubsetDescent


def volume_count(options: Options, volume_size: int) -> int:
    return 1 + _optimizer_class(options).volume_count(options, volume_size)


class Run:
    def __init__(self, problem: Problem, options: Options, extent: Extent) -> None:
        self._extent = extent
        self.problem, self.backend = problem, problem.backend
        self.optimizer = _optimizer_class(options)(problem, options)
        self.history: list[PassRecord] = []
        self.changes: list[float] = []  # of the passes that were steps of the iteration
        self.sizes: list[float] = []  # the volume's RMS after each of those
        self._previous = self.backend.new_volume()
        self._prepared, self._watching = False, bool(options.model_error)
        self._visible_changes: list[float] = []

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
        starting = optimizer.options.analytic_start and not done
        if not starting and not self._prepared:
            self.problem.soften()
            optimizer.prepare()
            self._prepared = True
        began = time.perf_counter()
        self._previous[...] = optimizer.x
        if starting:
            filtered_backprojection(self.problem, optimizer.x, optimizer.fresh)
            stepped = False
        else:
            stepped = optimizer.run_pass(done - optimizer.options.analytic_start)
        sums = self._squares_within_crop()  # waits for the device
        if stepped and self._watching:
            self._visible_changes.append(self._visible_change())
        seconds = last.seconds + time.perf_counter() - began

        change, size = (math.sqrt(value / self._extent.wanted.size) for value in sums)
        distance = last.distance
        if stepped:
            self.changes.append(change)
            self.sizes.append(size)
            distance = optimizer.distance(self.changes)
            distance = distance and distance / max(size, change)
        objective = self.problem.objective(optimizer.x) if optimizer.options.track_objective else None
        self.history.append(PassRecord(done + 1, seconds, change, objective, distance))
        return self.history[-1]

    def _squares_within_crop(self, ceiling: float | None = None) -> tuple[float, float]:
        """Of the change and of the volume. Few rays see the padding, so it drifts long after the rest has settled."""
        backend, x, spare = self.backend, self.optimizer.x, self.optimizer.fresh
        if ceiling is None and not self._extent.is_padded:
            return backend.squares(x, self._previous)
        for volume, out in ((x, spare), (self._previous, self._previous)):
            backend.xp.minimum(volume, math.inf if ceiling is None else ceiling, out=out)
            for axis, kept in enumerate(self._extent.crop):
                for outside in (slice(kept.start), slice(kept.stop, None)):
                    backend.shaped(out)[(slice(None),) * axis + (outside,)] = 0
        sums = backend.squares(spare, self._previous)
        spare.fill(0)
        return sums

    def _visible_change(self) -> float:
        """On a grey scale that shows all metal as white, and relative to the image there."""
        change, size = self._squares_within_crop(_BRIGHTEST * self.problem.ray_model.typical.attenuation)
        return math.sqrt(change / max(size, change)) if change else 0.0

    @property
    def unrest(self) -> float | None:
        """1 or less once the image has stopped changing to the eye."""
        return monitor.unrest(self._visible_changes, self.optimizer.pace)

    @property
    def blew_up(self) -> bool:
        return bool(self.history) and not math.isfinite(self.history[-1].change)

    def is_below_start(self, initial: float | np.ndarray) -> bool:
        """Whether the objective has not risen above that of `initial`. Projects twice."""
        self._write(initial, self._previous)
        return self.problem.objective(self.optimizer.x) <= self.problem.objective(self._previous)

    def saved_values(self) -> dict[str, Any]:
        return self.optimizer.saved_values() | {
            "history": list(map(asdict, self.history)),
            "changes": self.changes,
            "sizes": self.sizes,
            "visible_changes": self._visible_changes,
        }

    def saved_volumes(self) -> Iterator[tuple[str, np.ndarray]]:
        return (
            (name, self.backend.read_volume(getattr(self.optimizer, name))) for name in self.optimizer.saved_volumes
        )

    def restore_values(self, values: dict[str, Any]) -> None:
        self.history = [PassRecord(**record) for record in values["history"]]
        self.changes, self.sizes = values["changes"], values["sizes"]
        self._visible_changes = values["visible_changes"]
        self.optimizer.restore_values(values)

    def restore_volume(self, name: str, values: np.ndarray) -> None:
        self.backend.write_volume(values, getattr(self.optimizer, name))
