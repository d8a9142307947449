"""Runs several algorithms on one problem, and measures each against the optimum of a much longer run."""

import csv
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from ..files.atomic import atomic_path
from ..files.text import PathLike
from ..model.catalog import ALGORITHMS
from ..model.grid import Grid
from ..model.result import PassRecord
from ..preparation.scan import Scan
from ..results import Result
from ..support import checks
from ..support.errors import DivergenceError, InputError, warn
from .reconstruction import reconstruct
from .verdict import FLAWED_WORDS, POOR_FIT_WORDS

_REFERENCE = "vr-js"


@dataclass(frozen=True)
class Curve:
    """One run. `subsets` is the number that it used: 1 for an algorithm that takes all views at once."""

    algorithm: str
    subsets: int
    history: list[PassRecord]
    diverged: bool


@dataclass(frozen=True)
class Comparison:
    """`panels` has the curves for each number of subsets asked for. `optimum` is the lowest objective found."""

    panels: dict[int | None, list[Curve]]
    optimum: float
    reference: list[PassRecord]

    @property
    def curves(self) -> list[Curve]:
        """Each run once, although one without subsets is in every panel."""
        return list({id(curve): curve for curves in self.panels.values() for curve in curves}.values())

    @property
    def resolution(self) -> float:
        """What the long run still gained in its second half. Errors below this are not resolved."""
        return self.errors(self.reference)[(len(self.reference) - 1) // 2]

    def errors(self, history: list[PassRecord]) -> list[float]:
        """The normalized function error (objective - optimum) / |optimum| after each pass."""
        return [(value - self.optimum) / (abs(self.optimum) or 1) for value in _objectives(history)]

    def summary(self) -> str:
        lines = [f"{'algorithm':<10}{'subsets':>8}{'passes':>8}{'seconds':>9}{'error':>11}"]
        for curve in self.curves:
            last = curve.history[-1] if curve.history else PassRecord(0, 0.0, 0.0)
            error = "diverged" if curve.diverged else f"{self.errors(curve.history)[-1]:.2e}"
            lines.append(f"{curve.algorithm:<10}{curve.subsets:>8}{last.passes:>8}{last.seconds:>9.2f}{error:>11}")
        passes = self.reference[-1].passes
        lines.append(f"optimum {self.optimum:.12g} from {passes} passes, settled to {self.resolution:.1e}")
        return "\n".join(lines)

    def save_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        with atomic_path(path, overwrite=overwrite) as temporary, open(temporary, "w", newline="") as file:
            table = csv.writer(file)
            table.writerow(["algorithm", "subsets", "passes", "seconds", "objective", "normalized_error", "diverged"])
            for curve in self.curves:
                for record, error in zip(curve.history, self.errors(curve.history), strict=True):
                    numbers = [record.passes, f"{record.seconds:.6g}", record.objective, f"{error:.6g}"]
                    table.writerow([curve.algorithm, curve.subsets, *numbers, int(curve.diverged)])

    def save_plot(self, path: PathLike, *, overwrite: bool = False, title: str = "", times: bool = True) -> None:
        """A PNG that shows, for each number of subsets, the error against passes and, if `times`, against time."""
        from matplotlib.figure import Figure

        axes = {"passes": "effective data passes"} | ({"seconds": "time (s)"} if times else {})
        down, across = (len(self.panels), 2) if times else (1, len(self.panels))
        figure = Figure(figsize=(5 * across + 2, 3.8 * down + 0.5), layout="constrained")
        grid = figure.subplots(down, across, squeeze=False, sharey=True)
        rows = grid if times else grid.T
        for row, (subsets, curves) in zip(rows, self.panels.items(), strict=True):
            for panel, (field, label) in zip(row, axes.items(), strict=True):
                for curve in curves:
                    self._draw(panel, curve, field)
                panel.set(xlabel=label, yscale="log", title=f"{subsets} subsets" if subsets else "default subsets")
                panel.grid(alpha=0.3)
            row[0].locator_params(axis="x", integer=True)
        for row in grid:
            row[0].set_ylabel("normalized function error")
            row[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        figure.suptitle(title, parse_math=False)
        with atomic_path(path, overwrite=overwrite) as temporary:
            figure.savefig(temporary, format="png", dpi=100)

    def _draw(self, panel: Any, curve: Curve, field: str) -> None:
        # A run that blows up leaves the plot, so that it does not squash the others.
        errors = [error if 0 < error < 1e3 else math.nan for error in self.errors(curve.history)]
        panel.plot(
            [getattr(record, field) for record in curve.history],
            errors,
            label=curve.algorithm + (" (diverged)" if curve.diverged else ""),
            color=f"C{list(ALGORITHMS).index(curve.algorithm)}",
            linestyle="--" if curve.algorithm.endswith("-gd") else "-",
            marker="x" if curve.diverged else ".",
            markevery=slice(-1, None),
        )


def compare(
    scan: Scan,
    grid: Grid | None = None,
    *,
    algorithms: Sequence[str] = tuple(ALGORITHMS),
    subsets: Sequence[int | None] = (None,),
    passes: int = 20,
    optimum_passes: int | None = None,
    initial: Any = 0.0,
    callback: Callable[[Any, str], object] | None = None,
    **options: Any,
) -> Comparison:
    """Runs each of `algorithms` with each number of `subsets`, all from `initial`.

    The optimum comes from `optimum_passes` of vr-js, by default 10 times `passes`. `callback(progress, label)` is
    called after each pass. Other options are those of `reconstruct`.
    """
    names = list(dict.fromkeys(checks.one_of("algorithm", name, ALGORITHMS) for name in algorithms))
    counts = [None if count is None else checks.whole("subsets", count) for count in subsets]
    if not names or not counts:
        raise InputError("there is nothing to compare; expected at least one algorithm and one number of subsets")
    passes = checks.whole("passes", passes)
    longest = 10 * passes if optimum_passes is None else checks.whole("optimum_passes", optimum_passes, passes)

    def run(label: str, **settings: Any) -> Result:
        watch = None if callback is None else lambda progress: callback(progress, label)
        return reconstruct(scan, grid, track_objective=True, callback=watch, **options, **settings)

    def curve(name: str, count: int | None) -> Curve:
        try:
            label = f"{name}, {count} subsets" if count else name
            with warnings.catch_warnings():  # a slow run fits poorly; only the optimum's fit says anything of the scan
                warnings.filterwarnings("ignore", f"{POOR_FIT_WORDS}|{FLAWED_WORDS}")
                result = run(label, algorithm=name, subsets=count, passes=passes, initial=initial)
        except DivergenceError as error:
            warn(str(error))
            result = error.result
        return Curve(name, result.settings["subsets"], _without_compiling(result.history), result.status == "diverged")

    whole = {name: curve(name, None) for name in names if not ALGORITHMS[name].uses_subsets}
    panels = {count: [whole.get(name) or curve(name, count) for name in names] for count in dict.fromkeys(counts)}
    reference = run("optimum", algorithm=_REFERENCE, passes=longest).history
    histories = [reference, *(curve.history for curves in panels.values() for curve in curves)]
    comparison = Comparison(panels, min(value for history in histories for value in _objectives(history)), reference)
    closest = min((error for history in histories[1:] for error in comparison.errors(history)), default=math.inf)
    if comparison.resolution > max(closest, 1e-9):
        warn(
            f"errors under {comparison.resolution:.1e} are not resolved, since the run for the optimum still gained "
            f"that much in the second half of its {longest} passes. Raise --optimum-passes (optimum_passes)"
        )
    return comparison


def _without_compiling(history: list[PassRecord]) -> list[PassRecord]:
    """The first run to need a kernel compiles it in its first pass, so that counts as the slowest later one at most."""
    if len(history) < 2:
        return history
    slowest = max(after.seconds - before.seconds for before, after in pairwise(history))
    excess = max(history[0].seconds - slowest, 0.0)
    return [replace(record, seconds=record.seconds - excess) for record in history]


def _objectives(history: list[PassRecord]) -> list[float]:
    """Infinite where a diverging run has no finite value."""
    values = (record.objective for record in history)
    return [value if value is not None and math.isfinite(value) else math.inf for value in values]
