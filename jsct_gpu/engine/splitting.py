"""Solving the whole: in one piece, or in as many parts as the workers, the memory or a checkpoint call for."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..algorithms.outside import Estimate
from ..execution import Executor
from ..model.grid import Grid
from ..support.errors import DivergenceError, MemoryLimitError, warn
from ..support.lazy import lazily
from .checkpoint import place_of
from .driver import Progress
from .parts import Part
from .parts.cutting import Cut
from .parts.dividing import Divider, Division
from .parts.estimating import Coarse
from .parts.merging import Merger
from .plan import Plan
from .saved_runs import BoxKey, Key, SavedRuns
from .scratch import Scratch, mosaic
from .slabs import Slab, Watcher
from .solution import Account, Solution, stretch_of
from .still import objectives

_log = logging.getLogger("jsct_gpu")


@dataclass
class Split:
    """`earlier` are the settings of a run that is to be repeated, if there is one."""

    plan: Plan
    whole: Part
    executor: Executor
    saved: SavedRuns
    watcher: Watcher
    earlier: dict[str, Any]
    scratch: Scratch | None = None

    def solve(self) -> Solution:
        on_disk, free = self.scratch is not None, self.scratch.free_bytes() if self.scratch else math.inf
        self._divider = Divider(self.plan, self.whole, self.executor, on_disk, self.watcher.cuda_index, free)
        for division, _ in self._divider.fitting(self._earlier_divisions()):
            try:
                if division == Division():
                    return self._in_one_piece()
                notes = {"division": list(division), **self.whole.extent.settings()}
                with self.scratch.claimed(notes) if self.scratch else nullcontext():
                    return self._in_boxes(division) if division.coarse else self._in_slabs(division.z)
            except MemoryError as error:
                if self.watcher.error:
                    raise
                cause = str(error) if isinstance(error, MemoryLimitError) else "the memory ran out"
                self._divider.shortage = self._divider.shortage or cause
                _log.info("that did not fit after all, so it is divided further")
        raise AssertionError  # the divider raises once it has no other

    def _earlier_divisions(self) -> list[Division]:
        """Those that the settings, the scratch folder and the checkpoints were made with."""
        notes = (self.earlier, self.scratch.notes() if self.scratch else {})
        found = [Division.of(own["division"]) for own in notes if own.get("division")]
        for key in self.saved.found if self.plan.options.slabs is None else ():
            if isinstance(key, BoxKey):
                found.append(Division(*key[:4]))
            elif key is None:
                found.append(Division())
            elif self._divider.can_cut and not any(own.z > 1 and not own.coarse for own in found):
                found += map(Division, self._saved_counts())
        return list(dict.fromkeys(found))

    def _saved_counts(self) -> list[int]:
        """Those whose slabs have the most checkpoints, the latest among them."""
        cutter, fits = self._divider.cutter, {}
        saved, total = [key for key in self.saved.found if isinstance(key, range)], len(cutter.solved)
        for count in range(max(total // (2 * len(saved[0])), 2), 2 * total // len(saved[0]) + 2):
            if saved[0] in (slices := set(map(self._slices, cutter.cuts(count)))):
                fits[count] = len(slices.intersection(saved))
        return [count for count, found in fits.items() if found == max(fits.values())]

    def _slices(self, cut: Cut) -> range:
        shift = self._divider.cutter.shift
        return range(cut.kept.start + shift, cut.kept.stop + shift)

    def _in_one_piece(self) -> Solution:
        if unused := self.saved.unused([None]):
            warn(unused)
        self.watcher.parts, self.watcher.parts_done, path = 1, 0, self.saved.path_of(None)
        planned = not self.executor.is_remote
        slab = Slab(self.plan, self.whole.deferred(), self.watcher, announce=True, checkpoint=path, planned=planned)
        (solution,) = self.watcher.solutions(self.executor, [slab])
        return solution

    def _in_slabs(self, count: int) -> Solution:
        plan, cutter = self.plan, self._divider.cutter
        cuts = self._divider.seen_by_all(seen := cutter.cuts(count))
        air: Sequence[float] = ()
        if plan.options.track_objective and (rest := cutter.rest(cuts)):
            zeros = [np.zeros(rest.extent.grid.shape)] * len(plan.channels)
            air = objectives(plan.with_options(device="cpu", projector="native"), rest.read(), zeros)
        _log.info("solving in %d slabs", len(cuts))
        merged = self._merged(plan, {self._slices(cut): partial(cutter.part, cut) for cut in cuts}, air)
        empty = (stretch_of(cutter.wanted(cut)) for cut in seen if len(cut.chosen) < len(plan.channels))
        return replace(merged, unmatched=tuple(sorted((*merged.unmatched, *empty))))

    def _in_boxes(self, division: Division) -> Solution:
        plan, boxes = self.plan, self._divider.boxes(division.coarse)
        if plan.options.track_objective:
            warn("the objective is not tracked, since these parts share their rays and none has all of any")
        cuts = [box for box in boxes.cuts(division[:3]) if len(boxes.windows(box)) == len(plan.channels)]
        if not self._divider.needs_an_estimate:
            alone = {BoxKey(*division, index): partial(boxes.part, box) for index, box in enumerate(cuts)}
            return self._merged(plan.with_options(track_objective=False), alone).with_settings(division=list(division))
        what = f"in {len(cuts)} parts" if cuts[1:] else "the region"
        _log.info("solving %s, after an estimate of the whole on voxels %d times as large", what, division.coarse)
        whole = (self.scratch and self.scratch.kept("estimate", plan.energies)) or self.executor.call(
            "the estimate", partial(_estimated, self._divider.coarse(division.coarse), self.scratch)
        )
        if whole.status == "diverged":
            raise DivergenceError(f"on the coarse estimate, {whole.complaint}")
        estimate = Estimate(whole.grid, whole.volumes, tuple(math.sqrt(own / whole.grid.size) for own in whole.sums()))
        parts = {BoxKey(*division, index): partial(boxes.part, box, estimate) for index, box in enumerate(cuts)}
        merged = self._merged(plan.with_options(track_objective=False), parts)
        accounts = tuple(map(_with_the_fit, merged.accounts, whole.accounts))
        low, high = stretch_of(plan.grid)
        unmatched = tuple(ends for ends in whole.unmatched if ends[0] <= high and ends[1] >= low)
        return replace(merged, accounts=accounts, unmatched=unmatched).with_settings(division=list(division))

    def _merged(self, plan: Plan, parts: Mapping[Any, Callable[[], Part]], air: Sequence[float] = ()) -> Solution:
        """`parts` has the way to make each, by its checkpoint's key."""
        scratch, watcher, executor = self.scratch, self.watcher, self.executor
        if unused := self.saved.unused(parts):
            warn(unused)
        merger, earlier = (
            Merger(plan.grid, len(plan.channels), on_disk=bool(scratch)),
            self.earlier.get("slab_passes", ()),
        )
        repeated = len(earlier) == len(parts) and max(earlier) == plan.most_passes
        passes, left = {}, list[tuple[int, Key]]()
        for index, key in enumerate(parts):
            if scratch and (kept := scratch.kept(f"part-{index}", plan.energies)) and kept.status != "stopped":
                merger.add(kept)
                passes[index] = kept.passes
            else:
                left.append((index, key))
        if passes:
            _log.info("going on from %d finished parts", len(passes))
        watcher.parts, watcher.parts_done = len(parts), len(passes)

        def slabs() -> Iterable[Slab]:
            for index, key in left:
                if not watcher.stopped:
                    yield Slab(
                        plan.with_options(passes=earlier[index]) if repeated else plan,
                        part := parts[key](),
                        watcher,
                        show=partial(_shown, merger, plan.grid, part.extent.wanted),
                        announce=not index and len(executor.devices) > 1,
                        checkpoint=self.saved.path_of(key),
                        whole=place_of(self.whole),
                        keep=partial(scratch.keep, f"part-{index}") if scratch else None,
                        planned=not executor.is_remote,
                    )

        with closing(watcher.solutions(executor, slabs())) as solutions:
            for (index, _), solution in zip(left, solutions, strict=False):
                merger.add(solution)
                passes[index], watcher.parts_done = solution.passes, len(passes) + 1
                if executor.is_remote and solution.passes:  # its worker could not call back
                    last = solution.accounts[0].history[-1]
                    progress = Progress(last, plan.most_passes, last.passes, lambda: merger.volumes()[0][0])
                    progress.is_finished = True
                    watcher.tell(progress, lambda volume: volume)
                del solution  # before the next is solved
        counts = [passes[index] for index in sorted(passes)]
        merged = merger.solution(air).with_settings(
            slabs=len(parts), slab_passes=counts, **self.whole.extent.settings()
        )
        return replace(merged, status="stopped") if len(passes) < len(parts) and merged.status != "diverged" else merged


def _estimated(coarse: Coarse, scratch: Scratch | None, device: str) -> Solution:
    solution = coarse.solve(device)
    return scratch.keep("estimate", solution) if scratch and solution.status != "diverged" else solution


def _with_the_fit(own: Account, of_the_estimate: Account) -> Account:
    """A box that has not whole rows cannot judge them."""
    if "misfit" in own.fit:
        return own
    warning = ". Besides, ".join(
        dict.fromkeys(filter(None, (each.fit.get("warning") for each in (own, of_the_estimate))))
    )
    return own._replace(fit=of_the_estimate.fit | ({"warning": warning} if warning else {}))


def _shown(merger: Merger, whole: Grid, own: Grid, volume: np.ndarray) -> Any:
    """The finished parts, and this one as far as it has come."""
    finished, running = merger.volumes()[0][0], mosaic(whole, [(own, volume)], np.float32(0))
    return lazily(np.add, finished, running)
