"""Solving the whole: in one piece, or in as many slabs as the workers, the memory or a checkpoint call for."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..algorithms.steps import NO_RAYS
from ..execution import Executor
from ..model.grid import Grid
from ..support.errors import InputError, MemoryLimitError, warn
from .checkpoint import place_of
from .driver import Driver
from .parts import Part
from .parts.cutting import Cut, Cutter
from .parts.merging import Merger
from .plan import Plan
from .saved_runs import SavedRuns
from .slabs import Slab, Watcher
from .solution import Solution, stretch_of
from .still import objectives

_log = logging.getLogger("jsct_gpu")


class _Obstacle(Exception):
    """Why slabs cannot work."""


@dataclass
class Split:
    """`slab_passes` are those that an earlier run made in each slab, if it is to be repeated."""

    plan: Plan
    whole: Part
    executor: Executor
    saved: SavedRuns
    watcher: Watcher
    slab_passes: Sequence[int] = ()

    def solve(self) -> Solution:
        shortage = ""
        try:
            for count in self._counts():
                try:
                    return self._in_one_piece() if count == 1 else self._in_slabs(count)
                except MemoryLimitError as error:
                    if self.watcher.error:
                        raise
                    shortage = shortage or str(error)
        except _Obstacle as obstacle:
            if shortage:
                raise MemoryLimitError(f"{shortage}. Besides, {obstacle}") from None
            raise InputError(f"{obstacle}. Use one device, and leave out slabs and the scheduler") from None
        raise MemoryLimitError(f"{shortage}. Besides, slabs do not fit either")

    def _counts(self) -> Iterator[int]:
        """To be tried in turn: those that checkpoints were saved with, and then ever more slabs."""
        least, workers = self.plan.options.slabs, self.executor.count()
        for whole in dict.fromkeys(slices is None for slices in self.saved.found) if least is None else ():
            yield from [1] if whole else self._saved_counts()
        yield (count := least or workers)
        while count < len(self._cutter.solved):
            yield (count := workers * math.ceil(1.3 * count / workers))

    def _saved_counts(self) -> list[int]:
        """Those whose slabs have the most checkpoints, the latest among them."""
        saved, total = [slices for slices in self.saved.found if slices], len(self._cutter.solved)
        fits = {}
        for count in range(max(total // (2 * len(saved[0])), 2), 2 * total // len(saved[0]) + 2):
            if saved[0] in (slices := set(map(self._slices, self._cutter.cuts(count)))):
                fits[count] = len(slices.intersection(saved))
        return [count for count, found in fits.items() if found == max(fits.values())]

    @cached_property
    def _cutter(self) -> Cutter:
        if not all(isinstance(channel.options.projector, str) for channel in self.plan.channels):
            raise _Obstacle("slabs cannot be cut for a projector of your own, since its rays are not known")
        if reason := (cutter := Cutter(self.whole)).obstacle():
            raise _Obstacle(reason)
        return cutter

    def _slices(self, cut: Cut) -> range:
        return range(cut.kept.start + self._cutter.shift, cut.kept.stop + self._cutter.shift)

    def _in_one_piece(self) -> Solution:
        if unused := self.saved.unused([None]):
            self._require_room(self.whole)
            warn(unused)
        slab = Slab(self.plan, self.whole, self.watcher, announce=True, checkpoint=self.saved.path_of(None))
        (solution,) = self.watcher.solutions(self.executor, [slab])
        return solution

    def _in_slabs(self, count: int) -> Solution:
        plan, cutter, merger = self.plan, self._cutter, Merger(self.plan.grid, len(self.plan.channels))
        seen = cutter.cuts(count)
        if not (cuts := [cut for cut in seen if len(cut.chosen) == len(plan.channels)]):
            raise InputError(NO_RAYS)
        thickest = max(cuts, key=lambda cut: len(cut.crossed))
        longest = max(cuts, key=lambda cut: sum(len(views) for views, _ in cut.chosen))
        for cut in [thickest] if thickest is longest else [thickest, longest]:
            self._require_room(cutter.part(cut, with_counts=False))
        if unused := self.saved.unused(set(map(self._slices, cuts))):
            warn(unused)
        _log.info("solving in %d slabs", len(cuts))
        repeated = len(self.slab_passes) == len(cuts) and max(self.slab_passes) == plan.most_passes

        def show(grid: Grid, volume: np.ndarray) -> np.ndarray:
            shown = merger.volumes[0].copy()
            shown[plan.grid.overlap(grid)[0]] = volume
            return shown

        slabs = (
            Slab(
                plan.with_options(passes=self.slab_passes[index]) if repeated else plan,
                cutter.part(cut),
                self.watcher,
                show=partial(show, cutter.wanted(cut)),
                announce=not index and len(self.executor.devices) > 1,
                checkpoint=self.saved.path_of(self._slices(cut)),
                whole=place_of(self.whole),
            )
            for index, cut in enumerate(cuts)
            if not self.watcher.stopped
        )
        passes = []
        with closing(self.watcher.solutions(self.executor, slabs)) as solutions:
            for solution in solutions:
                merger.add(solution)
                passes.append(solution.passes)
        air: Sequence[float] = ()
        if plan.options.track_objective and (rest := cutter.rest(cuts)):
            zeros = [np.zeros(rest.extent.grid.shape)] * len(plan.channels)
            air = objectives(plan.with_options(device="cpu", projector="native"), rest, zeros)
        merged = merger.solution(air).with_settings(slabs=len(cuts), slab_passes=passes, **self.whole.extent.settings())
        empty = (stretch_of(cutter.wanted(cut)) for cut in seen if len(cut.chosen) < len(plan.channels))
        merged = replace(merged, unmatched=tuple(sorted((*merged.unmatched, *empty))))
        return replace(merged, status="stopped") if len(passes) < len(cuts) and merged.status != "diverged" else merged

    def _require_room(self, part: Part) -> None:
        for device in self.executor.devices:
            Driver(self.plan, part, device, cuda_index=self.watcher.cuda_index).require_room()
