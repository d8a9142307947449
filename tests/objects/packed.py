"""A small case whose contents are known, as blurred and noisy volumes."""

from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, Cylinder, Ellipsoid, rasterize

GRID = jsct.Grid((44, 64, 84), 2.5, (100, 10, -20))
CASE = [Box(0, (96, 146, 196), 0.024), Box(0, (90, 140, 190), 0), Box((0, 0, -40), (80, 120, 90), 0.005)]
THINGS = {
    "block": Box((0, -30, -52), (40, 30, 40), 0.02),
    "denser block that touches it": Box((0, -30, -17), (40, 30, 30), 0.0214),
    "ball": Ellipsoid((0, -30, 32), 36, 0.022),
    "like ball that touches it": Ellipsoid((0, -30, 66), 36, 0.022),
    "bottle": Cylinder((5, 18, 50), (50, 36, 36), 0.02),
    "sheet": Box((0, 50, -20), (60, 4, 110), 0.024),
    "steel rod": Cylinder((0, 15, -30), (50, 7, 7), 0.3),
}


def painted(shapes):
    return rasterize(shapes, jsct.Grid(GRID.shape, GRID.voxel_size))


def voxels_of(name):
    return painted([THINGS[name]]) > THINGS[name].attenuation / 2


@cache
def result():
    volume = gaussian_filter(painted([*CASE, *THINGS.values()]), 0.55)
    return jsct.Result(np.float32(volume + np.random.default_rng(0).normal(0, 1e-4, GRID.shape)), GRID)


@cache
def maps():
    from tests import beams

    scans = [beams.tube_scan(140), beams.tube_scan(80)]
    return jsct.decompose(scans, beams.GRID, algorithm="vr-js", device="cpu")
