"""NXtomo, and other NeXus files whose frames are sorted by an `image_key`."""

import posixpath
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from ..files import hdf5
from ..files.text import printable
from ..support.errors import InputError, warn
from . import hdf5_fields as fields
from .angles import ANGLE_NAME, Angles
from .frames import Order, parse_order
from .monitors import add_levels
from .recording import FlatSet, Recording

_PROJECTION, _FLAT, _DARK, _INVALID, _ALIGNMENT = 0, 1, 2, 3, -1
_LEAST_MAGNIFICATION = 1.002  # below this the beam is parallel, as at a synchrotron


def find_entries(group: h5py.Group) -> list[tuple[str, h5py.Group]]:
    """The scans at or below `group`, by name: NXtomo entries and subentries, or else entries with an image_key."""
    children = _groups(group)
    nearby = [("", group), *children, *((f"{a}/{b}", item) for a, child in children for b, item in _groups(child))]
    if declared := [(name, item) for name, item in nearby if _is_nxtomo(item)]:
        # An entry and its subentry may both carry the definition.
        return [(name, item) for name, item in declared if _detectors(item)] or declared
    return [(name, item) for name, item in (children if group.name == "/" else nearby[:1]) if _detectors(item)]


def read_entry(entry: h5py.Group, order: Order | None, *, data: str | None = None, data_in: Any = None) -> Recording:
    """`data`, a dataset of the group `data_in`, takes the place of the detector's own frames."""
    detector = _choose_detector(entry, data and hdf5.dataset(data_in, data))
    if data is None:
        data_in, data = (detector, "data") if "data" in list(detector) else (entry, "data/data")
    stack = fields.read_projections(data_in, data, order or _order_of_plot(entry, hdf5.dataset(data_in, data)))
    keys = _read_keys(detector, len(stack))
    slots = np.flatnonzero(keys == _PROJECTION)
    if not slots.size:
        raise InputError(f"the image_key of {hdf5.describe(detector)} marks no frame as a projection (0)")
    recording = Recording(
        "NXtomo" if _is_nxtomo(entry) else "NeXus", stack.pick(slots), slots=slots, slot_count=len(keys)
    )
    flats = np.flatnonzero(keys == _FLAT)
    before = np.searchsorted(slots, flats)  # how many projections precede each
    sets = {count - 0.5: flats[before == count] for count in np.unique(before)}
    recording.flats = [FlatSet(stack.pick(frames), position) for position, frames in sets.items()]
    add_levels(recording, entry, ("control/data", "instrument/source/current", f"{detector.name}/count_time"), sets)
    if (darks := np.flatnonzero(keys == _DARK)).size:
        recording.darks = [stack.pick(darks)]
    if unused := np.count_nonzero(np.isin(keys, (_INVALID, _ALIGNMENT))):
        recording.ignored.append(f"{unused} frames that are invalid or for alignment")
    if getattr(detector.get("pixel_mask"), "shape", None) == stack.frame_shape:
        recording.masks = [fields.read_frames_like(stack, detector, "pixel_mask")]
    recording.angles = _find_angles(entry, (len(keys), len(slots)), recording.ignored)
    recording.scanner = _scanner(entry, detector, recording.ignored) | _flips(entry, detector, recording.ignored)
    if centers := _centers(detector, stack.frame_shape[1], recording.ignored):
        recording.scanner["center"], recording.centers = centers[0], centers
    _warn_of_movement(entry, slots, len(keys))
    return recording


def holds(entry: h5py.Group, data: h5py.Dataset) -> bool:
    """Whether `data` is the stack of frames that an image_key of `entry` sorts."""
    places = [hdf5.get(group, "data") for group in _detectors(entry)]
    return any(item == data for item in (*places, hdf5.get(entry, "data/data")) if item is not None)


def _groups(group: h5py.Group) -> list[tuple[str, h5py.Group]]:
    items = ((name, hdf5.get(group, name)) for name in group)
    return [(name, item) for name, item in items if isinstance(item, h5py.Group)]


def _is_nxtomo(group: h5py.Group) -> bool:
    with suppress(InputError):
        return "NXtomo" in (hdf5.dataset_text(group, "definition"), hdf5.attribute_text(group, "definition"))
    return False


def _detectors(entry: h5py.Group) -> list[h5py.Group]:
    """The groups that have an image_key, the standard one alone if it is among them."""
    standard = hdf5.get(entry, "instrument/detector")
    if isinstance(standard, h5py.Group) and {"image_key", "image_key_control"} & set(standard):
        return [standard]
    holders = [posixpath.dirname(name) for name, _ in hdf5.links(entry) if posixpath.basename(name) == "image_key"]
    return [entry[name or "."] for name in holders]


def _choose_detector(entry: h5py.Group, data: Any) -> h5py.Group:
    found = _detectors(entry)
    if not found:
        standard = hdf5.find(entry, "instrument/detector")
        if not isinstance(standard, h5py.Group):
            raise InputError(f"{hdf5.describe(entry)} has no instrument/detector. Name the frames with --data")
        return standard
    if isinstance(data, h5py.Dataset):
        return next((group for group in found if hdf5.get(group, "data") == data), found[0])
    with_frames = [group for group in found if "data" in list(group)]
    stacks = {item: group for group in with_frames if getattr(item := hdf5.get(group, "data"), "ndim", 0) == 3}
    if len(stacks) > 1:
        names = ", ".join(printable(f"{group.name}/data") for group in stacks.values())
        raise InputError(f"{hdf5.describe(entry)} has several detectors. Choose one with --data: {names}")
    return next(iter([*stacks.values(), *with_frames, *found]))


def _order_of_plot(entry: h5py.Group, data: h5py.Dataset) -> Order | None:
    """NeXus puts the axes attribute on the NXdata group. It may name motors that mean nothing to us."""
    for _, group in _groups(entry):
        if "axes" not in data.attrs and hdf5.get(group, "data") == data:
            with suppress(InputError):
                order = parse_order("axes", hdf5.attribute_text(group, "axes") or "")
                return order if len(order) == data.ndim else None
    return None


def _read_keys(detector: h5py.Group, frames: int) -> np.ndarray:
    keys = np.zeros(frames)
    for name in ("image_key", "image_key_control"):  # the second also marks frames for alignment
        if name not in list(detector):
            continue
        values, shown = fields.read_list(detector, name), hdf5.describe(detector[name])
        if len(values) != frames:
            raise InputError(
                f"{shown} has {len(values)} entries and there are {frames} frames; expected one for each, with the "
                "frames stored as (view, row, column). Give another order with --axes"
            )
        values[values == np.iinfo(np.uint8).max] = _ALIGNMENT  # -1, written to an unsigned type
        if (unknown := values[~np.isin(values, range(_ALIGNMENT, _INVALID + 1))]).size:
            raise InputError(
                f"{shown} holds {unknown[0]:g}; expected 0 (projection), 1 (flat), 2 (dark) or 3 (invalid)"
            )
        keys = np.where(keys == _PROJECTION, values, keys)
    return keys


def _find_angles(entry: h5py.Group, lengths: tuple[int, int], ignored: list[str]) -> Angles | None:
    try:
        for name in ("sample/rotation_angle", "data/rotation_angle"):
            if hdf5.find(entry, name) is not None:
                return fields.read_angles(entry, name)
    except InputError as error:  # the user may have the angles elsewhere
        ignored.append(f"the file's angles: {error}")
        return None
    found = []
    for name, _ in hdf5.links(entry):
        item = hdf5.get(entry, name) if ANGLE_NAME.search(posixpath.basename(name)) else None
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "uif" and item.shape in [(n,) for n in lengths]:
            angles = fields.read_angles(entry, name)
            if np.ptp(angles.values) > 0:
                found.append((name.endswith("_set"), name, angles))  # a motor's reading is better than its target
    if not found:
        return None
    best = min(found, key=lambda candidate: candidate[:2])[2]
    tolerance = 0.01 * np.ptp(best.values)
    if all(
        len(other.values) == len(best.values) and np.allclose(other.values, best.values, atol=tolerance)
        for *_, other in found
    ):
        return best
    ignored.append(f"datasets that may each be the angles: {', '.join(printable(name) for _, name, _ in found[:6])}")
    return None


def _scanner(entry: h5py.Group, detector: h5py.Group, ignored: list[str]) -> dict[str, Any]:
    scanner = fields.pixel_size(detector, "{}_pixel_size", ignored)
    to_axis = fields.optional_length(entry, "instrument/source/distance", ignored)
    beyond = fields.optional_length(detector, "distance", ignored)
    if scanner and to_axis and beyond and 1 + beyond / to_axis > _LEAST_MAGNIFICATION:
        scanner |= {"kind": "circular", "source_to_axis": to_axis, "source_to_detector": to_axis + beyond}
    else:
        scanner |= fields.pixel_size(entry, "sample/{}_pixel_size", ignored)  # as seen through the optics
    return scanner


def _centers(detector: h5py.Group, columns: int, ignored: list[str]) -> list[float]:
    """nxtomo documents a column, and its own tools write an offset from the middle. The more central comes first."""
    if not (value := fields.optional_number(detector, "x_rotation_axis_pixel_position", ignored)):
        return []
    middle, shown = (columns - 1) / 2, hdf5.describe(detector["x_rotation_axis_pixel_position"])
    found = [column for column in (value, middle + value) if abs(column - middle) < 0.98 * middle]
    if not found:
        ignored.append(f"{shown}, which puts the axis off the detector")
    elif value not in found:
        warn(f"{shown} is {value:g}, which is taken as an offset from the middle: the axis is at column {found[0]:g}")
    return sorted(found, key=lambda column: abs(column - middle))


def _has_esrf_axes(entry: h5py.Group) -> bool:
    """Before version 3, nxtomo had x along the beam and z upward. NeXus has z along the beam and y upward."""
    with suppress(TypeError, ValueError):
        return "NeXus_Coordinate_System" not in entry.attrs and float(entry.attrs.get("version")) < 2
    return False


def _flips(entry: h5py.Group, detector: h5py.Group, ignored: list[str]) -> dict[str, bool]:
    """Half a turn about the vertical reverses the columns; about the beam, both; about the third axis, the rows."""
    level, vertical = (1, 2) if _has_esrf_axes(entry) else (0, 1)
    rows, columns = (
        name in list(detector) and bool(np.any(hdf5.read_array(detector, name))) for name in ("y_flipped", "x_flipped")
    )
    group = hdf5.get(detector, "transformations")
    for name in group if isinstance(group, h5py.Group) else ():
        item = hdf5.get(group, name)
        if not isinstance(item, h5py.Dataset) or hdf5.attribute_text(item, "transformation_type") != "rotation":
            continue
        angles, axis = fields.read_angles(group, name), np.abs(item.attrs.get("vector", ())).tolist()
        degrees = np.degrees(angles.values) if angles.unit == "radians" else angles.values
        if np.allclose(np.abs(degrees), 180) and axis in np.eye(3).tolist():
            rows, columns = rows ^ (not axis[vertical]), columns ^ (not axis[level])
        elif np.any(degrees):
            ignored.append(f"{hdf5.describe(item)}, which is not a flip")
            warn(f"{hdf5.describe(item)} turns the detector, and is not applied. Give it in a scanner description")
    return {"flip_rows": rows, "flip_columns": columns}


def _warn_of_movement(entry: h5py.Group, slots: np.ndarray, frames: int) -> None:
    for axis in "xyz":
        item = hdf5.get(entry, f"sample/{axis}_translation")
        if isinstance(item, h5py.Dataset) and item.shape == (frames,) and item.dtype.kind in "uif":
            places = fields.read_list(entry, f"sample/{axis}_translation")[slots]
            # An encoder's jitter goes back and forth; a helical feed does not.
            if len(places) > 2 and abs(places[-1] - places[0]) > 0.9 * np.abs(np.diff(places)).sum() > 0:
                warn(
                    f"{hdf5.describe(item)} moves from {places[0]:g} to {places[-1]:g} during the scan, which is not "
                    "applied. If the scan is helical, say so in a scanner description (--geometry)"
                )
