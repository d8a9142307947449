"""How well a volume explains each view and each pixel."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..physics.model_error import coarseness
from .problem import Part, Problem


class Misfits(NamedTuple):
    """In standard deviations of the noise and the voxels' error together. Rays that are left out count as 0."""

    of_views: np.ndarray  # the RMS over each
    of_pixels: np.ndarray  # the RMS over the views, as (row, column)


def measure_misfits(problem: Problem, projected: Iterable[Part]) -> Misfits:
    backend, model, (views, *detector) = problem.backend, problem.ray_model, problem.data.counts.shape
    error = coarseness(model.typical, problem.system.geometry, backend.grid)
    of_views, of_pixels = np.zeros(views), np.zeros(detector)
    for part in projected:
        backend.misfits(rays := part.rays, part.data, model.photon, error)
        rays *= rays
        of_views[part.views] = backend.download(rays.sum(axis=(1, 2)))
        of_pixels += backend.download(rays.sum(axis=0))
    return Misfits(np.sqrt(of_views / of_pixels.size), np.sqrt(of_pixels / views))
