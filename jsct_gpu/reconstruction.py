"""`reconstruct`: from a scan to a volume."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .algorithms import monitor
from .algorithms.job import Job, Request
from .algorithms.memory import MemoryPlan
from .algorithms.run import Run
from .interrupts import deferred_signals
from .model import checks
from .model.errors import DivergenceError, InputError, warn
from .model.grid import Grid
from .model.penalty import Penalty
from .model.result import PassRecord, Result
from .model.scan import Scan

_TOLERANCE = 0.02
_MOST_PASSES = 100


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


def reconstruct(
    scan: Scan,
    grid: Grid | None = None,
    *,
    algorithm: str = "sa-js",
    subsets: Any = None,
    passes: int | None = None,
    penalty: Penalty | None = None,
    smoothing: float = 1.0,
    initial: Any = None,
    tolerance: float | None = None,
    device: str = "auto",
    projector: Any = "auto",
    seed: int = 0,
    callback: Callable[[Progress], object] | None = None,
    solver: str = "fixed-trust-region",
    table: str = "data",
    lipschitz: str = "power",
    pad: bool | None = None,
    track_objective: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = 1,
) -> Result:
    """Minimizes the Poisson negative log-likelihood of `scan` plus `penalty` over volumes on `grid`.

    What is left as None is chosen from the data, and recorded in the result's `settings`. Exactly `passes` run,
    unless `tolerance` (an estimated RMS distance to the optimum, over the volume's RMS) is met first or `callback`
    returns True. With a `checkpoint` file, the same call resumes. docs/api.md describes every argument.
    """
    most = _MOST_PASSES if passes is None else checks.whole("passes", passes, 0)
    if tolerance is not None or passes is None:
        tolerance = checks.positive("tolerance", _TOLERANCE if tolerance is None else tolerance)
    if callback is not None and not callable(callback):
        raise InputError(f"callback is a {type(callback).__name__}; expected a function of one argument")
    every = checks.whole("checkpoint_every", checkpoint_every)
    track_objective = checks.flag("track_objective", track_objective)
    if initial is None:
        initial = "auto" if isinstance(projector, str) and (passes is None or algorithm == "vr-js") else 0.0
    request = Request(
        algorithm=algorithm,
        subsets=subsets,
        device=device,
        projector=projector,
        penalty=penalty,
        smoothing=smoothing,
        initial=initial,
        seed=seed,
        solver=solver,
        table=table,
        lipschitz=lipschitz,
        pad=pad,
    )
    job = Job(scan, grid, request)
    job.require_room()
    saved = None
    if checkpoint is not None:
        from .io.checkpoint import Checkpoint

        saved = Checkpoint(checkpoint, job, most)

    with job.system.backend.active():
        run = job.start(track_objective)
        if saved:
            saved.restore(run)
        status = _iterate(job, run, most, tolerance, callback, saved and saved.save, every)
        status, complaint = _judge(job, run, status, warn_of_limit=passes is None)
        volume = _cropped(job, run)
        settings = job.settings() | run.optimizer.chosen | {"passes": len(run.history), "tolerance": tolerance}
        history = run.history
    del run  # frees the device before the result is put on it
    if status != "diverged" and len(history) > 1:
        job.extent.warn_of_rims(volume)
    result = Result(_in_kind(job, volume), job.extent.wanted, history=history, settings=settings, status=status)
    if status == "diverged":
        raise DivergenceError(complaint, result)
    if complaint:
        warn(complaint)
    return result


def plan_memory(
    scan: Scan,
    grid: Grid | None = None,
    *,
    algorithm: str = "sa-js",
    subsets: Any = None,
    device: str = "auto",
    projector: Any = "auto",
    penalty: Penalty | None = None,
    pad: bool | None = None,
) -> MemoryPlan:
    """The `host_bytes` and `device_bytes` that `reconstruct` would take. Allocates neither."""
    choices = {"algorithm": algorithm, "subsets": subsets, "device": device, "projector": projector}
    return Job(scan, grid, Request(penalty=penalty, pad=pad, **choices), announce=False).plan


def _iterate(job: Job, run: Run, most: int, tolerance: float | None, callback: Any, save: Any, every: int) -> str:
    def status() -> str | None:
        distance = run.history[-1].distance if run.history else None
        if tolerance is not None and distance is not None and distance <= tolerance:
            return "converged"
        if len(run.history) < most:
            return None
        return "completed" if tolerance is None else "unconverged"

    deferral: AbstractContextManager[list[int]] = deferred_signals() if save else nullcontext([])
    with deferral as signals:
        while (ending := status()) is None:
            record = run.advance()
            if run.blew_up:
                return "diverged"
            due = record.passes % every == 0 or status() is not None
            if save and due:
                save(run)
            stop = callback is not None and _tell(callback, job, run, most, tolerance)
            if stop or signals:
                if save and not due:
                    save(run)
                ending = status() or "stopped"
                break
    return ending


def _tell(callback: Any, job: Job, run: Run, most: int, tolerance: float | None) -> bool:
    record = run.history[-1]
    expected = most if tolerance is None else monitor.expected_passes(record.passes, record.distance, tolerance, most)
    progress = Progress(record, most, expected, lambda: _in_kind(job, _cropped(job, run)))
    try:
        with job.system.backend.suspended():
            answer = callback(progress)
    finally:
        progress._read = None  # a callback that keeps `progress` must not keep the device's memory
    return answer is True or answer is np.True_


def _judge(job: Job, run: Run, status: str, *, warn_of_limit: bool) -> tuple[str, str]:
    """The final status, and what the caller must be told about it."""
    name, passes = job.request.algorithm, len(run.history)
    if status == "diverged":
        return status, f"{name} diverged: the volume is not finite after pass {passes}. {_cause(job)}"
    state = "sound" if status == "converged" else run.diagnose(job.first_volume())
    if state == "rising":
        return "diverged", f"{name} diverged: after {passes} passes the objective is above its start. {_cause(job)}"
    if state == "restless":
        symptom = f"after {passes} passes the volume still swings widely"
        return "unconverged", f"{name} does not settle, and may diverge: {symptom}. {_cause(job)}"
    if status == "unconverged" and warn_of_limit:
        faster = "" if name == "vr-js" else ", or use the algorithm vr-js"
        return status, f"{name} has not met the tolerance in {passes} passes. Give more passes{faster}"
    return status, ""


def _cause(job: Job) -> str:
    recipe, count = job.options.recipe, len(job.subsets)
    if job.system.name == "operator":
        return "Check that your projector returns finite values, and that its back is the adjoint of its forward"
    if recipe.memory == "average" and recipe.order == "cyclic":
        return f"An average in cyclic order is unstable with many subsets, here {count}. Use 8 or fewer, or sa-js"
    if job.options.fill_table and recipe.memory == "average":
        return "A table filled at the initial volume overshoots at first. Give more passes, or use table 'data'"
    if not job.system.matched:
        return "ASTRA's pair is not adjoint on a flat detector. Use the projector native"
    if job.request.lipschitz == "scaled" and recipe.step == "gradient":
        return "The scaled-down Lipschitz estimate may be too low. Use lipschitz 'power'"
    if count > 1:
        return f"Each of the {count} subsets must see all directions. Use fewer, or the algorithm vr-js"
    return "Check the scale of the counts, the blank and the initial volume"


def _cropped(job: Job, run: Run) -> np.ndarray:
    return np.ascontiguousarray(run.backend.read_volume(run.optimizer.x)[job.extent.crop])


def _in_kind(job: Job, volume: np.ndarray) -> Any:
    return volume if job.cuda_index is None else checks.on_cuda(volume, job.cuda_index)
