"""How the whole is divided: the ways that fit in memory, the best first."""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...algorithms.steps import NO_RAYS
from ...coverage import stays_in_place
from ...execution import Executor
from ...model.catalog import FBP
from ...support import checks
from ...support.errors import InputError, MemoryLimitError
from ...support.sampling import evenly
from ..driver import Driver
from ..memory import MemoryPlan, Share
from ..plan import Plan
from . import Part
from .boxes import REGION, Box, Boxes
from .cutting import Cut, Cutter
from .estimating import Coarse

_FACTORS = (2, 3, 4, 6, 8, 12, 16, 24, 32)  # of the estimate's voxels
_MOST_OVERLAP = 2.5  # times the whole's work. Past that, boxes with their estimate cost less than slabs
_LEAST_ACROSS = 64  # voxels of the padded grid, below which an estimate is poor and the whole is quick
_SIDEWAYS = 0.1  # of the whole's work, for each cut across the slices: one more box then handles each ray


class Division(NamedTuple):
    """So many parts along z, y and x. With an estimate on voxels `coarse` times as large they are boxes."""

    z: int = 1
    y: int = 1
    x: int = 1
    coarse: int = 0

    @classmethod
    def of(cls, recorded: object) -> "Division":
        return cls(*checks.per_axis("division", recorded, cls._fields, partial(checks.whole, minimum=0)))


@dataclass
class Divider:
    """Unless the volumes are kept `on_disk`, they take memory beside the parts."""

    plan: Plan
    whole: Part
    executor: Executor
    on_disk: bool = False
    cuda_index: int | None = None
    free_disk_bytes: float = math.inf
    shortage: str = ""  # the first
    _boxes: dict[int, Boxes] = field(default_factory=dict)

    def fitting(self, earlier: Sequence[Division] = ()) -> Iterator[tuple[Division, MemoryPlan]]:
        """Those of `earlier` runs come first. Raises when there is no other."""
        least = self.plan.options.slabs or self.executor.count()
        for division in self._candidates(earlier, least):
            if memory := self._room_for(division):
                yield division, memory
        if not self.can_cut:
            reason = "a projector of your own cannot be cut into slabs, since its rays are not known"
            if not self.shortage:
                raise InputError(f"{reason}. Use one device, and leave out slabs and the scheduler")
        elif self.on_disk and self._volume_bytes > self._room_for_volumes:
            sizes = (checks.size_text(int(own)) for own in (self._volume_bytes, self.free_disk_bytes))
            reason = "its parts need {} on the disk, where {} is free. Choose another --scratch".format(*sizes)
        elif not self.on_disk and self._volume_bytes > self._room_for_volumes / 2:
            reason = "the volume leaves too little for its parts. Give scratch, a folder in which to keep it"
        else:
            reason = "not even the smallest parts fit"
        raise MemoryLimitError(f"{self.shortage}. Besides, {reason}")

    @property
    def can_cut(self) -> bool:
        return all(isinstance(channel.options.projector, str) for channel in self.plan.channels)

    @property
    def needs_an_estimate(self) -> bool:
        return self.plan.options.algorithm != FBP

    @cached_property
    def cutter(self) -> Cutter:
        return Cutter(self.whole)

    def coarse(self, factor: int) -> Coarse:
        return Coarse(self.plan, self.whole, factor)

    def boxes(self, factor: int) -> Boxes:
        if factor not in self._boxes:
            self._boxes[factor] = Boxes(self.whole, self.coarse(factor).grid if self.needs_an_estimate else None)
        return self._boxes[factor]

    def seen_by_all(self, cuts: list[Cut]) -> list[Cut]:
        if not (seen := [cut for cut in cuts if len(cut.chosen) == len(self.plan.channels)]):
            raise InputError(NO_RAYS)
        return seen

    def _candidates(self, earlier: Sequence[Division], least: int) -> Iterator[Division]:
        yield from (own for own in earlier if self.can_cut or own == Division())
        if self._volume_bytes > self._room_for_volumes:  # its parts would have nowhere to go
            yield Division()
            return
        if is_a_region(self.plan, self.whole):
            yield from self._in_boxes(least)
        if least == 1:
            yield Division()
        if not self.can_cut:
            return
        slabs = self._in_slabs(least) if self._may_have_slabs() else iter(())
        for division in slabs:
            if self._overlaps_too_much(division, asked=division.z == least):
                slabs = chain([division], slabs)
                break
            yield division
        yield from self._in_boxes(least)
        yield from slabs

    def _may_have_slabs(self) -> bool:
        if not self.needs_an_estimate:  # then a box costs less, unless it would lack the turns beyond its own
            return not all(stays_in_place(rays.scan.geometry) for rays in self.whole.rays)
        return self.cutter.is_worthwhile()

    def _overlaps_too_much(self, division: Division, *, asked: bool) -> bool:
        """Boxes save least on a helix, and have no objective."""
        options, in_place = self.plan.options, all(stays_in_place(rays.scan.geometry) for rays in self.whole.rays)
        if options.track_objective or (asked and not (in_place and options.model_error)):
            return False
        return self.cutter.work(self.cutter.cuts(division.z)) > _MOST_OVERLAP

    def _in_slabs(self, count: int) -> Iterator[Division]:
        workers = self.executor.count()
        if count > 1:
            yield Division(count)
        while count < len(self.cutter.solved):
            yield Division(count := workers * math.ceil(1.3 * count / workers))

    def _in_boxes(self, least: int) -> Iterator[Division]:
        """With the finest estimate that fits, the least work. Then ever more boxes, should that fail after all."""
        for factor in _FACTORS:
            fits = not self.needs_an_estimate or self._room(*self.coarse(factor).sketch(), Share(1, 0))
            if fits and (best := self._least_work(factor, least)):
                for more in (1, 1.5, 2.5):
                    yield best._replace(z=math.ceil(more * best.z), x=math.ceil(math.sqrt(more) * best.x))
                return

    def _least_work(self, factor: int, least: int) -> Division | None:
        boxes, best, lowest = self.boxes(factor), None, math.inf
        plane, workers = np.subtract(boxes.kept.stop, boxes.kept.first)[1:].tolist(), self.executor.count()

        def work(division: Division) -> float:
            return boxes.work(division[:3]) * (1 + _SIDEWAYS * (division.y + division.x - 2))

        for across in sorted({round(1.3**power) for power in range(int(math.log(max(plane), 1.3)) + 1)}):
            y, x = (max(round(across * length / max(plane)), 1) for length in plane)
            counts = range(math.ceil(least / (y * x)), boxes.most[0] + 1)
            divisions = [
                Division(z, y, x, factor) for z in counts if not z * y * x % workers or z * y * x > 4 * workers
            ]
            if y > boxes.most[1] or x > boxes.most[2] or work(Division(1, y, x)) > lowest:
                break
            divisions = [own for own in divisions if work(own) < lowest]
            if divisions and self._room_for(divisions[0], few=True) and self._room_for(divisions[0]):
                best, lowest = divisions[0], work(divisions[0])
            elif divisions and self._room_for(divisions[-1], few=True):
                index = bisect.bisect(divisions[:-1], False, key=lambda own: bool(self._room_for(own, few=True)))
                if found := next(filter(self._room_for, divisions[index : index + 8]), None):
                    best, lowest = found, work(found)
        return best

    def _room_for(self, division: Division, *, few: bool = False) -> MemoryPlan | None:
        """With `few`, only some boxes are looked at."""
        if division == Division():
            return self._room(self.plan, self.whole, None)
        kept, scans = self._volume_bytes * (not self.on_disk), len(self.plan.channels)
        if division.coarse:
            boxes = self.boxes(division.coarse)
            cuts = boxes.cuts(division[:3])
            count, largest = len(cuts), map(boxes.part, _largest(boxes, cuts, scans, few=few))
            kept += 4 * scans * self.coarse(division.coarse).grid.size * (self.needs_an_estimate and not self.on_disk)
        else:
            slabs = self.seen_by_all(self.cutter.cuts(division.z))
            thickest = max(slabs, key=lambda cut: len(cut.crossed))
            longest = max(
                slabs, key=lambda cut: sum(len(views) * (rows.stop - rows.start) for views, rows in cut.chosen)
            )
            count, largest = (
                len(slabs),
                map(self.cutter.part, [thickest] if thickest is longest else [thickest, longest]),
            )
        share, plans = Share(min(self.executor.on_one_host(), count), kept * (not self.executor.is_remote)), []
        for part in largest:
            if not (memory := self._room(self.plan, part, share)):
                return None
            plans.append(memory)
        host, device = (max(getattr(own, name) for own in plans) for name in ("host_bytes", "device_bytes"))
        return replace(plans[0], host_bytes=host, device_bytes=device, parts=count)

    def _room(self, plan: Plan, part: Part, share: Share | None) -> MemoryPlan | None:
        need = partial(_require_room, plan, part.sketch(), share, self.cuda_index)
        try:
            for device in self.executor.devices[1:]:
                need(device)
            return self.executor.call("planning the memory", need)
        except MemoryLimitError as error:
            self.shortage = self.shortage or str(error)
            return None

    @property
    def _room_for_volumes(self) -> float:
        return self.free_disk_bytes if self.on_disk else self.plan.options.memory_limit or checks.free_host_bytes()

    @property
    def _volume_bytes(self) -> int:
        """Maps are made from the volumes, beside them."""
        scans = len(self.plan.channels)
        return self.plan.grid.size * (4 * scans + 13 * (scans > 1))


def is_a_region(plan: Plan, whole: Part) -> bool:
    """Whether most of the padded grid need only be estimated. A problem that is stated is that of all of it."""
    each = (isinstance(own.options.projector, str) and own.options.model_error for own in plan.channels)
    if plan.options.track_objective or not all(each) or not whole.extent.is_padded:
        return False
    coarse = Coarse(plan, whole, _FACTORS[0]).grid
    return max(whole.extent.grid.shape) >= _LEAST_ACROSS and Boxes(whole, coarse).work((1, 1, 1)) < REGION


def _require_room(plan: Plan, part: Part, share: Share | None, cuda_index: int | None, device: str) -> MemoryPlan:
    return Driver(plan, part, device, cuda_index=cuda_index).require_room(share)


def _largest(boxes: Boxes, cuts: list[Box], scans: int, *, few: bool) -> list[Box]:
    """Those with the most rays, and with the most voxels."""
    rays = {}
    for box in (cuts[index] for index in evenly(len(cuts), 7 if few else 48)):
        if len(windows := boxes.windows(box)) == scans:
            rays[box] = sum(math.prod(window.shape) for window in windows)
    if not rays and not few:
        raise InputError(NO_RAYS)
    if not rays:
        return _largest(boxes, cuts, scans, few=False)
    return list({max(rays, key=rays.__getitem__): 0, max(rays, key=lambda box: (boxes.size(box), rays[box])): 0})
