"""Each view's shift and I0, by least squares of its residuals on the gradients of its prediction."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .evidence import SURE

FEWEST_VIEWS = 24  # of a voxel. With fewer, the others cannot say what a view should show


class ViewErrors(NamedTuple):
    values: np.ndarray  # each shrunk toward 0 as far as it is unsure
    size: float  # their RMS, without the noise
    error: float  # of a typical one
    gain: float  # what a typical view's squared residuals fall by, over what is left
    is_clear: bool  # two halves of the rays agree


def view_errors(
    slopes: Mapping[str, np.ndarray], residuals: np.ndarray, weights: np.ndarray, angles: np.ndarray, times: np.ndarray
) -> dict[str, ViewErrors]:
    """The arrays are (view, row, column). `times` say how far through the scan each view lies."""
    columns = np.stack([*slopes.values(), residuals], axis=-1) * weights[..., None]
    # Stripes, and not sides, since it takes both edges of an object to tell its shift from its width.
    half = np.arange(residuals.shape[2]) // 2 % 2 == 0
    halves = [_products(columns[:, :, own]) for own in (half, ~half)]
    products = halves[0] + halves[1]
    one, other, whole = (np.linalg.pinv(own[:, :-1, :-1]) @ own[:, :-1, -1:] for own in (*halves, products))
    left, errors = products[:, -1, -1] - (products[:, -1:, :-1] @ whole)[:, 0, 0], {}
    for index, name in enumerate(slopes):
        if not (seen := (curvatures := products[:, index, index]) > 0).any():
            continue
        shares, level = curvatures / curvatures.sum(), np.ones_like(times)
        # A drift is fitted too, since a part of it looks like the pose.
        pose, others = (moving(angles), [level, times]) if name == "column_shifts" else ([level], [times])
        first, second, found = (without(own[:, index, 0], shares, pose, others) for own in (one, other, whole))
        shared, noise = max(shares @ (first * second), 0), shares @ (first - second) ** 2 / 4
        gain = np.median((curvatures * found**2)[seen] / np.maximum(left[seen], 1e-30))
        values = found * shares * shared / np.maximum(shares * shared + noise / len(shares), 1e-300)
        is_clear = bool(shared > SURE * 2 * noise * np.linalg.norm(shares))
        errors[name] = ViewErrors(values, float(np.sqrt(shared)), float(np.sqrt(noise)), float(gain), is_clear)
    return errors


def moving(angles: np.ndarray) -> list[np.ndarray]:
    """The shifts that moving the object would give, and which therefore no scan shows."""
    return [np.cos(angles), np.sin(angles)]


def without(values: np.ndarray, weights: np.ndarray, pose: list[np.ndarray], others: list[np.ndarray]) -> np.ndarray:
    """Less their part of `pose`, in a fit of that and the `others`."""
    root = np.sqrt(weights)
    fitted = np.linalg.lstsq(np.column_stack(pose + others) * root[:, None], values * root, rcond=1e-3)[0]
    return values - fitted[: len(pose)] @ pose


def _products(columns: np.ndarray) -> np.ndarray:
    """For each view, the sums of the columns' products."""
    columns = columns.reshape(len(columns), -1, columns.shape[-1]).astype(np.float64)
    return columns.swapaxes(1, 2) @ columns
