"""Gauss-Newton steps over whole trials, whose derivatives so leave out all that the volume can take up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...model.calibration import OF_A_SPECTRUM, PARAMETERS
from ...physics.evidence import Evidence, clearest, robust_weights
from .calibration import Calibration
from .criteria import Criterion
from .trials import Trial, Trials

_MOST_ROUNDS, _MOST_AT_ONCE = 6, 4
_NEAR = 2  # of the steps that slopes are taken over: a shorter move is the last
_RARE = ("multiple_scatter",)  # it does to the darkest rays what single scatter does, but not to the values
_LONGEST = 4.0  # times the step that was asked for


def refine(
    trials: Trials,
    calibrations: Sequence[Calibration],
    steps: Sequence[Mapping[str, float]],
    judge: Callable[[Trial], list[Criterion]],
    least_gain: float,
) -> list[Calibration]:
    """Fits each scan's parameters in `steps`. Those that it does not show clearly go back to 0.

    A scan hardly feels the parameters of another, so one trial gives the slopes of all.
    """
    if not any(steps):
        return list(calibrations)
    fits = [_Fit(*each) for each in zip(calibrations, steps, map(judge, trials(calibrations)), strict=True)]
    for _ in range(_MOST_ROUNDS):
        for fit, trial in zip(fits, trials([fit.calibration for fit in fits]), strict=True):
            fit.residuals = fit.read(trial)
        for name in (name for name in PARAMETERS if any(name in fit.stale for fit in fits)):
            for fit, trial in zip(fits, trials([fit.moved(name) for fit in fits]), strict=True):
                fit.take_slope(name, trial)
        if not sum(fit.step(least_gain) for fit in fits):
            break
    return [fit.calibration for fit in fits]


class _Fit:
    """Of one scan."""

    def __init__(self, calibration: Calibration, steps: Mapping[str, float], criteria: list[Criterion]) -> None:
        self.calibration, self._steps, self._criteria = calibration, steps, criteria
        self.stale, self.residuals, self._slopes = set(steps), list[np.ndarray](), dict[str, list[np.ndarray]]()
        self._before: dict[str, tuple[float, float]] = {}  # each one's value, and the change that was asked for there

    def read(self, trial: Trial) -> list[np.ndarray]:
        return [criterion.residuals(trial) for criterion in self._criteria]

    def moved(self, name: str) -> Calibration:
        values = self.calibration.values
        more = {name: values.get(name, 0.0) + self._steps[name]} if name in self.stale else {}
        return replace(self.calibration, values={**values, **more})

    def take_slope(self, name: str, trial: Trial) -> None:
        if name in self.stale:
            pairs = zip(self.read(trial), self.residuals, strict=True)
            self._slopes[name] = [(after - before) / np.float32(self._steps[name]) for after, before in pairs]

    def step(self, least_gain: float) -> bool:
        """Says whether it moved far enough to need another."""
        if not (names := list(self._steps)):
            return False
        now, sizes = np.array([(self.calibration.values.get(name, 0.0), self._steps[name]) for name in names]).T
        evidence = []
        for index, (criterion, residuals) in enumerate(zip(self._criteria, self.residuals, strict=True)):
            columns = np.array([*(self._slopes[name][index] for name in names), residuals])
            columns[-1] -= now.astype(columns.dtype) @ columns[:-1]
            columns *= robust_weights(residuals) if criterion.has_outliers else 1
            changes = [criterion.for_a_spectrum if name in OF_A_SPECTRUM else 0.0 for name in names]
            evidence.append(Evidence.of(columns, criterion.groups, criterion.needs, changes))
        found, errors = clearest(
            evidence, {name: PARAMETERS[name].limits for name in names}, _MOST_AT_ONCE, least_gain, _RARE
        )
        asked = {name: (value, found[name] - value) for name, value in zip(names, now, strict=True) if name in found}
        found |= {name: _by_secant(name, self._before[name], asked[name]) for name in asked if name in self._before}
        others = {name: value for name, value in self.calibration.values.items() if name not in names}
        self.calibration = replace(
            self.calibration, values=others | found, errors={**self.calibration.errors, **errors}
        )
        moves = np.array([found.get(name, 0.0) for name in names]) - now
        self._before, self.stale = asked, set(found)  # the others have not moved
        # By their effect, since two parameters that do much the same may trade places without end.
        matrices = (each.sums[:-1, :-1] for each in evidence)
        return any(moves @ own @ moves > _NEAR**2 * np.max(np.diag(own) * sizes**2 * (moves != 0)) for own in matrices)


def _by_secant(name: str, before: tuple[float, float], now: tuple[float, float]) -> float:
    """Where no more change would be asked for. Aliasing adds to the slopes, which makes each step too short."""
    factor = np.clip((now[0] - before[0]) / ((before[1] - now[1]) or np.inf), 1, _LONGEST)
    return float(np.clip(now[0] + factor * now[1], *PARAMETERS[name].limits))
