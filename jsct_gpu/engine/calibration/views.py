"""Each view's shift and I0, by least squares of its residuals on the predicted view's gradients."""

from dataclasses import replace

import numpy as np

from ...coverage import view_angles, views_of_a_voxel
from ...preparation.calibration import Calibration
from .fitting import LEAST_GAIN, SURE
from .trials import Trial, Trials

_MOST_ROUNDS = 4
_FEWEST_VIEWS = 24  # of a voxel. With fewer, the others cannot say what a view should show


def refine_views(trials: Trials, calibration: Calibration) -> Calibration:
    """The volume takes up a part of each error, so a round mends only the rest."""
    for _ in range(_MOST_ROUNDS * (views_of_a_voxel(trials.scan.geometry) >= _FEWEST_VIEWS)):
        changes, errors = _changes(trials, trials(calibration), calibration)
        of_views = {name: calibration.of_views.get(name, 0) + change for name, change in changes.items()}
        of_views, errors = {**calibration.of_views, **of_views}, {**calibration.errors, **errors}
        calibration = replace(calibration, of_views=of_views, errors=errors)
        if not changes:
            break
    return calibration


def _changes(trials: Trials, trial: Trial, known: Calibration) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Those on which two halves of the rays agree, and which most views gain by. With each view's typical error."""
    _, predicted, residuals, weights = trial
    slopes = {"beam": np.full_like(predicted, -0.01)}
    for name, axis in (("row_shifts", 1), ("column_shifts", 2)):
        if predicted.shape[axis] > 2 and (axis == 2 or trials.in_place):
            slopes[name] = -np.gradient(predicted, axis=axis) / trials.bins[axis - 1]
    columns = np.stack([*slopes.values(), residuals], axis=-1) * weights[..., None]
    # Stripes, and not sides, since it takes both edges of an object to tell its shift from its width.
    half = np.arange(predicted.shape[2]) // 2 % 2 == 0
    halves = [_products(columns[:, :, own]) for own in (half, ~half)]
    products = halves[0] + halves[1]
    one, other, whole = (np.linalg.pinv(own[:, :-1, :-1]) @ own[:, :-1, -1:] for own in (*halves, products))
    left = products[:, -1, -1] - (products[:, -1:, :-1] @ whole)[:, 0, 0]
    changes, errors = {}, {}
    for index, name in enumerate(slopes):
        if not (seen := (curvatures := products[:, index, index]) > 0).any():
            continue
        shares = curvatures / curvatures.sum()
        first, second, found = (_without_pose(name, own[:, index, 0], shares, trials) for own in (one, other, whole))
        shared, noise = shares @ (first * second), shares @ (first - second) ** 2 / 4
        gains = (curvatures * found**2)[seen] / np.maximum(left[seen], 1e-30)
        errors[name] = float(np.sqrt(noise))
        if shared > SURE * 2 * noise * np.linalg.norm(shares) and (
            name in known.of_views or np.median(gains) > LEAST_GAIN
        ):
            changes[name] = found * shares * shared / (shares * shared + noise / len(shares))
    return changes, errors


def _products(columns: np.ndarray) -> np.ndarray:
    """For each view, the sums of the columns' products."""
    columns = columns.reshape(len(columns), -1, columns.shape[-1]).astype(np.float64)
    return columns.swapaxes(1, 2) @ columns


def _without_pose(name: str, values: np.ndarray, shares: np.ndarray, trials: Trials) -> np.ndarray:
    """Less what moving the object would do, or filling the air. A drift is fitted too, since a part looks alike."""
    angles, root = view_angles(trials.scan.geometry), np.sqrt(shares)
    level, drift = np.ones_like(angles), np.linspace(-1, 1, len(angles))
    pose, others = ([np.cos(angles), np.sin(angles)], [level, drift]) if name == "column_shifts" else ([level], [drift])
    fitted = np.linalg.lstsq(np.column_stack(pose + others) * root[:, None], values * root, rcond=1e-3)[0]
    return values - fitted[: len(pose)] @ pose
