"""Small scans of a few balls, written the way that scanners write them."""

import warnings
from contextlib import contextmanager

import h5py
import numpy as np
import tifffile

from jsct_gpu import Geometry, JsctWarning
from jsct_gpu.model.geometry import pixel_rays

# (x, y, z), radius and attenuation, with no symmetry.
BALLS = [((1, -1, 0), 9, 0.04), ((5, 2, 1), 3, 0.1), ((-3, -5, -1), 2, 0.15)]
ANGLES = np.arange(24) * 7.5
GEOMETRY = Geometry.parallel(angles_deg=ANGLES, detector_shape=(6, 35), pixel_size=1.0)


def integrals(geometry, scale=1.0):
    """Exact chords through the balls, whose sizes are multiplied by `scale`."""
    pixels, rays = pixel_rays(geometry, *map(np.arange, geometry.detector_shape))
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    total = np.zeros(geometry.shape)
    for center, radius, attenuation in BALLS:
        miss = np.linalg.norm(np.cross(np.multiply(center, scale) - pixels, rays), axis=-1)
        total += 2 * attenuation / scale * np.sqrt(np.maximum((radius * scale) ** 2 - miss**2, 0))
    return total


_random = np.random.default_rng(0)
DARK = _random.integers(90, 110, (6, 35)).astype(np.uint16)
BLANK = _random.integers(18000, 22000, (6, 35)).astype(np.uint16)
COUNTS = np.rint(BLANK * np.exp(-integrals(GEOMETRY))).astype(np.uint16)
FRAMES, FLAT = COUNTS + DARK, BLANK + DARK


def assert_clean(scan, geometry=GEOMETRY):
    np.testing.assert_array_equal(scan.counts, COUNTS)
    np.testing.assert_allclose(np.broadcast_to(scan.blank, COUNTS.shape), np.broadcast_to(BLANK, COUNTS.shape), 1e-6)
    assert scan.mask is None
    assert_same_geometry(scan.geometry, geometry)


def assert_same_geometry(found, expected):
    assert (found.shape, found.beam) == (expected.shape, expected.beam)
    assert found.detector_radius == expected.detector_radius
    np.testing.assert_allclose(found.vectors, expected.vectors, atol=1e-4)


@contextmanager
def ignoring_warnings():
    with warnings.catch_warnings(action="ignore", category=JsctWarning):
        yield


def write_exchange(path, *, unit="degrees", axes=None, layout=None, **changes):
    """`changes` replace the datasets; None leaves one out."""
    arrays = {"data": FRAMES, "data_white": FLAT[None], "data_dark": DARK[None], "theta": ANGLES} | changes
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            if values is not None:
                item = file.create_dataset(f"exchange/{name}", data=values, **((name == "data" and layout) or {}))
                if name == "theta" and unit is not None:
                    item.attrs["units"] = unit
                if name.startswith("data") and axes is not None:
                    item.attrs["axes"] = axes
    return path


def write_nexus(path, *, entry="entry", frames=None, keys=None):
    """A dark and a flat, the projections, and another flat. `frames` may be a link or a virtual layout."""
    with h5py.File(path, "a") as file:
        group = file.require_group(entry)
        group["definition"] = "NXtomo"
        group["instrument/detector/image_key"] = [2, 1, *[0] * 24, 1] if keys is None else keys
        if isinstance(frames, h5py.VirtualLayout):
            group.create_virtual_dataset("instrument/detector/data", frames)
        else:
            group["instrument/detector/data"] = STACK if frames is None else frames
        group["sample/rotation_angle"] = [0, 0, *ANGLES, 180]
        group["sample/rotation_angle"].attrs["units"] = "degree"
    return path


STACK = np.concatenate([[DARK, FLAT], FRAMES, [FLAT]])


def write_folder(folder, name="view_{}.tif".format, frames=FRAMES):
    folder.mkdir()
    for index, frame in enumerate(frames):
        tifffile.imwrite(folder / name(index), frame)
    tifffile.imwrite(folder / "flat.tif", FLAT)
    tifffile.imwrite(folder / "dark.tif", DARK)
    return folder
