"""Whether a run that has ended can be trusted, and what to tell its caller if not."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
from scipy.ndimage import find_objects, label, median_filter

from ..algorithms.fit import measure_misfits
from ..algorithms.monitor import LEAST_STEPS, recent
from ..coverage import view_heights
from ..devices.backend import Array
from ..model.grid import Grid
from .diagnosis import Diagnosis
from .diagnosis.wording import NO_ONE_CAUSE, told
from .parts.cutting import detector_height
from .plan import Plan
from .run import Run
from .solution import Stretch

POOR_FIT_WORDS, FLAWED_WORDS = "the volume explains the data poorly", "the volume is flawed"
_OURS = ("native", "astra")  # projectors, whose rays the geometry describes
_POOR_FIT = 1.5  # a misfit. Sound bags have about 0.5, and up to 1.3 if their walls are far thinner than a voxel
_ODD = 4.0  # times its neighbours' misfit, a view or a column is at fault; a wall along the rays makes less
_LEAST_ODD = 1.2  # a misfit that noise alone does not reach, however well the neighbours fit
_NEIGHBORS = 11  # views or columns; their median passes over five bad ones in a row
_VISIBLE = 0.02  # a pass's change over the volume's RMS: about the noise of a typical image
_WILD = 0.3  # likewise, and more than even the first passes of a sound run keep up
_STALLED = 0.8  # of the change at half the passes. A sound run's falls to half, or faster
_REBOUND = 1.15  # times the least change so far, which rounding and a fixed order do not explain
_PASSES_TO_RECOVER = 8  # from the overshoot of a table that is filled at the start
_PASSES_TO_SETTLE = 20  # an average lags, so a sound run swings for so long too
_STABLE_CYCLE = 8  # subsets, up to which an average in cyclic order converges


def judge(plan: Plan, run: Run, xs: Sequence[Array], status: str) -> tuple[str, str]:
    """The final status, and what the caller must be told about it."""
    name, passes = run.options.algorithm, len(run.history)
    if status == "diverged":
        return status, f"{name} diverged: the volume is not finite after pass {passes}. {_cause(run)}"
    state = "sound" if status == "converged" else _diagnose(run, xs)
    if state == "rising":
        return "diverged", f"{name} diverged: after {passes} passes the objective is above its start. {_cause(run)}"
    if state == "restless":
        symptom = f"after {passes} passes the volume still swings widely"
        return "unconverged", f"{name} does not settle, and may diverge: {symptom}. {_cause(run)}"
    if status == "unconverged" and plan.open_ended:
        goal = "settled" if run.options.tolerance is None else "met the tolerance"
        return status, f"{name} has not {goal} in {passes} passes. Give more passes{_or_vr_js(run)}"
    return status, ""


def judge_fit(run: Run, xs: Sequence[Array], status: str, wanted: Grid) -> dict[str, Any]:
    """How well the volume explains the data, with a warning of what is wrong. docs/faults.md has the figures."""
    settled = status == "converged" or (len(run.changes) > 2 and run.changes[-1] < _VISIBLE * run.sizes[-1])
    projected, diagnosis = run.predict(xs), None
    # What a run from a constant has yet to do would pass for the scanner's fault.
    if settled and (status == "converged" or run.options.analytic_start) and run.problem.system.name in _OURS:
        diagnosis = Diagnosis(run.problem, run.rays.scan, run.optimizer.x, wanted)
        projected = diagnosis.watching(projected)
    misfits = measure_misfits(run.problem, projected)
    if not np.isfinite(misfits.whole):
        return {}
    (view, odd_view), (column, odd_column) = _oddest(misfits.of_views), _oddest(misfits.of_columns)
    fit: dict[str, Any] = {
        "view_misfit": float(misfits.of_views[view]),
        "column_misfit": float(misfits.of_columns[column]),
    }
    view = view if run.rays.views is None else int(run.rays.views[view])
    fit = {"misfit": float(misfits.whole), "worst_view": view, "worst_column": column} | fit
    causes, poor = [], settled and misfits.whole > _POOR_FIT
    if odd_view and run.changes:
        causes.append(f"view {view} fits far worse than its neighbours: check its angle and its beam, or mask it")
    if odd_column and run.changes:
        causes.append(f"column {column} fits far worse than its neighbours: check its flat, mask it, or use --rings")
    heading = POOR_FIT_WORDS if poor or causes else FLAWED_WORDS
    found = diagnosis.causes(fits_poorly=poor) if diagnosis else {"disorder": 1.0} if poor else {}
    if found.pop("disorder", None) and not causes:
        causes = [NO_ONE_CAUSE, *["or the run has had too few passes"] * (status != "converged")]
    elif not found.keys().isdisjoint(("truncation", "fringes")):  # they spoil single views and columns too
        causes = []
    if found:
        fit["causes"], causes = found, told(found) + causes
    if causes:
        fit["warning"] = f"{heading} (misfit {misfits.whole:.2g}); {'; '.join(causes)}"
    return fit


def find_unmatched(runs: Sequence[Run], read: Callable[[Array], np.ndarray], grid: Grid) -> tuple[Stretch, ...]:
    """The slices in which one scan shows matter, and which another's rays do not reach at the axis."""
    z, seen, filled = grid.coordinates()[0], [], []
    for run in runs:
        geometry, volume = run.rays.scan.geometry, read(run.optimizer.x)
        heights, reach = view_heights(geometry), (detector_height(geometry, grid) + 1) * grid.voxel_size[0] / 2
        seen.append((z > heights.min() - reach) & (z < heights.max() + reach))
        filled.append(seen[-1] & (volume.max(axis=(1, 2)) > run.problem.ray_model.typical.attenuation / 2))
    found = label(np.any(filled, axis=0) & ~np.all(seen, axis=0))[0]
    return tuple((float(z[slices][0]), float(z[slices][-1])) for (slices,) in find_objects(found))


def _oddest(misfits: np.ndarray) -> tuple[int, bool]:
    """The one that stands out most from those around it, and whether that is a fault."""
    limits = np.maximum(_ODD * median_filter(misfits, _NEIGHBORS, mode="mirror"), _LEAST_ODD)
    limits = np.maximum(limits, _ODD / 3 * np.quantile(misfits, 0.9))  # a wall along the rays spoils runs of them
    worst = int(np.argmax(misfits / limits))
    return worst, bool(misfits[worst] > limits[worst])


def worst(verdicts: Iterable[tuple[str, str]]) -> tuple[str, str]:
    """Of several statuses with their complaints, the worst status and the worst complaint."""
    ranks = ("diverged", "stopped", "unconverged", "completed", "converged")
    ranked = sorted(verdicts, key=lambda verdict: ranks.index(verdict[0]))
    return ranked[0][0], next((complaint for _, complaint in ranked if complaint), "")


def _cause(run: Run) -> str:
    recipe, count = run.options.recipe, run.options.subsets
    if run.problem.system.name == "operator":
        return "Check that your projector returns finite values, and that its back is the adjoint of its forward"
    if recipe.memory == "average" and recipe.order == "cyclic":
        return f"An average in cyclic order is unstable with many subsets, here {count}. Use 8 or fewer, or sa-js"
    if run.options.table == "initial" and recipe.memory == "average":
        return "A table filled at the initial volume overshoots at first. Give more passes, or use table 'data'"
    if not run.problem.system.matched:
        return "ASTRA's pair is not adjoint on a flat detector. Use the projector native"
    if run.options.lipschitz == "scaled" and recipe.step == "gradient":
        return "The scaled-down Lipschitz estimate may be too low. Use lipschitz 'power'"
    if count > 1:
        return f"Each of the {count} subsets must see all directions. Use fewer{_or_vr_js(run)}"
    return "Check the scale of the counts, the blank and the initial volume"


def _or_vr_js(run: Run) -> str:
    return "" if run.options.algorithm == "vr-js" else ", or use the algorithm vr-js"


def _diagnose(run: Run, xs: Sequence[Array]) -> Literal["sound", "restless", "rising"]:
    """Projects only where the changes look wrong. "rising" is an objective above that of the start."""
    options, changes, sizes = run.options, run.changes, run.sizes
    if len(changes) < 2:
        return "sound"
    restless = _is_restless(changes, sizes[-1])
    restless |= options.recipe.order == "cyclic" and _is_oscillating(changes, sizes[-1])
    early = len(changes) < _PASSES_TO_RECOVER
    if not restless and not (early and options.table == "initial"):
        return "sound"
    if not run.is_below_start(xs):
        return "restless" if early else "rising"
    steady = options.recipe.order in ("all", "shuffled") or _is_drifting(changes, sizes)
    long_cycle = options.recipe.order == "cyclic" and options.subsets > _STABLE_CYCLE
    steady |= len(changes) < _PASSES_TO_SETTLE and not long_cycle
    return "restless" if restless and not steady else "sound"


def _is_restless(changes: list[float], size: float) -> bool:
    """The changes are a visible share of the volume's RMS `size`, and have stopped falling."""
    if len(changes) < LEAST_STEPS:
        return False
    now, then = recent(changes, len(changes)), recent(changes, len(changes) // 2)
    return now > _STALLED * then and now > (_VISIBLE if len(changes) >= _PASSES_TO_RECOVER else _WILD) * size


def _is_oscillating(changes: list[float], size: float) -> bool:
    """For a fixed order of subsets, in which a sound run's changes only fall."""
    return any(
        changes[n] > max(_REBOUND * min(changes[:n]), _VISIBLE * size)
        for n in range(max(len(changes) - 3, 1), len(changes))
    )


def _is_drifting(changes: list[float], sizes: list[float]) -> bool:
    """The later changes add up, as those of a slow run that is still on its way do."""
    half = len(changes) // 2
    return abs(sizes[-1] - sizes[half - 1]) > 0.5 * sum(changes[half:])
