"""A small phantom of real matter in a tube's beam. Its counts come straight from xraylib and exact chords."""

from functools import cache

import numpy as np
import xraylib

import jsct_gpu as jsct
from jsct_gpu.simulate import Cylinder, line_integrals
from jsct_gpu.simulate.shapes import interior_mask

GRID = jsct.Grid((1, 64, 64), 2.0)
# Formula, density, (y, x), diameter, electron density and Z by the power law.
RODS = {
    "water": ("H2O", 1.0, (0, 0), 120, 1.0, 7.42),
    "polyethylene": ("C2H4", 0.94, (30, 5), 30, 0.966, 5.44),
    "aluminium": ("Al", 2.699, (-5, 32), 24, 2.343, 13.0),
    "iron": ("Fe", 7.874, (-10, -30), 9, 6.60, 26.0),
}


def mu(name, energy):
    return xraylib.CS_Total_CP(RODS[name][0], float(energy)) * RODS[name][1] / 10


def shapes(values):
    return [
        Cylinder((0, *rod[2]), (99, rod[3], rod[3]), value) for rod, value in zip(RODS.values(), values, strict=True)
    ]


def inside(name):
    """Two voxels from any edge."""
    from scipy.ndimage import binary_erosion

    return binary_erosion(interior_mask(shapes([1] * 4), list(RODS).index(name), GRID), np.ones((1, 3, 3)))


def fan(start=0.0):
    sizes = {"source_to_axis": 400.0, "source_to_detector": 700.0, "detector_shape": (1, 96), "pixel_size": 2.5}
    return jsct.Geometry.circular(angles_deg=start + np.arange(120) * 3.0, **sizes)


@cache
def tube_scan(kvp, start=0.0, bowtie=0.0, background=0.0):
    energies = np.arange(22.0, kvp, 4)
    filtering = np.outer(6 + bowtie * np.linspace(-1, 1, 96) ** 2, [mu("aluminium", e) for e in energies])
    signal = (kvp - energies) * np.exp(-filtering)
    signal *= 3e5 / signal.sum(axis=1).max()
    lengths = np.stack([line_integrals(shapes(row), fan(start)) for row in np.eye(4)], axis=-1)
    expected = (signal * np.exp(-lengths @ [[mu(name, e) for e in energies] for name in RODS])).sum(axis=-1)
    counts = np.random.default_rng(int(kvp)).poisson(expected + background)
    spectrum = jsct.Spectrum(energies, signal if bowtie else signal[0])
    return jsct.Scan(counts, signal.sum(axis=1), fan(start), spectrum=spectrum, background=background)


def hu(volume, name, energy=70):
    return 1000 * (volume[inside(name)].mean() - mu(name, energy)) / mu("water", energy)
