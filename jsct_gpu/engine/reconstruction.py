"""`reconstruct`: from a scan to a volume."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ..algorithms import monitor
from ..model import checks
from ..model.errors import DivergenceError, InputError, warn
from ..model.grid import Grid
from ..model.options import Kept, takes_options
from ..model.result import PassRecord, Result
from ..model.scan import Scan
from .interrupts import deferred_signals
from .job import Job
from .memory import MemoryPlan
from .run import Run
from .verdict import judge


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


@takes_options()
def reconstruct(scan: Scan, grid: Grid | None = None, **options: Any) -> Result:
    """Minimizes the Poisson negative log-likelihood of `scan` plus `penalty` over volumes on `grid`.

    What is left as None is chosen from the data, and recorded in the result's `settings`. The run ends when
    the image has settled. If `passes` is given exactly those run, unless `tolerance` (an estimated RMS distance to the
    optimum, over the volume's RMS) is met first or `callback` returns True. With a `checkpoint` file, the same call
    resumes. docs/api.md describes every argument.
    """
    saved = None
    if options.get("checkpoint") is not None:
        from .checkpoint import Checkpoint

        saved = Checkpoint(options["checkpoint"])
    job = Job(scan, grid, options, saved.recorded if saved else None)
    job.require_room()
    if saved:
        saved.claim(job)

    with job.system.backend.active():
        run = job.start()
        if saved:
            saved.restore(run)
        status, complaint = judge(job, run, _iterate(job, run, saved.save if saved else None))
        volume, history = _cropped(job, run), run.history
        settings = job.settings(Kept.IN_CHECKPOINT, Kept.IN_RESULT) | run.optimizer.chosen | {"passes": len(history)}
    del run  # frees the device before the result is put on it
    if status != "diverged" and len(history) > 1:
        job.extent.warn_of_rims(volume)
    result = Result(_in_kind(job, volume), job.extent.wanted, history=history, settings=settings, status=status)
    if status == "diverged":
        raise DivergenceError(complaint, result)
    if complaint:
        warn(complaint)
    return result


@takes_options()
def plan_memory(scan: Scan, grid: Grid | None = None, **options: Any) -> MemoryPlan:
    """The `host_bytes` and `device_bytes` that `reconstruct` would take with these arguments. Allocates neither."""
    return Job(scan, grid, options, announce=False).plan


def _iterate(job: Job, run: Run, save: Callable[[Run], None] | None) -> str:
    options = job.options

    def status() -> str | None:
        if (excess := _excess(job, run)) is not None and excess <= 1:
            return "converged"
        if len(run.history) < job.most_passes:
            return None
        return "unconverged" if job.may_converge else "completed"

    deferral: AbstractContextManager[list[int]] = deferred_signals() if save else nullcontext([])
    with deferral as signals:
        while (ending := status()) is None:
            record = run.advance()
            if run.blew_up:
                return "diverged"
            due = record.passes % options.checkpoint_every == 0 or status() is not None
            if save and due:
                save(run)
            stop = options.callback is not None and _tell(options.callback, job, run)
            if stop or signals:
                if save and not due:
                    save(run)
                ending = status() or "stopped"
                break
    return ending


def _excess(job: Job, run: Run) -> float | None:
    """What the stopping rule measures, over its limit."""
    if job.options.tolerance is None:
        return run.unrest if job.open_ended else None
    distance = run.history[-1].distance if run.history else None
    return distance and distance / job.options.tolerance


def _tell(callback: Any, job: Job, run: Run) -> bool:
    record, most = run.history[-1], job.most_passes
    expected = monitor.expected_passes(record.passes, _excess(job, run), most) if job.may_converge else most
    progress = Progress(record, most, expected, lambda: _in_kind(job, _cropped(job, run)))
    try:
        with job.system.backend.suspended():
            answer = callback(progress)
    finally:
        progress._read = None  # a callback that keeps `progress` must not keep the device's memory
    return answer is True or answer is np.True_


def _cropped(job: Job, run: Run) -> np.ndarray:
    return job.extent.on_wanted_grid(run.backend.read_volume(run.optimizer.x))


def _in_kind(job: Job, volume: np.ndarray) -> Any:
    return volume if job.cuda_index is None else checks.on_cuda(volume, job.cuda_index)
