"""`reconstruct` and `decompose`: from one scan to a volume, and from several to maps."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from ..devices.discovery import ALL_GPUS
from ..devices.keeping import current_keep
from ..execution import Executor, open_executor
from ..files.text import as_path
from ..model.grid import Grid
from ..model.keywords import Keywords
from ..model.options import Options, takes_options
from ..model.scan import ScanData
from ..preparation.stored import StoredScan
from ..results import Maps, Result
from ..support import checks
from ..support.errors import InputError, warn
from ..support.lazy import LazyVolume
from .driver import Driver
from .job import Job, from_headers, job_digest, read_if_they_fit
from .memory import MemoryPlan
from .parts.dividing import Divider
from .saved_runs import SavedRuns
from .scratch import Scratch
from .settings import for_each_scan
from .slabs import Watcher
from .splitting import Split
from .uploads import Uploads


@takes_options()
def reconstruct(scan: ScanData, grid: Grid | None = None, **options: Unpack[Keywords]) -> Result:
    """Minimizes a negative log-likelihood of `scan` plus `penalty` over volumes on `grid`.

    By default that is the paper's algorithm on reweighted rays: no ray is trusted more than voxels can explain it.
    With `model_error=0`, or with the penalty's strength given, it is the paper's Poisson objective exactly.

    What is left as None is chosen from the data. The result's `settings` record it, and as arguments they repeat the
    run. That ends when the image has settled. If `passes` is given exactly those run, unless `tolerance` (an estimated
    RMS distance to the optimum, over the volume's RMS) is met first or `callback` returns True. With a `checkpoint`
    file, the same call resumes. A volume that does not fit is solved in parts. docs/api.md describes every argument.
    """
    return solve([checks.instance("scan", scan, ScanData)], grid, options)


@takes_options()
def decompose(scans: Sequence[ScanData], grid: Grid | None = None, **options: Unpack[Keywords]) -> Maps:
    """Electron density, effective atomic number and attenuation, from two or more `scans` with different spectra.

    Their rays need not coincide. Options are those of `reconstruct`, and hold for each scan; those that describe one
    may be lists. The lightest and the heaviest of `materials` are the basis, and `energy_kev` is where the maps'
    attenuation is written.
    """
    return solve(several(scans), grid, options)


@takes_options()
def plan_memory(
    scan: ScanData | Sequence[ScanData], grid: Grid | None = None, **options: Unpack[Keywords]
) -> MemoryPlan:
    """The `host_bytes` and `device_bytes` that `reconstruct`, or `decompose`, would take in one piece.

    With a `memory_limit`, they are those of as many `parts` as keep to that. Of a scan on disk, no frame is read.
    """
    scans = several(scan) if isinstance(scan, list | tuple) else [checks.instance("scan", scan, ScanData)]
    plan, whole = from_headers(scans, grid, options)
    device, index = "cuda" if plan.options.device == ALL_GPUS else plan.options.device, scans[0]._cuda_index
    if plan.options.memory_limit is not None:
        return next(Divider(plan, whole, Executor([device], None), plan.options.scratch is not None, index).fitting())[
            1
        ]
    memory = Driver(plan, whole, device, cuda_index=index).memory
    return replace(memory, host_bytes=memory.host_bytes + whole.unread_bytes)


def several(scans: Any) -> list[ScanData]:
    if not isinstance(scans, Sequence) or len(scans) < 2:
        raise InputError("scans is not a list of two or more; expected one Scan for each spectrum or energy bin")
    return [checks.instance(f"scans[{index}]", scan, ScanData) for index, scan in enumerate(scans)]


def solve(scans: Sequence[ScanData], grid: Grid | None, arguments: Mapping[str, Any]) -> Any:
    """A Result of one scan, or Maps of several."""
    return Prepared(scans, grid, arguments).solve()


class Prepared:
    """All that a call does before it needs the device, so that another may have that meanwhile."""

    def __init__(self, scans: Sequence[ScanData], grid: Grid | None, arguments: Mapping[str, Any]) -> None:
        self._asked = asked = Options(**for_each_scan(arguments, len(scans))[0])
        self._earlier = {name: arguments[name] for name in ("slab_passes", "division") if name in arguments}
        self._saved, self._scratch = SavedRuns(asked.checkpoint), None
        grid = None if grid is None else checks.instance("grid", grid, Grid)
        if asked.scratch is not None:
            self._scratch = Scratch(as_path("scratch", asked.scratch), partial(job_digest, scans, grid, arguments))
        index = scans[0]._cuda_index
        self._cuda_index = checks.cuda_index(asked.initial) if index is None else index
        self._scans, self._grid = scans, grid
        self._arguments = {name: value for name, value in arguments.items() if name not in ("callback", "scheduler")}
        self._job = self._prepared() if asked.scheduler is None else None

    def solve(self, then: Callable[[Any], object] | None = None) -> Any:
        """`then` takes the result where its parts lie, which are removed after that."""
        keep, watcher, asked = current_keep(), Watcher(self._asked.callback, self._cuda_index), self._asked
        with (
            keep.devices if keep else nullcontext(),
            open_executor(asked.device, asked.scheduler, warm=False) as executor,
        ):
            job = self._job or self._prepared_for(executor)
            split = Split(job.plan, job.whole, executor, self._saved, watcher, self._earlier, self._scratch)
            solution = split.solve()
            if solution.status != "diverged" and solution.passes > 1:
                job.whole.extent.warn_of_rims(solution.volumes[0])
            made = solution.with_calibrations(job.calibrations).presented(self._cuda_index)
            if then and isinstance(solution.volumes[0], LazyVolume):
                executor.call("writing the volume", lambda device: then(made) and None)
            elif then:
                then(made)
        if then:
            self.remove_parts()
        return made

    def remove_parts(self) -> None:
        if self._scratch:
            self._scratch.remove()

    def _prepared(self) -> Job:
        scans = read_if_they_fit(self._scans, self._grid, self._arguments)
        calibrated = any(own.get("calibrate") for own in for_each_scan(self._arguments, len(scans)))
        uploads = None if calibrated else Uploads(scans, self._asked)
        job = self._planning(scans, self._arguments)("")
        return replace(
            job, whole=(uploads or Uploads([own.scan for own in job.whole.rays], self._asked)).within(job.whole)
        )

    def _prepared_for(self, executor: Executor) -> Job:
        """Workers read and write for themselves, if they see the same files."""
        stored = [scan for scan in self._scans if isinstance(scan, StoredScan)]
        if self._scratch:
            self._scratch.make()
            if not executor.all_see([self._scratch.folder]):
                self._scratch.remove()
                self._scratch = None
        if stored and executor.all_see([scan.path for scan in stored]):
            planning = self._planning(self._scans, self._arguments)
            return executor.call("planning", planning)
        if stored:
            warn("the workers do not see the scan's files, so it is read here and sent to them")
        scans = [scan.whole() if isinstance(scan, StoredScan) else scan for scan in self._scans]
        return self._planning(scans, self._arguments | {"scheduler": self._asked.scheduler})("")

    def _planning(self, scans: Sequence[ScanData], arguments: Mapping[str, Any]) -> Callable[[str], Job]:
        grid, recorded = self._grid, self._saved.recorded(len(scans))
        place = self._scratch.notes() if self._scratch else {}
        return lambda device: Job.of(scans, grid, arguments, recorded, place)
