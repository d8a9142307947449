"""One run of an algorithm: its passes, their history, and its state between two of them."""

import math
import time
from dataclasses import asdict
from typing import Any

import numpy as np

from ..algorithms import monitor
from ..algorithms.analytic import filtered_backprojection
from ..algorithms.corrections import Corrections
from ..algorithms.fit import Misfits, measure_misfits
from ..algorithms.optimizer import Optimizer
from ..algorithms.paper import AcceleratedDescent, SubsetDescent
from ..algorithms.variance_reduced import VarianceReduced
from ..devices.backend import Array
from ..model.grid import Grid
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
    def __init__(
        self, corrections: Corrections, options: Options, extent: Extent, carried: tuple[np.ndarray, Grid] | None
    ) -> None:
        self._extent, self._carried, self.corrections = extent, carried, corrections
        self.problem, self.backend = corrections.problem, corrections.problem.backend
        self.optimizer = _optimizer_class(options)(self.problem, options)
        self._before: list[Optimizer] = []
        self._after: list[Optimizer] = []
        self.history: list[PassRecord] = []
        self.changes: list[float] = []  # of the passes that were steps of the iteration
        self.sizes: list[float] = []  # the volume's RMS after each of those
        self._previous = self.backend.new_volume()
        self._prepared, self._watching = False, bool(options.model_error)
        self._visible_changes: list[float] = []

    def couple(self, runs: list["Run"]) -> None:
        """`runs` are of all scans of the same object, this one among them."""
        optimizers, own = [run.optimizer for run in runs], runs.index(self)
        self._before, self._after = optimizers[:own], optimizers[own + 1 :]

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
        if not starting:
            self._prepare()
        began = time.perf_counter()
        self._previous[...] = optimizer.x
        if starting:
            filtered_backprojection(self.problem, optimizer.x, optimizer.fresh)
            stepped = False
        else:
            self._renew(index := done - optimizer.options.analytic_start)
            stepped = optimizer.run_pass(index)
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
        objective = self.objective() if optimizer.options.track_objective else None
        self.history.append(PassRecord(done + 1, seconds, change, objective, distance))
        return self.history[-1]

    def _prepare(self) -> None:
        if self._prepared:
            return
        optimizer, self._prepared = self.optimizer, True
        image = self._previous
        if optimizer.options.analytic_start and len(self.history) == 1:
            image[...] = optimizer.x
        elif self.corrections.follows_image or optimizer.follows_image:
            filtered_backprojection(self.problem, image, optimizer.fresh)
        self.corrections.prepare(image, optimizer.fresh)
        optimizer.prepare(image)
        self.corrections.apply()
        if self._carried is not None:
            values, here, there = self._carried[0], *self.backend.grid.overlap(self._carried[1])
            self.backend.shaped(optimizer.x)[here] = self.backend.take(values[there])

    def _renew(self, index: int) -> None:
        if not self.corrections.is_due(index):
            return
        if index == 0 and isinstance(self.optimizer.options.initial, float):
            return  # a constant tells nothing
        if self.optimizer.accept_new_data():
            self.corrections.renew(*self._volumes(self.optimizer.x), gains=index > 0)

    def _volumes(self, x: Array) -> tuple[list[Array], int, Array]:
        """Of all scans, the place of `x` among them, and a spare one."""
        before, after = ([other.x for other in others] for others in (self._before, self._after))
        return [*before, x, *after], len(before), self.optimizer.fresh

    def objective(self, x: Array | None = None) -> float:
        self._prepare()
        return self.corrections.objective(*self._volumes(self.optimizer.x if x is None else x))

    def misfits(self) -> Misfits:
        return measure_misfits(self.problem, self.corrections.predictions(*self._volumes(self.optimizer.x)))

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
        pace = self.optimizer.pace(len(self._visible_changes))
        return None if self.corrections.unfinished else monitor.unrest(self._visible_changes, pace)

    @property
    def blew_up(self) -> bool:
        return bool(self.history) and not math.isfinite(self.history[-1].change)

    def is_below_start(self, initial: float | np.ndarray) -> bool:
        """Whether the objective has not risen above that of `initial`. Projects twice."""
        now = self.objective()
        self._write(initial, self._previous)
        return now <= self.objective(self._previous)

    def saved_values(self) -> dict[str, Any]:
        return self.optimizer.saved_values() | {
            "history": list(map(asdict, self.history)),
            "changes": self.changes,
            "sizes": self.sizes,
            "visible_changes": self._visible_changes,
            "renewals": self.corrections.renewals,
            "log_gains": None if (gains := self.corrections.log_gains) is None else gains.tolist(),
        }

    def saved_volumes(self) -> dict[str, Array]:
        return {name: getattr(self.optimizer, name) for name in self.optimizer.saved_volumes} | self.corrections.volumes

    def restore_values(self, values: dict[str, Any]) -> None:
        self.history = [PassRecord(**record) for record in values["history"]]
        self.changes, self.sizes = values["changes"], values["sizes"]
        self._visible_changes = values["visible_changes"]
        self.optimizer.restore_values(values)
        self.corrections.renewals = values["renewals"]
        self.corrections.log_gains = values["log_gains"] and np.array(values["log_gains"])
