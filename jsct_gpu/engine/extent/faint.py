"""Matter too faint for a silhouette, such as foam. It shows only in the sum over all views of one place."""

import math

import numpy as np

from ...coverage import resolution
from ...devices.rays import Measurements
from ...model.detector import window
from ...model.geometry import Geometry, select_views
from ...model.grid import Grid
from ...physics.silhouettes import SURE, sampled_share, summed
from ...projectors.pair import projector
from ...support.arrays import beside, on_host, views_at_once
from ...support.sampling import evenly

_CELLS = 32  # across the detector. Smaller things need a silhouette, and larger ones make one in its pools
_FAINTEST = 1e-4  # a line integral, as of 5 mm of air. Errors of the blank make that much


def with_faint_matter(box: np.ndarray, data: Measurements, geometry: Geometry, grid: Grid, photon: float) -> np.ndarray:
    """`box`, the least and greatest z, y and x, grown to hold what the rays that miss it show, backprojected."""
    (views, rows, columns), (height, width) = geometry.shape, resolution(geometry)
    across = -(-columns // _CELLS)
    bins = int(np.clip(across * width / height, 1, rows)), across
    chosen = evenly(views, math.ceil(views * sampled_share(geometry)))
    loss, variance = _binned_losses(data, chosen, bins, photon)
    middle = tuple((count * size - 1) / 2 for count, size in zip(loss.shape[1:], bins, strict=True))
    extent = np.multiply(grid.shape, grid.voxel_size)
    shape = np.ceil(extent / (bins[0] * height, across * width, across * width)).astype(int)
    coarse = Grid(shape.tolist(), (extent / shape).tolist(), grid.center)
    pair = projector(window(select_views(geometry, chosen), middle, loss.shape[1:], bins), coarse)

    places, cell = coarse.coordinates(), np.array(coarse.voxel_size)
    z, y, x = (np.abs(at - np.clip(at, *ends)) < size / 2 for at, ends, size in zip(places, box, cell, strict=True))
    weights = (pair.forward(np.float32(z[:, None, None] & y[:, None] & x)) == 0) / variance
    signal, weight = pair.back(weights * loss), pair.back(weights)
    edge = cell[1:].max()  # with interpolation, a ray's weights in a cell average about half of that
    found = (signal > SURE * np.sqrt(weight * edge / 2)) & (signal > _FAINTEST * weight)
    if not found.any():
        return box
    ends = np.array([at[cells][[0, -1]] for at, cells in zip(places, map(np.unique, np.nonzero(found)), strict=True)])
    return np.column_stack([np.minimum(box[:, 0], ends[:, 0] - cell), np.maximum(box[:, 1], ends[:, 1] + cell)])


def _binned_losses(
    data: Measurements, views: np.ndarray, bins: tuple[int, int], photon: float
) -> tuple[np.ndarray, np.ndarray]:
    """The share of the blank that each bin of pixels loses, and its variance, which is endless if it is left out."""
    found, step = [], min(bins[0], 4) * views_at_once(data.counts)
    with beside(data.counts):
        for some in np.split(views, range(step, len(views), step)):
            counts, blank = data.read(some)
            background = data.background_of(some) * (blank > 0)
            binned = (on_host(summed(summed(rays, 1, bins[0]), 2, bins[1])) for rays in (counts, blank, background))
            found.append(np.broadcast_arrays(*binned))
    counts, blank, background = map(np.concatenate, zip(*found, strict=True))
    incident = np.where(blank > 0, blank, 1)
    variance = np.where(blank > 0, photon * (blank + background) / incident / incident, np.inf)
    return (blank + background - counts) / incident, variance
