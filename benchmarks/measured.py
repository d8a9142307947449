"""Measured scans, binned by 2. They have no truth, so some views are left out of the fit to judge it."""

from functools import cache
from typing import NamedTuple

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


@cache
def measured(name):
    if name == "walnut":
        data = np.load(public_data(name) / "walnut.npz")
        integrals = data["line_integrals"].astype(np.float32)[:, 96:160] - 0.028
        integrals = -np.log(np.exp(-integrals).reshape(120, 32, 2, 128, 2).mean(axis=(2, 4)))
        distances = {"source_to_axis": 210.66, "source_to_detector": 553.74}
        whole = jsct.Geometry.circular(
            angles_deg=data["angles_deg"], detector_shape=(32, 128), pixel_size=0.8, **distances
        )
        grid = jsct.Grid((40, 128, 128), 0.304)
    elif name == "discs":
        data = scipy.io.loadmat(public_data(name) / "htc2022_ta_full.mat", simplify_cells=True)
        integrals = data["CtDataFull"]["sinogram"][:720:5, None] - 0.013
        integrals = -np.log(np.exp(-integrals).reshape(144, 1, 280, 2).mean(axis=3))
        distances = {"source_to_axis": 410.66, "source_to_detector": 553.74}
        whole = jsct.Geometry.circular(
            angles_deg=np.arange(144) * 2.5, detector_shape=(1, 280), pixel_size=0.4, **distances
        )
        grid = jsct.Grid((1, 256, 256), 0.2966)
    else:
        scan = jsct.load_scan(public_data(name) / "tooth.h5", center=296.1, bin=2)
        integrals, whole, grid = -np.log(scan.counts / scan.blank), scan.geometry, jsct.Grid((1, 320, 320), 2.0)
    unseen = np.arange(whole.views) % EVERY == 1
    used, left = (
        jsct.Geometry.from_vectors(whole.vectors[views], whole.detector_shape, beam=whole.beam)
        for views in (~unseen, unseen)
    )
    scan = jsct.Scan.from_line_integrals(integrals[~unseen], used, find_bad_rays=False)
    return Measured(scan, grid, left, integrals[unseen])
