"""Exact parallel-beam line integrals of discs, for tests of what a scan's rays say about themselves."""

import numpy as np

from jsct_gpu import Geometry

# x, y, radius and attenuation.
DISCS = [(1, -2, 21, 0.015), (-9, 6, 5, 0.03), (7, -8, 3, 0.06)]
DEGREES = np.arange(72) * 2.5
SHAPE = (72, 4, 64)
I0 = 1.5e4


def geometry(degrees=DEGREES, shape=SHAPE[1:], **detector):
    return Geometry.parallel(angles_deg=degrees, detector_shape=shape, pixel_size=1.0, **detector)


def integrals(discs=DISCS, degrees=DEGREES, shape=SHAPE[1:], axis=None):
    angles = np.radians(degrees)[:, None, None]
    place = np.arange(shape[1]) - ((shape[1] - 1) / 2 if axis is None else axis)
    total = np.zeros((len(degrees), *shape))
    for x, y, radius, attenuation in discs:
        miss = place - x * np.cos(angles) - y * np.sin(angles)
        total += 2 * attenuation * np.sqrt(np.clip(radius**2 - miss**2, 0, None))
    return total


def counts(blank=I0, seed=0, **phantom):
    return np.random.default_rng(seed).poisson(blank * np.exp(-integrals(**phantom))).astype(np.float64)


def saved(folder, values, name="scan.npy"):
    np.save(folder / name, values)
    return folder / name
