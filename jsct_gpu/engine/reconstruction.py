"""`reconstruct` and `decompose`: from one scan to a volume, and from several to maps."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

from ..devices.discovery import ALL_GPUS
from ..devices.keeping import current_keep
from ..execution import open_executor
from ..model.beam.maps import MapsData
from ..model.grid import Grid
from ..model.options import Options, takes_options
from ..model.scan import ScanData
from ..results import Maps, Result
from ..support import checks
from ..support.errors import InputError, warn
from .calibration import with_calibration
from .cross_validation import with_smoothing, without_search
from .driver import Driver
from .energies import Energies
from .extent import find_gaps
from .memory import MemoryPlan
from .parts import Part, whole_part
from .plan import Plan, make_plan
from .saved_runs import SavedRuns
from .settings import for_each_scan
from .slabs import Watcher
from .splitting import Split
from .uploads import Uploads


@takes_options()
def reconstruct(scan: ScanData, grid: Grid | None = None, **options: Any) -> Result:
    """Minimizes a negative log-likelihood of `scan` plus `penalty` over volumes on `grid`.

    By default that is the paper's algorithm on reweighted rays: no ray is trusted more than voxels can explain it.
    With `model_error=0`, or with the penalty's strength given, it is the paper's Poisson objective exactly.

    What is left as None is chosen from the data. The result's `settings` record it, and as arguments they repeat the
    run. That ends when the image has settled. If `passes` is given exactly those run, unless `tolerance` (an estimated
    RMS distance to the optimum, over the volume's RMS) is met first or `callback` returns True. With a `checkpoint`
    file, the same call resumes. A volume that does not fit is solved in slabs. docs/api.md describes every argument.
    """
    return solve([checks.instance("scan", scan, ScanData)], grid, options)


@takes_options()
def decompose(scans: Sequence[ScanData], grid: Grid | None = None, **options: Any) -> Maps:
    """Electron density, effective atomic number and attenuation, from two or more `scans` with different spectra.

    Their rays need not coincide. Options are those of `reconstruct`, and hold for each scan; those that describe one
    may be lists. The lightest and the heaviest of `materials` are the basis, and `energy_kev` is where the maps'
    attenuation is written.
    """
    return solve(several(scans), grid, options)


@takes_options()
def plan_memory(scan: ScanData | Sequence[ScanData], grid: Grid | None = None, **options: Any) -> MemoryPlan:
    """The `host_bytes` and `device_bytes` that `reconstruct`, or `decompose`, would take in one piece."""
    scans = several(scan) if isinstance(scan, list | tuple) else [checks.instance("scan", scan, ScanData)]
    known = [
        own | {"calibrate": None} if own.get("calibrate") is True else own for own in for_each_scan(options, len(scans))
    ]
    plan, whole = plan_whole(with_calibration(scans, grid, known)[0], grid, without_search(options))
    device = "cuda" if plan.options.device == ALL_GPUS else plan.options.device
    return Driver(plan, whole, device, cuda_index=scans[0]._cuda_index).memory


def several(scans: Any) -> list[ScanData]:
    if not isinstance(scans, Sequence) or len(scans) < 2:
        raise InputError("scans is not a list of two or more; expected one Scan for each spectrum or energy bin")
    return [checks.instance(f"scans[{index}]", scan, ScanData) for index, scan in enumerate(scans)]


def plan_whole(
    scans: Sequence[ScanData], grid: Grid | None, arguments: Mapping[str, Any], recorded: Sequence[dict[str, Any]] = ()
) -> tuple[Plan, Part]:
    each = for_each_scan(arguments, len(scans))
    if len(scans) > 1 and isinstance(start := arguments.get("initial"), MapsData):
        energies = Energies.of(scans, Options(**each[0])).of_scans
        each = [own | {"initial": start.at(energy)} for own, energy in zip(each, energies, strict=True)]
    plan = make_plan(scans, grid, with_smoothing(scans, grid, each, recorded), recorded)
    return plan, whole_part(plan, scans, plan.grid, each, recorded[0] if recorded else None)


def solve(scans: Sequence[ScanData], grid: Grid | None, arguments: Mapping[str, Any]) -> Any:
    """A Result of one scan, or Maps of several."""
    return Prepared(scans, grid, arguments).solve()


class Prepared:
    """All that a call does before it needs the device, so that another may have that meanwhile."""

    def __init__(self, scans: Sequence[ScanData], grid: Grid | None, arguments: Mapping[str, Any]) -> None:
        each = for_each_scan(arguments, len(scans))
        self._asked, self._slab_passes = Options(**each[0]), arguments.get("slab_passes", ())
        self._saved = SavedRuns(self._asked.checkpoint)
        scans, self._calibrations = with_calibration(scans, grid, each)
        uploads = Uploads(scans, self._asked)
        self._plan, whole = plan_whole(scans, grid, arguments, self._saved.recorded(len(scans)))
        for rays, channel in zip(whole.rays, self._plan.channels, strict=True):
            for gap in find_gaps(rays.data, rays.scan.geometry) if isinstance(channel.options.projector, str) else ():
                warn(gap)
        self._whole, index = uploads.within(whole), scans[0]._cuda_index
        self._cuda_index = checks.cuda_index(self._asked.initial) if index is None else index

    def solve(self) -> Any:
        keep, watcher = current_keep(), Watcher(self._asked.callback, self._cuda_index)
        with (
            keep.devices if keep else nullcontext(),
            open_executor(self._plan.options.device, self._asked.scheduler, warm=False) as executor,
        ):
            solution = Split(self._plan, self._whole, executor, self._saved, watcher, self._slab_passes).solve()
        if solution.status != "diverged" and solution.passes > 1:
            self._whole.extent.warn_of_rims(solution.volumes[0])
        return solution.with_calibrations(self._calibrations).presented(self._cuda_index)
