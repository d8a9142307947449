"""A part at volumes that are given, and stay as they are: for their objective, or their fit."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..algorithms.optimizer import Optimizer
from ..algorithms.problem import Problem
from ..model.options import Options
from .driver import Driver
from .parts import Part
from .plan import Plan


class _Still(Optimizer):
    chosen: Any = None

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.x, self.fresh = self.backend.new_volume(), self.backend.new_volume()

    def run_pass(self, index: int) -> bool:
        return False

    @staticmethod
    def volume_count(options: Options, volume_size: int) -> int:
        return 2


@contextmanager
def at_rest(plan: Plan, part: Part, volumes: Sequence[np.ndarray], cuda_index: int | None = None) -> Iterator[Driver]:
    """A driver whose runs hold those `volumes`, which are on the grid that the part works on."""
    plan = plan.with_options(algorithm="full-js", subsets=1, initial=0.0)  # which holds no table
    driver = Driver(plan, part, plan.options.device, cuda_index=cuda_index, optimizer=_Still)
    driver.require_room()
    with driver.backend.active():
        for run, volume in zip(driver.start(), volumes, strict=True):
            driver.backend.write_volume(volume, run.optimizer.x)
            run.prepare()
        yield driver


def objectives(plan: Plan, part: Part, volumes: Sequence[np.ndarray], cuda_index: int | None = None) -> list[float]:
    with at_rest(plan, part, volumes, cuda_index) as driver:
        return [run.objective(driver.xs) for run in driver.runs]
