"""The datasets of a scan in HDF5, read with their axes and units."""

import math
import re
import shutil
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..files import hdf5
from ..files.text import quoted
from ..support import checks
from ..support.errors import InputError
from . import frames
from .angles import Angles, unit_in
from .frames import MOST_FRAMES, Frames, Order

_LEAST_STORED = 1e-4  # of a dataset, however well it is compressed
_MILLIMETRES_IN = {
    r"m|met(er|re)s?": 1e3,
    r"cm|centimet(er|re)s?": 10.0,
    r"mm|millimet(er|re)s?": 1.0,
    r"[uµμ]m|microns?|micromet(er|re)s?": 1e-3,
    r"nm|nanomet(er|re)s?": 1e-6,
}


class _Written:
    """A dataset whose unwritten chunks, as a scan that was cut short leaves them, read as NaN and not as zeros."""

    def __init__(self, item: h5py.Dataset) -> None:
        self._item, self.shape = item, item.shape

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        present, values = self._present, self._item[window]
        if present is None:
            return values
        axes = zip(self.shape, self._item.chunks, window, strict=True)
        return np.where(present[np.ix_(*(np.arange(n)[part] // size for n, size, part in axes))], values, np.nan)

    @cached_property
    def _present(self) -> np.ndarray | None:
        item = self._item
        hdf5.check_written(item)
        counts = [-(-length // size) for length, size in zip(self.shape, item.chunks or self.shape, strict=True)]
        if not item.chunks or item.id.get_num_chunks() == math.prod(counts):
            return None
        checks.require_host_memory(f"the chunks of {hdf5.describe(item)}", math.prod(counts), "Check the file.")
        present = np.zeros(counts, bool)

        def mark(chunk: Any) -> None:
            present[tuple(np.floor_divide(chunk.chunk_offset, item.chunks))] = True

        item.id.chunk_iter(mark)
        return present


def _values(item: h5py.Dataset) -> Any:
    """netCDF's attributes say how integers were packed."""
    if not {"scale_factor", "add_offset"} & set(item.attrs):
        return _Written(item)
    scale, offset = (
        checks.finite(f"{name} of {hdf5.describe(item)}", np.squeeze(item.attrs.get(name, default)))
        for name, default in (("scale_factor", 1), ("add_offset", 0))
    )
    return frames.Calibrated(_Written(item), scale, offset)


def stored_order(item: h5py.Dataset) -> Order | None:
    text = hdf5.attribute_text(item, "axes")
    return frames.parse_order(f"the axes attribute of {hdf5.describe(item)}", text) if text else None


def read_projections(group: h5py.Group, name: str, order: Order | None) -> Frames:
    item = hdf5.dataset(group, name)
    is_hollow = not (item.is_virtual or item.external) and item.id.get_storage_size() < _LEAST_STORED * item.nbytes
    if is_hollow and item.nbytes > shutil.disk_usage(Path(item.file.filename).absolute().parent).total:
        what = f"{hdf5.describe(item)}, of shape {item.shape},"
        checks.require_host_memory(what, item.nbytes, "Its file holds next to none of that: check that it is sound.")
    return frames.projections(hdf5.describe(item), _values(item), order or stored_order(item))


def read_frames_like(scan: Frames, group: h5py.Group, name: str, *, obey_axes: bool = True) -> Frames:
    item = hdf5.dataset(group, name)
    hdf5.check_written(item)
    order = stored_order(item) if obey_axes else None
    if order and len(order) == item.ndim + 1:  # one frame, labelled as a stack
        order = tuple(axis for axis in order if axis != frames.VIEW)
    return frames.frames_like(scan, hdf5.describe(item), _values(item), order)


def read_list(group: h5py.Group, name: str) -> np.ndarray:
    """One number for each frame."""
    item = hdf5.dataset(group, name)
    if item.size > MOST_FRAMES or item.size != max(item.shape, default=1):
        raise InputError(f"{hdf5.describe(item)} has shape {item.shape}; expected one number for each frame")
    with np.errstate(invalid="ignore", over="ignore"):
        return hdf5.read_array(group, name).astype(np.float64).ravel()


def read_angles(group: h5py.Group, name: str) -> Angles:
    values, item = read_list(group, name), group[name]
    return Angles(hdf5.describe(item), values, unit_in(hdf5.unit_of(item)))


def optional_number(group: h5py.Group, name: str, ignored: list[str]) -> float | None:
    """A setting that the scan can do without. One that is there but unusable is noted in `ignored`."""
    item = hdf5.get(group, name)
    if not isinstance(item, h5py.Dataset):
        return None
    if item.dtype.kind in "uif" and item.shape is not None and 0 < item.size <= MOST_FRAMES:
        values = hdf5.read_array(group, name).ravel()
        if np.isfinite(values).all() and np.allclose(values, values[0], rtol=1e-3, atol=0):
            return float(values[0])
    ignored.append(f"{hdf5.describe(item)}, which is not one number")
    return None


def optional_length(group: h5py.Group, name: str, ignored: list[str]) -> float | None:
    """The size of a length in millimetres."""
    if not (value := optional_number(group, name, ignored)):
        return None
    # Some writers encode the micro sign twice.
    unit = (hdf5.unit_of(group[name]) or "").replace("Âµ", "µ")
    for spelling, scale in _MILLIMETRES_IN.items():
        if re.fullmatch(spelling, unit.lower()):
            return abs(value) * scale
    ignored.append(f"{hdf5.describe(group[name])}, whose unit is {quoted(unit) if unit else 'missing'}")
    return None


def pixel_size(group: h5py.Group, pattern: str, ignored: list[str]) -> dict[str, Any]:
    """The scanner's `pixel_size`, if `pattern` names a length for x or y."""
    height, width = (optional_length(group, pattern.format(axis), ignored) for axis in "yx")
    return {"pixel_size": (height or width, width or height)} if height or width else {}
