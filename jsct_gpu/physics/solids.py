"""The cores of the solids in a volume, which are even if the beam is as it was described."""

import numpy as np
from scipy import ndimage

MOSTLY = 0.5  # of the unevenness must be the beam's, or the matter itself is uneven, as a nut's shell is
BY_COMPOSITION = 0.02  # unevenness that one energy leaves in plastics under a soft beam, even with the true spectrum
_STEEPEST = 0.12  # of a voxel's value, between its neighbours: more than cupping, and less than an edge
_LIGHTEST = 0.3  # of the typical attenuation. Lighter things, such as clothes and foam, are not even
_FEWEST = 20  # voxels of a solid
_CELL = 6  # voxels along an edge of the cells whose errors count as independent


def lightest_solid(volume: np.ndarray) -> float:
    matter = volume[volume > 0.1 * np.sum(volume**2) / (np.sum(volume) or 1.0)]
    return _LIGHTEST * float(np.median(matter)) if len(matter) else np.inf


def is_core(volume: np.ndarray, lightest: float) -> np.ndarray:
    return (volume > lightest) & (ndimage.morphological_gradient(volume, size=3, mode="nearest") < _STEEPEST * volume)


def labelled(cores: np.ndarray) -> np.ndarray:
    labels = ndimage.label(cores)[0]
    labels[np.bincount(labels.ravel())[labels] < _FEWEST] = 0
    return labels


def cells_of(voxels: np.ndarray, shape: tuple[int, ...], fewest: int = 0) -> np.ndarray:
    """For flat indices. The cells are smaller where there would be fewer than that."""
    for edge in range(_CELL, 0, -1):
        cells = np.ravel_multi_index(tuple(at // edge for at in np.unravel_index(voxels, shape)), shape)
        if len(np.unique(cells)) >= fewest:
            break
    return cells


def means_of(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each value, that of all with its label."""
    return (np.bincount(labels, values) / np.maximum(np.bincount(labels), 1))[labels]
