"""What a calibration is judged by. Each is set up on one trial, and then reads any trial in the same way."""

import numpy as np
from scipy import ndimage

from .fitting import Criterion
from .trials import Trial

_SECTORS = 24  # of the views, whose errors count as independent
_STEEPEST = 0.12  # of a voxel's value, between its neighbours: more than cupping, and less than an edge
_LIGHTEST = 0.3  # of the typical attenuation. Lighter things, such as clothes and foam, are not even
_FEWEST = 20  # voxels of a solid
_CELL = 6  # voxels along an edge of the cells whose errors count as independent
_MOSTLY = 0.5  # of the unevenness must be the beam's, or the matter itself is uneven, as a nut's shell is
_VISIBLE = 0.005  # unevenness, as an RMS: 5 HU


def misfit(trial: Trial) -> Criterion:
    """For where the rays lie. No volume explains rays that contradict each other."""
    weights = trial.weights.ravel()
    sectors = np.arange(len(weights)) * _SECTORS // len(weights)
    return Criterion(lambda other: other.residuals.ravel() * weights, sectors)


def unevenness(trial: Trial) -> Criterion:
    """Of the solids' cores, about each one's mean. For the beam, since a volume takes up hardening and most scatter."""
    volume = trial.volume
    matter = volume[volume > 0.1 * np.sum(volume**2) / (np.sum(volume) or 1.0)]
    rise = ndimage.morphological_gradient(volume, size=3, mode="nearest")
    lightest = _LIGHTEST * np.median(matter) if len(matter) else np.inf
    labels = ndimage.label((volume > lightest) & (rise < _STEEPEST * volume))[0]
    labels[np.bincount(labels.ravel())[labels] < _FEWEST] = 0
    voxels = np.flatnonzero(labels)
    solids = np.unique(labels.flat[voxels], return_inverse=True)[1]
    cells = np.ravel_multi_index(tuple(at // _CELL for at in np.unravel_index(voxels, labels.shape)), labels.shape)

    def residuals(other: Trial) -> np.ndarray:
        values = other.volume.flat[voxels].astype(np.float64)
        means = np.bincount(solids, values) / np.bincount(solids)
        return values / np.maximum(means, 1e-30)[solids] - 1

    return Criterion(residuals, np.unique(cells, return_inverse=True)[1], _VISIBLE, _MOSTLY)
