"""Which of some parameters clearly explain residuals, by least squares. docs/calibration.md has the rule."""

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import lsq_linear

SURE = 4.0  # standard errors, which miss the errors that all groups share
LEAST_GAIN = 0.05  # of the squared residuals that are left. The voxels' own errors offer less
_OUTLIER = 3.0  # times the spread of most residuals. Metal and walls seen edge on leave a few far larger ones
_REWEIGHTINGS = 3  # of several kinds of evidence, each by what the fit leaves of it
_FEWEST_GROUPS = 12  # with fewer, their disagreement is no measure of the error
_MARKEDLY = 1.5  # times the squares
_RIDGE = 1e-9  # against rounding, where two parameters do the same


class Needs(NamedTuple):
    """What parameters must take off some residuals, if they are to rest on those alone."""

    share: float = 0.0  # of their squares
    change: float = 0.0  # as an RMS; less is not worth a correction


class Evidence(NamedTuple):
    """For each group of residuals that may share their errors, the sums of products of the slopes and the residuals."""

    products: np.ndarray  # (group, parameter + 1, parameter + 1)
    sums: np.ndarray  # of all groups
    least: float  # that the squares must fall by
    by_each: np.ndarray  # likewise for each parameter, beyond the others

    @classmethod
    def of(cls, columns: np.ndarray, groups: np.ndarray, needs: Needs, changes: ArrayLike = 0.0) -> "Evidence":
        """`columns` has each parameter's slopes, and last the residuals with all parameters at 0.

        `changes` are as that of `needs`, but for each parameter beyond the others.
        """
        if np.any(np.diff(groups) < 0):
            columns, groups = columns[:, (order := np.argsort(groups))], groups[order]
        parts = (own.astype(np.float64) for own in np.split(columns, np.flatnonzero(np.diff(groups)) + 1, axis=1))
        products = np.array([part @ part.T for part in parts])
        sums, by_each = products.sum(axis=0), np.broadcast_to(np.square(changes) * len(groups), len(columns) - 1)
        return cls(products, sums, max(needs.share * sums[-1, -1], needs.change**2 * len(groups)), by_each)


def robust_weights(residuals: np.ndarray) -> np.ndarray:
    if not residuals.any():
        return np.ones_like(residuals)
    return 1 / np.hypot(1, residuals / (_OUTLIER * np.quantile(np.abs(residuals[residuals != 0]), 0.68)))


def clearest(
    evidence: Sequence[Evidence],
    limits: Mapping[str, tuple[float, float]],
    most: int,
    least_gain: float = LEAST_GAIN,
    rare: Collection[str] = (),
) -> tuple[dict[str, float], dict[str, float]]:
    """The values of the set of at most so many parameters that fits best, among those in which each is clear.

    With the standard errors of all that the evidence bears on. `limits` names the parameters, in their order. A
    `rare` one must fit markedly better than the others to take their place.
    """
    evidence = [each for each in evidence if len(each.products) >= _FEWEST_GROUPS and each.products[:, -1, -1].any()]
    names, bounds = list(limits), np.array(list(limits.values()))
    felt = [k for k in range(len(names)) if any(each.products[:, k, k].any() for each in evidence)]
    sets = [chosen for size in range(most + 1) for chosen in combinations(felt, size)]
    fits = {chosen: _Fit(evidence, list(chosen), bounds) for chosen in sets}
    leasts, counts = [each.least for each in evidence], [len(each.products) for each in evidence]
    by_each = np.array([each.by_each for each in evidence])

    def is_needed(chosen: tuple[int, ...]) -> bool:
        """Where all kinds of evidence gain, they may differ on the size, and each is taken at its own best."""
        left = fits[chosen].squares
        if evidence[1:] and np.all(fits[()].squares - left > least_gain * left):
            left = np.concatenate([_Fit([each], list(chosen), bounds).squares for each in evidence])
        return bool(np.any(fits[()].squares - left > leasts))

    def is_clear(chosen: tuple[int, ...]) -> bool:
        fit = fits[chosen]
        taken = {k: fits[tuple(other for other in chosen if other != k)].squares - fit.squares for k in chosen}
        return (
            is_needed(chosen)
            and all(np.any(taken[k] > np.maximum(least_gain * fit.squares, by_each[:, k])) for k in chosen)
            and bool(np.all(np.abs(fit.values) > SURE * fit.errors()))
        )

    def cost(chosen: tuple[int, ...]) -> float:
        return counts @ np.log(fits[chosen].squares * _MARKEDLY ** sum(names[k] in rare for k in chosen))

    best = next(filter(is_clear, sorted(sets[1:], key=cost)), ())
    errors = {
        names[k]: float(error) for own in (*zip(felt), best) for k, error in zip(own, fits[own].errors(), strict=True)
    }
    return {names[k]: value for k, value in zip(best, fits[best].values.tolist(), strict=True)}, errors


class _Fit:
    """Of the `chosen` parameters, within their bounds. `squares` are what it leaves of each kind of evidence."""

    def __init__(self, evidence: Sequence[Evidence], chosen: list[int], bounds: np.ndarray) -> None:
        self._evidence, self._places, self.values = evidence, np.ix_([*chosen, -1], [*chosen, -1]), np.zeros(0)
        sums = np.array([each.sums[self._places] for each in evidence]).reshape(-1, len(chosen) + 1, len(chosen) + 1)
        self.squares, (low, high) = sums[:, -1, -1], bounds[chosen].T
        for _ in range(0 if not chosen else _REWEIGHTINGS if evidence[1:] else 1):
            self._weights = [len(each.products) for each in evidence] / self.squares
            total = np.tensordot(self._weights, sums, 1)
            scales = np.sqrt(np.diag(total)[:-1])  # or parameters in small units would count as none
            matrix = total[:-1, :-1] / np.outer(scales, scales)
            self._inverse = np.linalg.inv(matrix + _RIDGE * np.eye(len(chosen))) / np.outer(scales, scales)
            self.values = -self._inverse @ total[:-1, -1]
            if np.any((self.values < low) | (self.values > high)):
                root = np.linalg.cholesky(matrix + _RIDGE * np.eye(len(chosen))).T * scales
                self.values = lsq_linear(root, root @ self.values, (low, high), method="bvls").x
            point = np.append(self.values, 1)
            self.squares = np.maximum(sums @ point @ point, _RIDGE * sums[:, -1, -1])

    def errors(self) -> np.ndarray:
        """From how the groups disagree."""
        if not len(self.values):
            return self.values
        pulls = (
            each.products[:, self._places[0], self._places[1]][:, :-1] @ np.append(self.values, 1)
            for each in self._evidence
        )
        weighed = np.concatenate([weight * own for weight, own in zip(self._weights, pulls, strict=True)])
        return np.linalg.norm(weighed @ self._inverse, axis=0)
