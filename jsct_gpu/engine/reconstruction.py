"""`reconstruct`: from a scan to a volume."""

from typing import Any

from ..devices.discovery import ALL_GPUS, CudaInfo, cuda_devices, cuda_problem
from ..model.grid import Grid
from ..model.options import takes_options
from ..preparation.scan import Scan
from ..results import Result
from ..support.errors import DeviceError, InputError, MemoryLimitError
from .job import Job
from .memory import MemoryPlan
from .slabs.split import Split
from .solving import open_checkpoint, result_of, solve
from .task import Task, define


@takes_options()
def reconstruct(scan: Scan, grid: Grid | None = None, **options: Any) -> Result:
    """Minimizes the Poisson negative log-likelihood of `scan` plus `penalty` over volumes on `grid`.

    What is left as None is chosen from the data, and recorded in the result's `settings`. The run ends when
    the image has settled. If `passes` is given exactly those run, unless `tolerance` (an estimated RMS distance to the
    optimum, over the volume's RMS) is met first or `callback` returns True. With a `checkpoint` file, the same call
    resumes. A volume that does not fit on the device is solved in slabs. docs/api.md describes every argument.
    """
    if isinstance(options.get("device"), str) and options["device"] == ALL_GPUS:
        if problem := cuda_problem():
            raise DeviceError(f"device is {ALL_GPUS!r}, but CUDA is unusable: {problem}. Or use the device cpu")
        if len(gpus := cuda_devices()) > 1:
            return _on_all(gpus, define(scan, grid, options))
        options["device"] = "cuda:0"
    saved = open_checkpoint(options.get("checkpoint"))
    job = Job(task := define(scan, grid, options, saved.recorded[0] if saved else None))
    try:
        job.require_room()
    except MemoryLimitError as shortage:
        try:
            cuts = (split := Split(task)).fitting(job.options.device)
            volume = split.new_volume()
        except (InputError, MemoryLimitError) as obstacle:
            reason = obstacle if isinstance(obstacle, InputError) else "slabs do not fit either"
            raise MemoryLimitError(f"{shortage}. Besides, {reason}") from None
        return result_of(task, split.solve_on([job.options.device], cuts, volume))
    return result_of(task, solve(job, saved)[0])


@takes_options()
def plan_memory(scan: Scan, grid: Grid | None = None, **options: Any) -> MemoryPlan:
    """The `host_bytes` and `device_bytes` that `reconstruct` would take with these arguments. Allocates neither."""
    return Job(define(scan, grid, options, announce=False), announce=False).plan


def _on_all(gpus: list[CudaInfo], task: Task) -> Result:
    try:
        split = Split(task)
    except InputError as obstacle:
        raise InputError(f"device is {ALL_GPUS!r}, but {obstacle}. Use the device cuda") from None
    cuts = split.fitting(f"cuda:{min(gpus, key=lambda gpu: gpu.free_bytes).index}", len(gpus), len(gpus))
    return result_of(task, split.solve_on([f"cuda:{gpu.index}" for gpu in gpus], cuts, split.new_volume()))
