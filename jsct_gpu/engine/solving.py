"""Running the passes of one job, or of several scans' jobs side by side, until they end."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..algorithms import monitor
from ..model.options import Kept
from ..model.result import PassRecord
from ..results import Result
from ..support import checks
from ..support.errors import DivergenceError, InputError, warn
from .interrupts import deferred_signals
from .job import Job
from .run import Run
from .task import Task
from .verdict import judge, judge_fit

if TYPE_CHECKING:
    from .checkpoint import Checkpoint


class Progress:
    """What a callback is told after a pass. `volume` is copied on request, and only during the call."""

    def __init__(self, record: PassRecord, most_passes: int, expected_passes: int, read: Callable[[], Any]) -> None:
        self.record, self.most_passes, self.expected_passes = record, most_passes, expected_passes
        self._read: Callable[[], Any] | None = read

    @property
    def volume(self) -> Any:
        if self._read is None:
            raise InputError("a pass's volume is gone once the callback has returned. Read it during the call")
        return self._read()


@dataclass(frozen=True)
class Solved:
    """How a run ended. `volume` is on the grid that it worked on."""

    volume: np.ndarray
    history: list[PassRecord]
    settings: dict[str, Any]
    status: str
    complaint: str
    fit: dict[str, Any]


def open_checkpoint(path: Any, scans: int = 1) -> "Checkpoint | None":
    if path is None:
        return None
    from .checkpoint import Checkpoint

    return Checkpoint(path, scans)


def solve(first: Job, saved: "Checkpoint | None" = None, others: Sequence[Task] = ()) -> list[Solved]:
    """`others` are of further scans of the same object. Each is planned in the memory that those before it leave."""
    jobs: list[Job] = []
    runs: list[Run] = []
    with first.system.backend.active():
        for task in (None, *others):
            jobs.append(first if task is None else Job(task, announce=False))
            jobs[-1].require_room()
            if saved:
                saved.claim(jobs[-1])
            runs.append(jobs[-1].start())
        for run in runs:
            run.couple(runs)
        if saved:
            saved.restore(runs)
        status = _iterate(first, runs, saved.save if saved else None)
        return [_solved(job, run, status) for job, run in zip(jobs, runs, strict=True)]


def result_of(task: Task, solved: Solved) -> Result:
    """Raises, or warns of, whatever is wrong with it."""
    volume = task.extent.on_wanted_grid(solved.volume)
    if solved.status != "diverged" and len(solved.history) > 1:
        task.extent.warn_of_rims(volume)
    facts: dict[str, Any] = {name: getattr(solved, name) for name in ("history", "settings", "status", "fit")}
    result = Result(in_kind(task, volume), task.extent.wanted, **facts)
    if solved.status == "diverged":
        raise DivergenceError(solved.complaint, result)
    for complaint in filter(None, (solved.complaint, solved.fit.get("warning"))):
        warn(complaint)
    return result


def in_kind(task: Task, volume: np.ndarray) -> Any:
    return volume if task.cuda_index is None else checks.on_cuda(volume, task.cuda_index)


def _solved(job: Job, run: Run, status: str) -> Solved:
    status, complaint = judge(job, run, status)
    settings = job.settings(Kept.IN_CHECKPOINT, Kept.IN_RESULT) | run.optimizer.chosen | {"passes": len(run.history)}
    fit = judge_fit(job, run, status) if run.history and status != "diverged" else {}
    return Solved(run.backend.read_volume(run.optimizer.x), run.history, settings, status, complaint, fit)


def _iterate(job: Job, runs: list[Run], save: Callable[[list[Run]], None] | None) -> str:
    task, options, history = job.task, job.options, runs[0].history

    def status() -> str | None:
        if (excess := _excess(task, runs)) is not None and excess <= 1:
            return "converged"
        if len(history) < task.most_passes:
            return None
        return "unconverged" if task.may_converge else "completed"

    deferral: AbstractContextManager[list[int]] = deferred_signals() if save else nullcontext([])
    with deferral as signals:
        while (ending := status()) is None:
            for run in runs:
                run.advance()
                if run.blew_up:
                    return "diverged"
            due = len(history) % options.checkpoint_every == 0 or status() is not None
            if save and due:
                save(runs)
            stop = options.callback is not None and _tell(options.callback, task, runs)
            if stop or signals:
                if save and not due:
                    save(runs)
                ending = status() or "stopped"
                break
    return ending


def _excess(task: Task, runs: list[Run]) -> float | None:
    """What the stopping rule measures, over its limit."""
    if (tolerance := task.options.tolerance) is None:
        values = [run.unrest if task.open_ended else None for run in runs]
    else:
        values = [run.history[-1].distance if run.history else None for run in runs]
    return None if None in values else max(value or 0.0 for value in values) / (tolerance or 1)


def _tell(callback: Any, task: Task, runs: list[Run]) -> bool:
    run, most = runs[0], task.most_passes
    record = run.history[-1]
    expected = monitor.expected_passes(record.passes, _excess(task, runs), most) if task.may_converge else most

    def read() -> Any:
        return in_kind(task, task.extent.on_wanted_grid(run.backend.read_volume(run.optimizer.x)))

    progress = Progress(record, most, expected, read)
    try:
        with run.backend.suspended():
            answer = callback(progress)
    finally:
        progress._read = None  # a callback that keeps `progress` must not keep the device's memory
    return asks_to_stop(answer)


def asks_to_stop(answer: object) -> bool:
    return answer is True or answer is np.True_
