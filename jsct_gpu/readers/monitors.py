"""How strong the beam was in each frame, as a file records it: by a monitor, or by the current and the exposure."""

import math

import h5py
import numpy as np

from ..files import hdf5
from ..support.errors import warn
from . import hdf5_fields as fields
from .recording import STEADY, Recording

_OF_CURRENT = ("a", "ma", "ua", "µa")


def add_levels(
    recording: Recording, group: h5py.Group, names: tuple[str | None, str, str], flats: dict[float, np.ndarray]
) -> None:
    """`names` are of the monitor, the current and the exposure. `flats` are each set's frames, by its position."""
    monitor, current, exposure = (_read(recording, group, name) if name else None for name in names)
    if monitor is None:
        factors = [current, exposure]
    else:  # one that counts has summed over the exposure, but some files keep the ring's current there
        factors = [monitor, exposure if (hdf5.unit_of(group[names[0]]) or "").lower() in _OF_CURRENT else None]
    if not (found := [factor for factor in factors if factor is not None]):
        return
    recording.levels = np.prod([_of_views(recording, factor) for factor in found], axis=0)
    for position, frames in flats.items():
        recording.flat_levels[position] = math.prod(_of_flats(recording, each, frames, position) for each in found)


def _read(recording: Recording, group: h5py.Group, name: str) -> np.ndarray | None:
    """None unless it has a value for each frame or each projection, and those differ."""
    item, lengths = hdf5.get(group, name), (len(recording.projections), recording.slot_count)
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "uif" or (item.size or 0) < 2:
        return None
    values = fields.read_list(group, name) if item.size in lengths and item.size == max(item.shape) else None
    lit = np.zeros(0) if values is None else values[_is_read(values)]
    if values is not None and (not len(lit) or np.ptp(lit) <= STEADY * lit.max()):
        return None
    if values is None or 2 * np.count_nonzero(_is_read(_projections(recording, values))) <= lengths[0]:
        recording.ignored.append(f"{hdf5.describe(item)}, which has no positive number for most projections")
        return None
    if gaps := np.count_nonzero(~_is_read(_projections(recording, values))):
        warn(f"{hdf5.describe(item)} has no positive number for {gaps} projections, which take their neighbours'")
    return values


def _is_read(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values > 0)


def _projections(recording: Recording, values: np.ndarray) -> np.ndarray:
    return values if len(values) == len(recording.projections) else values[recording.slots]


def _of_views(recording: Recording, values: np.ndarray) -> np.ndarray:
    own = _projections(recording, values)
    return np.interp(np.arange(len(own)), np.flatnonzero(_is_read(own)), own[_is_read(own)])


def _of_flats(recording: Recording, values: np.ndarray, frames: np.ndarray, position: float) -> float:
    """Flats with no reading of their own take that of the projections beside them."""
    own = values[frames] if len(values) == recording.slot_count else values[:0]
    if _is_read(own).any():
        return float(own[_is_read(own)].mean())
    return float(np.interp(position, np.arange(len(recording.projections)), _of_views(recording, values)))
