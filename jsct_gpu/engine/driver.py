"""The one loop, for one part at one or more energies: a pass, the checkpoint, the callback and the stopping rule."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..algorithms.expected_counts import ExpectedCounts
from ..algorithms.fbp import FilteredBackprojection
from ..algorithms.fbp.orbit import sectors
from ..algorithms.monitor import expected_passes
from ..algorithms.optimizer import Optimizer
from ..algorithms.paper import AcceleratedDescent, SubsetDescent
from ..algorithms.priors.denoising import PlugAndPlay
from ..algorithms.problem import Problem
from ..algorithms.subsets import split_views
from ..algorithms.variance_reduced import VarianceReduced
from ..devices.backend import Array
from ..devices.discovery import open_backend
from ..model.catalog import FBP
from ..model.options import Kept, Options
from ..model.result import PassRecord
from ..projectors.choice import open_system
from ..support.errors import InputError
from . import stopping
from .checkpoint import Checkpoint
from .composition import compose
from .interrupts import deferred_signals
from .memory import Load, MemoryPlan, Share, plan_loads, require_room
from .parts import Part, Rays
from .plan import Plan
from .run import Run
from .solution import Account, Solution
from .verdict import find_unmatched, judge, judge_fit, worst


class Progress:
    """What a callback is told after a pass. `volume` is copied on request, and only during the call."""

    def __init__(self, record: PassRecord, most_passes: int, expected_passes: int, read: Callable[[], Any]) -> None:
        self.record, self.most_passes, self.expected_passes = record, most_passes, expected_passes
        self.parts, self.parts_done = 1, 0  # of the whole job. The passes are those of one part
        self.is_finished = False  # and is among those that are done
        self._read: Callable[[], Any] | None = read

    @property
    def volume(self) -> Any:
        if self._read is None:
            raise InputError("a pass's volume is gone once the callback has returned. Read it during the call")
        return self._read()

    def tell(self, callback: Callable[["Progress"], object]) -> bool:
        """Whether it asks to stop."""
        try:
            answer = callback(self)
        finally:
            self._read = None  # a callback that keeps this must not keep the device's memory
        return answer is True or answer is np.True_


class Driver:
    """Making one allocates nothing. `cuda_index` is the GPU that the device "cuda" stands for, if not the current."""

    def __init__(
        self,
        plan: Plan,
        part: Part,
        device: str,
        *,
        cuda_index: int | None = None,
        announce: bool = False,
        optimizer: type[Optimizer] | None = None,
    ) -> None:
        self.plan, self.part, self.runs = plan, part, list[Run]()
        self._optimizer = optimizer or _optimizer_class(plan.options)
        self.backend = backend = open_backend(device, part.extent.grid, preferred_index=cuda_index, announce=announce)
        self.loads, self.options = list[Load](), []
        for channel, rays in zip(plan.channels, part.rays, strict=True):
            options, subsets, data = channel.options, _subsets(channel.options, rays), rays.data
            system = open_system(
                options.projector,
                rays.scan.geometry,
                backend,
                algorithm=options.algorithm,
                exact=not options.model_error,
                announce=announce,
            )
            options = replace(options, subsets=len(subsets), device=backend.name, projector=system.name)
            volumes = 1 + self._optimizer.volume_count(options, backend.volume_size)
            volumes += ExpectedCounts.VOLUMES * data.corrected
            volumes += (1 + channel.leads) * bool(options.edge_above)  # the relief's gradient and certainty
            volumes += PlugAndPlay.VOLUMES * bool(options.prior)
            spare_blocks = 1 + data.corrected + (rays.owned is not None and options.track_objective)
            load = Load(system, data, subsets, volumes, options.recipe.memory != "none", spare_blocks)
            if rays.outside:
                load = load._replace(spare_blocks=spare_blocks + 3, outside=system.on_grid(rays.outside.grid))
            self.loads.append(load)
            self.options.append(options)
            announce = False
        self.memory = plan_loads(backend, self.loads, plan.options.memory_limit)

    def require_room(self, share: Share | None = None) -> MemoryPlan:
        """For the whole, or with a `share` for one of several parts. Returns what the host and the device then take."""
        memory = replace(self.memory, host_bytes=self.memory.host_bytes + self.part.unread_bytes)
        volumes, padded = sum(load.volumes for load in self.loads), self.part.extent.is_padded and share is None
        return require_room(memory, self.backend, volumes, padded, self.plan.options.memory_limit, share)

    def start(self) -> list[Run]:
        """Within `backend.active()`: allocates, and does the paper's precomputation."""
        more = self.part.extent.untrimmed.size - self.backend.grid.size  # which the next bag may have
        self.backend.reserve(self.memory.device_bytes + 4 * more * sum(load.volumes for load in self.loads))
        each = zip(self.plan.channels, self.options, self.part.rays, self.loads, self.memory.layouts, strict=True)
        for channel, options, rays, load, layout in each:
            problem = Problem(load.system, load.data, layout, channel.prior, channel.ray_model, load.table)
            self.runs.append(Run(self._optimizer, problem, channel, options, self.part, rays))
        return self.runs

    @property
    def xs(self) -> list[Array]:
        return [run.optimizer.x for run in self.runs]

    def solve(self, saved: Checkpoint | None = None, callback: Callable[[Progress], object] | None = None) -> Solution:
        """Whoever calls this has seen to the room."""
        if saved:
            saved.claim(self.plan.most_passes, self.part, self.loads, self.options)
        with self.backend.active():
            try:
                self.start()
                if saved:
                    saved.restore(self.runs)
                return self.solution(self._iterate(saved, callback))
            finally:
                self.runs.clear()  # an exception's traceback must not keep the device's memory

    @contextmanager
    def solved(self) -> Iterator[str]:
        """Solves, but judges nothing. Meanwhile the runs hold their volumes, on the grid that it works on."""
        with self.backend.active():
            self.start()
            yield self._iterate(None, None)

    def _iterate(self, saved: Checkpoint | None, callback: Callable[[Progress], object] | None) -> str:
        plan, runs = self.plan, self.runs
        deferral: AbstractContextManager[list[int]] = deferred_signals() if saved else nullcontext([])
        with deferral as signals:
            while (status := stopping.status(plan, runs)) is None:
                for run in runs:
                    run.advance(runs)
                    if plan.options.track_objective:
                        run.history[-1] = replace(run.history[-1], objective=run.objective(self.xs))
                    if not np.isfinite(run.history[-1].change):
                        return "diverged"
                status = stopping.status(plan, runs)
                due = status is not None or len(runs[0].history) % plan.options.checkpoint_every == 0
                if saved and due:
                    saved.save(runs)
                if (callback is not None and self._tell(callback)) or signals:
                    if saved and not due:
                        saved.save(runs)
                    status = status or "stopped"
                    break
        return status

    def _tell(self, callback: Callable[[Progress], object]) -> bool:
        plan, record = self.plan, self.runs[0].history[-1]
        expected = most = plan.most_passes
        if plan.may_converge:
            expected = expected_passes(record.passes, stopping.excess(plan, self.runs), most)
        with self.backend.suspended():
            return Progress(record, most, expected, lambda: self._volume(self.xs[0])).tell(callback)

    def _volume(self, x: Array) -> np.ndarray:
        return self.part.extent.on_wanted_grid(self.backend.read_volume(x))

    def solution(self, ending: str) -> Solution:
        plan, extent, accounts = self.plan, self.part.extent, []
        status, complaint = worst([judge(plan, run, self.xs, ending) for run in self.runs])
        for channel, run in zip(plan.channels, self.runs, strict=True):
            settings = run.options.settings(Kept.IN_CHECKPOINT, Kept.IN_RESULT) | extent.settings()
            settings |= run.optimizer.chosen | {"passes": len(run.history), "slabs": 1}
            settings |= {"kvp": channel.kvp} if channel.kvp else {}
            if isinstance(subsets := channel.options.subsets, list):
                settings |= {"subsets": len(subsets), "subset_views": [views.tolist() for views in subsets]}
            else:
                settings["subsets"] = subsets
            judged = run.history and status != "diverged" and not run.rays.narrowed and run.options.algorithm != FBP
            fit = judge_fit(run, self.xs, status, extent.wanted) if judged else {}
            accounts.append(Account(run.history, settings, fit))
        unmatched = (
            find_unmatched(self.runs, self._volume, extent.wanted)
            if plan.energies and not self.part.rays[0].outside
            else ()
        )
        reliable = None
        if plan.energies and self.runs[0].history and status != "diverged":
            reliable, warnings = compose(self.runs, plan.energies, extent)
            if warnings:  # they come first, since they also explain a poor fit
                accounts[0].fit["warning"] = ". Besides, ".join(
                    filter(None, (*warnings, accounts[0].fit.get("warning")))
                )
        volumes, verdict = tuple(map(self._volume, self.xs)), (status, complaint, None, unmatched, reliable)
        return Solution(extent.wanted, volumes, tuple(accounts), plan.energies, *verdict)


def _subsets(options: Options, rays: Rays) -> list[np.ndarray]:
    geometry, asked = rays.scan.geometry, options.subsets
    if options.algorithm == FBP:
        return sectors(geometry)
    if isinstance(asked, int):
        return split_views(geometry, min(asked, geometry.views)) if asked > 1 else [np.arange(geometry.views)]
    if rays.views is None:
        return asked
    within = (np.searchsorted(rays.views, views[np.isin(views, rays.views)]) for views in asked)
    return [views for views in within if len(views)]


def _optimizer_class(options: Options) -> type[Optimizer]:
    if options.algorithm == FBP:
        return FilteredBackprojection
    if options.recipe.memory == "snapshot":
        return VarianceReduced
    return AcceleratedDescent if options.recipe.momentum else SubsetDescent
