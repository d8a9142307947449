"""Measured scans. They have no truth, so some views are left out of the fit to judge it."""

from functools import cache
from typing import NamedTuple

import h5py
import numpy as np
import scipy.io
from reporting import public_data

import jsct_gpu as jsct

NAMES = ("walnut", "discs", "tooth")
EVERY = 4  # of the views, one in so many is left out


class Measured(NamedTuple):
    scan: jsct.Scan
    grid: jsct.Grid
    unseen: jsct.Geometry
    unseen_integrals: np.ndarray

    def error(self, volume):
        """The RMS error of the line integrals in the views that were left out."""
        found = jsct.projector(self.unseen, self.grid).forward(volume)
        return float(np.sqrt(np.mean((found - self.unseen_integrals) ** 2)))


def walnut(binning, rows):
    """The line integrals of so many of its middle rows, their geometry and a grid."""
    data, shape = np.load(public_data("walnut") / "walnut.npz"), (rows // binning, 256 // binning)
    passed = np.exp(0.028 - data["line_integrals"][:, 128 - rows // 2 : 128 + rows // 2].astype(np.float32))
    integrals = -np.log(passed.reshape(120, shape[0], binning, shape[1], binning).mean(axis=(2, 4)))
    sizes = {"source_to_axis": 210.66, "source_to_detector": 553.74, "pixel_size": 0.4 * binning}
    whole = jsct.Geometry.circular(angles_deg=data["angles_deg"], detector_shape=shape, **sizes)
    return integrals, whole, jsct.Grid((shape[0] + 8, shape[1], shape[1]), 0.152 * binning)


def discs(binning, every):
    """Likewise, of one view in so many."""
    data = scipy.io.loadmat(public_data("discs") / "htc2022_ta_full.mat", simplify_cells=True)
    passed = np.exp(0.013 - data["CtDataFull"]["sinogram"][:720:every, None])
    integrals = -np.log(passed.reshape(len(passed), 1, -1, binning).mean(axis=3))
    sizes = {"source_to_axis": 410.66, "source_to_detector": 553.74, "pixel_size": 0.2 * binning}
    whole = jsct.Geometry.circular(angles_deg=np.arange(0, 720, every) / 2, detector_shape=integrals.shape[1:], **sizes)
    return integrals, whole, jsct.Grid((1, 512 // binning, 512 // binning), 0.1483 * binning)


def quail(kvp, **tube):
    with h5py.File(public_data("quail") / f"{kvp}kV.mat") as file:
        integrals = file["CtData/sinogram"][:].T[:, None]
    sizes = {"source_to_axis": 252, "source_to_detector": 420, "pixel_size": 0.2, "detector_shape": (1, 552)}
    geometry = jsct.Geometry.circular(angles_deg=np.arange(720) / 2, **sizes)
    return jsct.Scan.from_line_integrals(integrals, geometry, spectrum=jsct.Spectrum.tube(kvp, **tube))


@cache
def measured(name):
    """Binned by 2."""
    if name == "walnut":
        return without_some_views(*walnut(2, 64))
    if name == "discs":
        return without_some_views(*discs(2, 5))
    scan = jsct.load_scan(public_data(name) / "tooth.h5", center=296.1, bin=2)
    return without_some_views(-np.log(scan.counts / scan.blank), scan.geometry, jsct.Grid((1, 320, 320), 2.0))


def without_some_views(integrals, whole, grid):
    unseen = np.arange(whole.views) % EVERY == 1
    used, left = (
        jsct.Geometry.from_vectors(whole.vectors[views], whole.detector_shape, beam=whole.beam)
        for views in (~unseen, unseen)
    )
    scan = jsct.Scan.from_line_integrals(integrals[~unseen], used, find_bad_rays=False)
    return Measured(scan, grid, left, integrals[unseen])
