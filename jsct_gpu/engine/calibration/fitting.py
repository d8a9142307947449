"""Gauss-Newton steps over whole trials, whose derivatives so leave out all that the volume can take up."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ...model.calibration import PARAMETERS
from ...preparation.calibration import Calibration
from .trials import Trial, Trials

SURE = 4.0  # standard errors, which miss the errors that all groups share
LEAST_GAIN = 0.05  # of the squared residuals. The voxels' own errors offer less
_MOST_ROUNDS = 6
_NEAR = 2  # of the steps that derivatives are taken over: a shorter move is the last
_LONGEST = 4.0  # times the step that was asked for
_OUTLIER = 3.0  # times the spread of most residuals. Metal and walls seen edge on leave a few far larger ones


class Criterion(NamedTuple):
    """What is to be 0 in a trial. The residuals of one group may share their errors."""

    residuals: Callable[[Trial], np.ndarray]
    groups: np.ndarray
    least_change: float = 0.0  # of their RMS; less is not worth a correction
    least_share: float = 0.0  # of their squares that a correction must explain
    least_gain: float = LEAST_GAIN  # likewise for each parameter, over what is left


class Estimate(NamedTuple):
    values: dict[str, float]
    errors: dict[str, float]
    squares: float  # of the residuals that it leaves
    clear: bool


def refine(
    trials: Trials, calibration: Calibration, steps: Mapping[str, float], judge: Callable[[Trial], Criterion]
) -> Calibration:
    """Fits the parameters in `steps`. Those that the scan does not show clearly go back to 0."""
    before: dict[str, tuple[float, float]] = {}  # each one's value, and the change that was asked for there
    for _ in range(_MOST_ROUNDS):
        if not steps:
            break
        trial, now, slopes = trials(calibration), {name: calibration.values.get(name, 0.0) for name in steps}, {}
        residuals = (criterion := judge(trial)).residuals(trial)
        for name, step in steps.items():
            moved = trials(replace(calibration, values={**calibration.values, name: now[name] + step}))
            slopes[name] = (criterion.residuals(moved) - residuals) / step
        found, errors = _clearest(criterion, residuals, slopes, now)
        asked = {name: (now[name], value - now[name]) for name, value in found.items()}
        found |= {name: _by_secant(name, before[name], asked[name]) for name in asked if name in before}
        before = asked
        others = {name: value for name, value in calibration.values.items() if name not in steps}
        calibration = replace(calibration, values=others | found, errors={**calibration.errors, **errors})
        if max(abs(found.get(name, 0.0) - now[name]) / steps[name] for name in steps) < _NEAR:
            break
    return calibration


def _by_secant(name: str, before: tuple[float, float], now: tuple[float, float]) -> float:
    """Where no more change would be asked for. Aliasing adds to the slopes, which makes each step too short."""
    factor = np.clip((now[0] - before[0]) / ((before[1] - now[1]) or np.inf), 1, _LONGEST)
    return float(np.clip(now[0] + factor * now[1], *PARAMETERS[name].limits))


def _clearest(
    criterion: Criterion, residuals: np.ndarray, slopes: dict[str, np.ndarray], now: dict[str, float]
) -> tuple[dict[str, float], dict[str, float]]:
    """The values of the set of parameters that fits best among those in which each is clear; and all errors."""
    if len(np.unique(criterion.groups)) <= 2 * len(now) or not residuals.any():
        return {}, {}
    weights = 1 / np.hypot(1, residuals / (_OUTLIER * np.quantile(np.abs(residuals[residuals != 0]), 0.68)))
    as_given = weights * (residuals - sum(slopes[name] * value for name, value in now.items()))
    names = [name for name in now if slopes[name].any()]
    columns = np.array([*(weights * slopes[name] for name in names), as_given], np.float64)
    # Each group's sums of products are all that any set's fit needs.
    products = np.array([[np.bincount(criterion.groups, one * other) for one in columns] for other in columns]).T
    least = max(criterion.least_change**2 * len(residuals), criterion.least_share * products[:, -1, -1].sum())
    sets = (chosen for size in range(1, len(names) + 1) for chosen in combinations(range(len(names)), size))
    estimates = [_estimate(products, list(chosen), names, least, criterion.least_gain) for chosen in sets]
    best = min((each for each in estimates if each.clear), key=lambda each: each.squares, default=None)
    alone = {name: error for each in estimates[: len(names)] for name, error in each.errors.items()}
    return (best.values, alone | best.errors) if best else ({}, alone)


def _estimate(products: np.ndarray, chosen: list[int], names: list[str], least: float, least_gain: float) -> Estimate:
    """Least squares within the parameters' limits, with standard errors from how the groups disagree."""
    names, matrices, vectors = [names[k] for k in chosen], products[:, chosen][:, :, chosen], products[:, chosen, -1]
    matrix, vector, inverse = matrices.sum(axis=0), vectors.sum(axis=0), np.linalg.pinv(matrices.sum(axis=0))
    sizes, directions = np.linalg.eigh(matrix)
    root, limits = (directions * np.sqrt(np.maximum(sizes, 0))).T, [PARAMETERS[name].limits for name in names]
    values = lsq_linear(root, -root @ inverse @ vector, np.transpose(limits), method="bvls").x
    errors = np.linalg.norm((vectors + matrices @ values) @ inverse, axis=0)
    squares = float(products[:, -1, -1].sum() + values @ (2 * vector + matrix @ values))
    taken = values**2 / np.maximum(np.diag(inverse), 1e-300)  # by each, with the others fitted anew
    clear = np.all(np.abs(values) > SURE * errors) and np.all(taken > least_gain * squares)
    found = (dict(zip(names, each.tolist(), strict=True)) for each in (values, errors))
    return Estimate(next(found), next(found), squares, bool(clear and values @ matrix @ values > least))
