"""A part as work for an executor, and the caller's callback over many of them."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from ..execution import Executor, Work
from .checkpoint import Checkpoint
from .driver import Driver, Progress
from .parts import Part
from .plan import Plan
from .solution import Solution, in_kind, stretch_of


class Watcher:
    """Calls the caller's callback for one part at a time. Once that asks to stop, or raises, all parts stop."""

    def __init__(self, callback: Callable[[Progress], object] | None, cuda_index: int | None) -> None:
        self._callback, self.cuda_index, self._telling = callback, cuda_index, Lock()
        self.stopped = False
        self.error: BaseException | None = None
        self.parts, self.parts_done = 1, 0

    def tell(self, progress: Progress, show: Callable[[np.ndarray], Any]) -> bool:
        """`show` turns the part's volume into the one that the caller is to see."""

        def read() -> Any:
            return in_kind(show(progress.volume), self.cuda_index)

        with self._telling:
            if self._callback is not None and not self.stopped:
                told = Progress(progress.record, progress.most_passes, progress.expected_passes, read)
                told.parts, told.parts_done, told.is_finished = self.parts, self.parts_done, progress.is_finished
                try:
                    self.stopped = told.tell(self._callback)
                except BaseException as error:
                    self.stopped, self.error = True, error
                    raise
        return self.stopped

    def solutions(self, executor: Executor, slabs: Iterable[Work]) -> Generator[Solution, None, None]:
        with closing(executor.in_order(slabs)) as solved:
            for solution in solved:
                if self.error:  # another worker has taken its slab over, and stopped
                    raise self.error
                yield solution


class Slab(Work):
    """With a `checkpoint`, `whole` is the place of what it was cut from. `keep` takes its solution where it is made.

    Unless its room is `planned`, it asks for that.
    """

    def __init__(
        self,
        plan: Plan,
        part: Part,
        watcher: Watcher,
        *,
        show: Callable[[np.ndarray], Any] = np.asarray,
        announce: bool = False,
        checkpoint: Path | None = None,
        whole: dict[str, Any] | None = None,
        keep: Callable[[Solution], Solution] | None = None,
        planned: bool = False,
    ) -> None:
        low, high = stretch_of(part.extent.wanted)
        super().__init__(f"the slab from z = {low:.5g} to {high:.5g} mm")
        self._plan, self._part, self._announce = plan, part, announce
        self._watcher: Watcher | None = watcher
        self._show, self._checkpoint, self._whole = show, checkpoint, whole
        self._keep, self._planned = keep, planned

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_watcher": None, "_show": None}  # another process cannot call back

    def run(self, device: str, following: Any) -> Solution:
        plan, watcher = self._plan, self._watcher
        saved = Checkpoint(self._checkpoint, len(plan.channels), self._whole) if self._checkpoint else None
        if saved and saved.version < 3 and self._whole:  # each slab then chose its own
            plan = plan.with_options(subsets=saved.recorded[0]["subsets"])
        index, announce = (watcher.cuda_index, self._announce) if watcher else (None, False)
        if not self._planned:
            Driver(plan, self._part, device, cuda_index=index).require_room()
        driver = Driver(plan, self._part.read(), device, cuda_index=index, announce=announce)
        solution = driver.solve(
            saved, (lambda now: watcher.tell(now, self._show) or self.abandoned) if watcher else None
        )
        return self._keep(solution) if self._keep else solution
