"""What a pixel of finite size sees of a focal spot of finite size."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..model.detector import window
from ..model.geometry import Geometry, triples


def averaged(
    line_integrals: Callable[[Geometry], np.ndarray], geometry: Geometry, samples: int, focal_spot: float
) -> np.ndarray:
    """-log of each pixel's mean transmission, over `samples` x `samples` rays. A detector adds up intensities."""
    if samples == 1:
        return line_integrals(geometry)
    passed = np.zeros(geometry.shape, np.float32)
    for moved in _sampled_geometries(geometry, samples, focal_spot):
        integrals = line_integrals(moved)
        passed += np.exp(np.negative(integrals, out=integrals), out=integrals)
    passed /= samples**2
    return np.negative(np.log(np.maximum(passed, np.finfo(np.float32).tiny, out=passed), out=passed), out=passed)


def _sampled_geometries(geometry: Geometry, samples: int, focal_spot: float) -> Iterator[Geometry]:
    """Each point of the pixel faces another point of the square spot, so that the two blurs stay independent."""
    places = (np.arange(samples) + 0.5) / samples - 0.5
    middle = np.subtract(geometry.detector_shape, 1) / 2
    along, up = (step / np.linalg.norm(step, axis=1, keepdims=True) for step in triples(geometry)[2:])
    for row, column in np.ndindex(samples, samples):
        moved = window(geometry, (middle[0] + places[row], middle[1] + places[column]), geometry.detector_shape, (1, 1))
        vectors = moved.vectors.copy()
        vectors[:, :3] += focal_spot * (places[row] * along + places[column] * up)
        yield replace(moved, vectors=vectors)
