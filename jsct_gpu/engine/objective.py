"""The objective of any volume."""

from typing import Any, Unpack

from ..model.grid import Grid
from ..model.keywords import ProblemKeywords
from ..model.options import takes_options
from ..model.scan import ScanData
from ..preparation.stored import StoredScan
from ..support import checks
from ..support.errors import InputError
from .calibration import with_calibration
from .cross_validation import with_smoothing
from .extent import Extent
from .parts import Part, Rays
from .plan import make_plan
from .settings import for_each_scan
from .still import objectives


@takes_options(ProblemKeywords.__annotations__, device="cpu")
def objective(scan: ScanData, grid: Grid, volume: Any, **options: Unpack[ProblemKeywords]) -> float:
    """What `reconstruct` minimizes for the same arguments: the negative log-likelihood plus the penalty, in float64.

    With a `model_error` of 0 the first is `sum(counts * l + blank * exp(-l))` over the line integrals l of `volume`.
    """
    values = checks.finite_array("volume", volume)
    if values.shape != checks.instance("grid", grid, Grid).shape:
        raise InputError(f"volume has shape {values.shape}; expected the grid's, {grid.shape}")
    scan = scan.whole() if isinstance(scan, StoredScan) else scan
    each = for_each_scan({**options, "initial": 0}, 1)
    scans, _ = with_calibration([checks.instance("scan", scan, ScanData)], grid, each)
    plan = make_plan(scans, grid, with_smoothing(scans, grid, each))
    part = Part(Extent(grid), (Rays(scans[0], plan.channels[0].gains),))
    return objectives(plan, part, [values], checks.cuda_index(volume))[0]
