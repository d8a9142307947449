"""Judging a volume against the truth, and the filtered backprojection that the others are compared with."""

import runpy
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from reporting import HU, public_data, rms_hu
from scipy.ndimage import binary_erosion

import jsct_gpu as jsct
from jsct_gpu.algorithms.analytic import filtered_backprojection
from jsct_gpu.algorithms.coverage import add_coverage
from jsct_gpu.engine.driver import Driver
from jsct_gpu.engine.job import plan_whole
from jsct_gpu.simulate import WATER

REALISTIC = {"aperture": 2, "focal_spot": 1.0}
WINDOWS = (1.0, 1.5, 1e3)  # from a cosine window to none
WALL_SLICES = 8


class Scores(NamedTuple):
    """In HU."""

    error: float
    at_walls: float
    inside: float
    median_bias: float
    high_bias: float  # the 90th percentile


class Judge:
    def __init__(self, truth, objects):
        """`objects` has each one's attenuation and the voxels wholly inside it."""
        self.truth = truth
        soft = ((mu, np.flatnonzero(mask)) for mu, mask in objects if 0.05 * WATER < mu < 3 * WATER)
        self.objects = [(mu, voxels) for mu, voxels in soft if len(voxels) >= 20]
        whole = np.zeros(truth.shape, bool)
        whole.flat[np.concatenate([voxels for _, voxels in self.objects])] = True
        self.inside = binary_erosion(whole, np.ones((min(len(truth), 3), 3, 3)))
        first, last = np.flatnonzero(truth.any(axis=(1, 2)))[[0, -1]]
        self.walls = [slice(max(end - WALL_SLICES // 2, 0), end + WALL_SLICES // 2) for end in (first + 1, last)]

    @classmethod
    def of_bag(cls, bag):
        return cls(bag.truth, ((item.attenuation, item.mask()) for item in bag.objects))

    def __call__(self, volume):
        biases = np.abs(self.means_and_spreads(volume)[0])
        at_walls = rms_hu(*(np.concatenate([values[wall] for wall in self.walls]) for values in (volume, self.truth)))
        errors = rms_hu(volume, self.truth), at_walls, rms_hu(volume, self.truth, self.inside)
        return Scores(*errors, *np.quantile(biases, [0.5, 0.9]))

    def means_and_spreads(self, volume):
        """Each object's mean less its true value, and its standard deviation."""
        return np.transpose([(volume.flat[at].mean() - mu, volume.flat[at].std()) for mu, at in self.objects]) / HU

    def best(self, volumes):
        """Knowing the truth, which favours the method that is given the choice."""
        return min(volumes, key=lambda volume: rms_hu(volume, self.truth))


def filtered_backprojections(scan, grid, device, windows=WINDOWS):
    """One for each window."""
    driver = Driver(*plan_whole([scan], grid, {"algorithm": "full-js", "model_error": 0, "pad": False}), device)
    with driver.backend.active():
        (run,) = driver.start()
        for sharpness in windows:
            add_coverage(run.problem, run.optimizer.fresh, grid)
            filtered_backprojection(run.problem, run.problem.blocks(), run.optimizer.x, run.optimizer.fresh, sharpness)
            yield np.maximum(run.backend.read_volume(run.optimizer.x), 0)


def assembled(slabs, grid, quantity="volume"):
    """A stream's slabs in one array."""
    values = np.zeros(grid.shape, np.float32)
    for slab in slabs:
        here, there = grid.overlap(slab.grid)
        values[here] = getattr(slab, quantity)[there]
    return values


@cache
def xcist_truth():
    return runpy.run_path(public_data("bags") / "score.py")["Truth"]()


def xcist_scan(beam, **options):
    with warnings.catch_warnings(action="ignore", category=jsct.JsctWarning):  # of the few negative counts
        return jsct.load_scan(public_data("bags") / f"A_{beam}.h5", **options)
