"""Data Exchange: other people's files, and our own scans, which add a geometry to it."""

import h5py
import numpy as np

from ..files import hdf5
from ..files.text import printable
from ..model.errors import InputError
from ..model.geometry import Geometry
from . import hdf5_fields as fields
from .frames import COLUMN, ROW, VIEW, Frames, Order
from .recording import FlatSet, Recording

# The first two are as seen at the sample, through any optics.
_PIXEL_SIZES = ("actual_pixel_size_{}", "{}_actual_pixel_size", "pixel_size_{}", "{}_pixel_size")


def read_own(file: h5py.File) -> Recording:
    hdf5.check_version(file)
    counts = fields.read_projections(file, "exchange/data", (VIEW, ROW, COLUMN))
    vectors, group = hdf5.read_array(file, "geometry/vectors"), file["geometry"]
    try:
        beam, radius = hdf5.attribute_text(group, "beam") or "", group.attrs.get("detector_radius_mm")
        geometry = Geometry.from_vectors(vectors, counts.frame_shape, radius, beam)
    except InputError as error:
        raise InputError(f"{printable(file.filename)}: {error}") from None
    recording = Recording(f"jsct-gpu scan, format version {file.attrs['format_version']}", counts, geometry=geometry)
    recording.blank = _broadcast_to(counts, file, "rays/blank")
    if hdf5.find(file, "rays/mask") is not None:
        recording.masks = [_broadcast_to(counts, file, "rays/mask")]
    if hdf5.find(file, "exchange/theta") is not None:
        recording.angles = fields.read_angles(file, "exchange/theta")
    return recording


def read_exchange(group: h5py.Group, order: Order | None) -> Recording:
    counts = fields.read_projections(group, "data", order)
    recording = Recording("Data Exchange", counts)
    try:
        if hdf5.find(group, "theta") is not None:
            recording.angles = fields.read_angles(group, "theta")
    except InputError as error:  # the user may have the angles elsewhere
        recording.ignored.append(f"the file's angles: {error}")
    if _has_frames(group, "data_white"):
        flats = fields.read_frames_like(counts, group, "data_white", obey_axes=order is None)
        recording.flats = _place_flats(group, flats, recording)
    if _has_frames(group, "data_dark"):
        recording.darks = [fields.read_frames_like(counts, group, "data_dark", obey_axes=order is None)]
    for pattern in _PIXEL_SIZES:
        place = f"/measurement/instrument/detector/{pattern}"
        recording.scanner = recording.scanner or fields.pixel_size(group, place, recording.ignored)
    return recording


def _has_frames(group: h5py.Group, name: str) -> bool:
    item = hdf5.find(group, name)
    return item is not None and getattr(item, "size", 1) not in (0, None)


def _place_flats(group: h5py.Group, flats: Frames, recording: Recording) -> list[FlatSet]:
    """`theta_white` says at which angle each flat was taken. Without it they are one set."""
    views = len(recording.projections)
    known = recording.angles is not None and len(recording.angles.values) == views
    if recording.angles is None or not known or getattr(hdf5.get(group, "theta_white"), "shape", None) != (len(flats),):
        return [FlatSet(flats, -0.5)]
    angles = recording.angles.values
    nearest = np.array([np.argmin(np.abs(angles - angle)) for angle in fields.read_list(group, "theta_white")])
    return [
        FlatSet(flats.pick(np.flatnonzero(nearest == view)), view + {0: -0.5, views - 1: 0.5}.get(view, 0))
        for view in np.unique(nearest)
    ]


def _broadcast_to(counts: Frames, file: h5py.File, name: str) -> Frames:
    item = hdf5.dataset(file, name)
    hdf5.check_written(item)
    frames = Frames(hdf5.describe(item), item, (VIEW, ROW, COLUMN))
    if any(length not in (1, full) for length, full in zip(frames.shape, counts.shape, strict=True)):
        raise InputError(f"{frames.name} has shape {frames.shape}, which does not fit the counts' {counts.shape}")
    return frames
