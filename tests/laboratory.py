"""A ball full of beads in a wide cone, as arrays and as a scanner's folder."""

from functools import cache

import numpy as np
import tifffile

import jsct_gpu as jsct
from jsct_gpu.simulate import Ellipsoid, line_integrals, rasterize

BLANK, SIZE, VIEWS = 40000, 48, 72
GRID = jsct.Grid(SIZE, 100 / SIZE)
FAST = {"algorithm": "vr-js", "device": "cpu"}
SCANNER = {"source_to_axis": 140.0, "source_to_detector": 280.0, "pixel_size": 200 / SIZE}
SHAPES = [
    Ellipsoid(0, (80, 86, 84), 0.02),
    Ellipsoid((22, 8, -12), 18, 0.04),
    Ellipsoid((-10, -18, 14), (14, 20, 16), 0.0),
    Ellipsoid((2, 16, 18), 12, 0.03),
]


def cone(**changes):
    usual = {"angles_deg": np.arange(VIEWS) * 360 / VIEWS, "detector_shape": (SIZE, SIZE)}
    return jsct.Geometry.circular(**SCANNER | usual | changes)


def counts_of(geometry, shapes=SHAPES):
    return np.random.default_rng(0).poisson(BLANK * np.exp(-line_integrals(shapes, geometry))).astype(np.uint16)


@cache
def scan():
    return jsct.Scan(counts_of(cone()), BLANK, cone())


@cache
def whole():
    return jsct.reconstruct(scan(), GRID, **FAST).volume


def truth(grid=GRID):
    return rasterize(SHAPES, grid)


def hu(volume, other):
    return np.sqrt(np.mean((np.asarray(volume) - other) ** 2)) / 2e-5


def write_folder(folder, counts=None, *, more="", **storage):
    """With a flat, a dark of 100 and a description. Returns the arguments of `load_scan`."""
    folder.mkdir()
    for view, frame in enumerate(counts_of(cone()) if counts is None else counts):
        tifffile.imwrite(folder / f"view_{view:03}.tif", frame + np.uint16(100), **storage)
    tifffile.imwrite(folder / "flat.tif", np.full(frame.shape, BLANK + 100, np.uint16))
    tifffile.imwrite(folder / "dark.tif", np.full(frame.shape, 100, np.uint16))
    keys = "".join(f"{name} = {value}\n" for name, value in SCANNER.items())
    (folder / "scanner.toml").write_text(f'kind = "circular"\nangles = "0:360"\n{keys}{more}')
    return {"path": folder, "geometry": folder / "scanner.toml"}
