"""One scan in slabs, one after the other or on several devices at once."""

import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import pairwise, zip_longest
from queue import SimpleQueue
from threading import Event, Lock
from typing import Any

import numpy as np

from ...model.result import PassRecord
from ...support import checks
from ...support.arrays import on_host
from ...support.errors import InputError, MemoryLimitError
from ...support.sampling import evenly
from ..extent import Extent, row_heights
from ..job import Job
from ..solving import Progress, Solved, asks_to_stop, in_kind, open_checkpoint, solve
from ..task import Task
from ..verdict import joined_fit, worst_status
from .cuts import Cut, cut_at
from .scan_parts import part_of, rays_of

_log = logging.getLogger("jsct_gpu")
_WORTHWHILE = 0.6  # of the slices, the most that the thinnest slabs may need


class Split:
    """A task cut into slabs. Slices are counted on the grid that the whole task would work on."""

    def __init__(self, task: Task) -> None:
        self.task, self._grid = task, task.extent.grid
        if not isinstance(task.options.projector, str) or not isinstance(task.options.subsets, int | np.integer | None):
            raise InputError("slabs cannot be used with a projector or lists of subsets of your own")
        self._heights = row_heights(task.scan.geometry, self._grid)
        self._wanted = range(self._grid.shape[0])[task.extent.crop[0]]
        samples = [self._wanted[index] for index in evenly(len(self._wanted), 7)]
        thin = [cut for first in samples for cut in self._cuts_at([first, first + 1])]
        needed = max((len(self._within_grid(cut)) for cut in thin), default=self._grid.shape[0])
        if needed > _WORTHWHILE * self._grid.shape[0]:
            raise InputError(
                f"slabs cannot work here: the rays through a few slices cross {needed} of all {self._grid.shape[0]}, "
                "as in a wide circular cone, so each slab would be most of the whole volume"
            )

    def cuts(self, count: int) -> list[Cut]:
        """Of equal work. The two at the ends have one overlap less, and so keep more."""
        even = self._even_cuts(count)
        if len(even) < 3:
            return even
        inner, first, stop = even[len(even) // 2], self._wanted.start, self._wanted.stop
        overlap = min((len(inner.crossed) - len(inner.kept)) / 4, len(inner.kept) / 2)
        edges = np.linspace(first + overlap, stop - overlap, count + 1)[1:-1]
        return self._cuts_at([first, *np.rint(edges).astype(int).tolist(), stop])

    def fitting(self, device: str, least: int = 2, multiple: int = 1) -> list[Cut]:
        """The fewest slabs that each fit on the device."""
        count = least
        while True:
            cuts = self.cuts(count)
            try:
                for cut in _largest(cuts):
                    Job(self.slab(cut, device), announce=False).require_room()
                return cuts
            except MemoryLimitError as error:
                if count >= len(self._wanted):
                    raise MemoryLimitError(f"even in slabs of one slice, {error}") from None
            count = multiple * math.ceil(1.3 * count / multiple)

    def slab(self, cut: Cut, device: str) -> Task:
        task, options, crossed = self.task, self.task.options, self._within_grid(cut)
        whole, kept = task.extent, cut.kept
        shift = whole.trim[0][0] - whole.padding[0][0]
        extent = Extent(
            whole.wanted.slices(kept.start + shift, kept.stop + shift),
            ((kept.start - crossed.start, crossed.stop - kept.stop), *whole.padding[1:]),
            rays_of(whole.left_out, cut.views, cut.rows),
            trim=((0, 0), *whole.trim[1:]),
        )
        changes: dict[str, Any] = {"device": device, "callback": None}
        if isinstance(options.initial, np.ndarray):
            changes["initial"] = options.initial[kept.start + shift : kept.stop + shift]
        if options.checkpoint is not None:
            changes["checkpoint"] = f"{os.fspath(options.checkpoint)}.slices-{kept.start + shift}-{kept.stop + shift}"
        if options.subsets is not None:
            changes["subsets"] = min(options.subsets, len(cut.views))
        scan = part_of(task.scan, cut.views, cut.rows)
        gains = task.gains.of_rows(cut.rows) if task.gains else None
        return replace(task, scan=scan, options=replace(options, **changes), extent=extent, gains=gains)

    def gather(self, cuts: list[Cut], solved: Iterable[tuple[Cut, Solved]], volume: np.ndarray) -> Solved:
        """Takes the slabs as they come, and keeps only their accounts."""
        parts = []
        for cut, part in solved:
            volume[cut.kept.start : cut.kept.stop] = part.volume[cut.kept.start - self._within_grid(cut).start :][
                : len(cut.kept)
            ]
            parts.append((cut, replace(part, volume=np.zeros(0))))
        parts.sort(key=lambda each: each[0].kept.start)
        accounts = [part for _, part in parts]
        history = joined_history([part.history for part in accounts])
        devices = {part.settings["device"] for part in accounts}
        settings = accounts[len(accounts) // 2].settings | self.task.extent.settings()
        settings |= {"passes": len(history), "slabs": len(cuts)} | ({"device": "cuda:all"} if len(devices) > 1 else {})
        status = worst_status(part.status for part in accounts)
        complaint = next((part.complaint for part in accounts if part.status == status and part.complaint), "")
        fit = joined_fit([(cut.views, part.fit) for cut, part in parts])
        return Solved(volume, history, settings, status, complaint, fit)

    def new_volume(self) -> np.ndarray:
        size = 4 * (self._grid.size + self.task.extent.wanted.size)
        checks.require_host_memory("the volume", size, "Use larger voxels, or take it slab by slab from stream.")
        return np.zeros(self._grid.shape, np.float32)

    def solve_on(self, devices: list[str], cuts: list[Cut], volume: np.ndarray) -> Solved:
        """Each device takes the next slab when it is free. With one, the calling thread does the work."""
        _log.info("solving in %d slabs on %s", len(cuts), ", ".join(devices))
        free, stopped, telling = SimpleQueue[str](), Event(), Lock()
        for device in devices:
            free.put(device)

        def tell(cut: Cut, progress: Progress) -> bool:
            def read() -> Any:
                whole, slab = self.task.extent.on_wanted_grid(volume).copy(), on_host(progress.volume)
                whole[cut.kept.start + self.task.extent.trim[0][0] - self.task.extent.padding[0][0] :][: len(slab)] = (
                    slab
                )
                return in_kind(self.task, whole)

            with telling:
                told = Progress(progress.record, progress.most_passes, progress.expected_passes, read)
                if (callback := self.task.options.callback) and not stopped.is_set() and asks_to_stop(callback(told)):
                    stopped.set()
            return stopped.is_set()

        def work(cut: Cut) -> tuple[Cut, Solved] | None:
            device = free.get()
            try:
                return None if stopped.is_set() else (cut, solve_slab(self.slab(cut, device), partial(tell, cut)))
            except BaseException:
                stopped.set()
                raise
            finally:
                free.put(device)

        with ThreadPoolExecutor(len(devices)) as pool:
            try:
                results: Iterator[Any] = pool.map(work, cuts) if len(devices) > 1 else map(work, cuts)
                solved = self.gather(cuts, filter(None, results), volume)
                return replace(solved, status="stopped") if stopped.is_set() else solved
            finally:
                stopped.set()

    def _even_cuts(self, count: int) -> list[Cut]:
        return self._cuts_at(
            np.rint(np.linspace(self._wanted.start, self._wanted.stop, count + 1)).astype(int).tolist()
        )

    def _cuts_at(self, edges: list[int]) -> list[Cut]:
        cuts = (cut_at(range(*ends), *self._heights) for ends in pairwise(sorted(set(edges))))
        return [cut for cut in cuts if cut is not None]

    def _within_grid(self, cut: Cut) -> range:
        return range(max(cut.crossed.start, 0), min(cut.crossed.stop, self._grid.shape[0]))


def solve_slab(task: Task, callback: Callable[[Progress], bool] | None = None) -> Solved:
    task = replace(task, options=replace(task.options, callback=callback))
    return solve(Job(task, announce=False), open_checkpoint(task.options.checkpoint))[0]


def joined_history(histories: list[list[PassRecord]]) -> list[PassRecord]:
    """A slab that has ended changes no more, and takes no more time."""
    joined = []
    for index, records in enumerate(zip_longest(*histories)):
        seconds = sum(history[: index + 1][-1].seconds for history in histories if history)
        change = math.sqrt(sum(record.change**2 for record in records if record) / len(records))
        joined.append(PassRecord(index + 1, seconds, change))
    return joined


def _largest(cuts: list[Cut]) -> list[Cut]:
    thickest, longest = max(cuts, key=lambda cut: len(cut.crossed)), max(cuts, key=lambda cut: len(cut.views))
    return [thickest] if thickest is longest else [thickest, longest]
