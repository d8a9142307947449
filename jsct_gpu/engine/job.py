"""A task on a device: everything that a run needs, with nothing yet allocated."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..algorithms.corrections import Corrections
from ..algorithms.problem import Problem
from ..algorithms.subsets import split_views
from ..devices.discovery import open_backend
from ..model.options import Kept
from ..physics.hardening import beam_of
from ..projectors.base import System
from ..projectors.choice import open_system
from . import defaults
from .memory import MemoryPlan, plan_job, require_room
from .run import Run, volume_count
from .task import Task


class Job:
    """`options` has every value chosen."""

    def __init__(self, task: Task, *, announce: bool = True) -> None:
        self.task, geometry, options = task, task.scan.geometry, task.options
        count = defaults.subset_count(options, geometry) if options.subsets is None else options.subsets
        self.subsets = split_views(geometry, count) if options.recipe.uses_subsets else [np.arange(geometry.views)]
        self.data = task.data(task.extent.left_out)
        backend = open_backend(options.device, task.extent.grid, preferred_index=task.cuda_index, announce=announce)
        self.system: System = open_system(
            options.projector, geometry, backend, algorithm=options.algorithm, announce=announce
        )
        self.options = replace(options, subsets=len(self.subsets), device=backend.name, projector=self.system.name)
        self._volumes = volume_count(self.options, backend.volume_size) + Corrections.volume_count(self.data)
        self._with_table = options.recipe.memory != "none"
        self.plan: MemoryPlan = plan_job(self.system, self.data, self.subsets, self._volumes, self._with_table)

    def require_room(self) -> None:
        require_room(self.plan, self.system, self._volumes, self.task.extent.is_padded)

    def load(self) -> Corrections:
        """Puts the data on the device."""
        task, data, model = self.task, self.data, self.task.ray_model
        problem = Problem(self.system, data, self.plan.layout, task.prior, model, self._with_table)
        beam = beam_of(task.scan.spectrum, task.basis, data.counts.shape[2], model.photon) if data.corrected else None
        beam = beam and beam._replace(own_share=task.own_share)
        return Corrections(problem, beam, task.ramps, task.options.metal_above, task.gains)

    def start(self) -> Run:
        """Allocates, and does the paper's precomputation."""
        run = Run(self.load(), self.options, self.task.extent, self.task.carried)
        run.start_from(self.first_volume())
        return run

    def first_volume(self) -> float | np.ndarray:
        initial = self.options.initial
        if isinstance(initial, np.ndarray):
            return self.task.extent.on_working_grid(initial)
        return 0.0 if self.options.analytic_start else initial

    def settings(self, *kept: Kept) -> dict[str, Any]:
        return self.options.settings(*kept) | self.task.extent.settings()
