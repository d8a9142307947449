"""Data Exchange: other people's files, and our own scans, which add a geometry to it. And plain datasets."""

import re
from typing import Any

import h5py
import numpy as np

from ..files import hdf5
from ..files.text import blaming
from ..model.geometry import Geometry
from ..support.errors import InputError, warn
from . import hdf5_fields as fields
from .frames import COLUMN, ROW, VIEW, Frames, Order
from .monitors import add_levels
from .recording import FlatSet, Recording
from .spectra import spectrum_in

_INSTRUMENT = "/measurement/instrument"
_AT_THE_SAMPLE = ("detector/actual_pixel_size_{}", "detector/{}_actual_pixel_size", "{objective}/resolution")
_OF_THE_CAMERA = ("detector/pixel_size_{}", "detector/{}_pixel_size", "detector/pixel_size")
_OBJECTIVES = ("detection_system/objective", "objective")
_LEVELS = (
    None,
    "/measurement/instrument/source/current",
    "/measurement/instrument/detector/exposure_time",
)


def read_own(file: h5py.File) -> Recording:
    version = hdf5.check_version(file)
    recording = _read_scan(f"jsct-gpu scan, format version {version}", file, (VIEW, ROW, COLUMN), own=True)
    recording.screened = True
    if hdf5.find(file, "exchange/theta") is not None:
        recording.angles = fields.read_angles(file, "exchange/theta")
    return recording


def is_plain(group: h5py.Group) -> bool:
    return all(isinstance(hdf5.find(group, name), h5py.Dataset) for name in ("counts", "vectors"))


def read_plain(group: h5py.Group, order: Order | None) -> Recording:
    """Datasets named as the arguments of `Scan` and of `Geometry.from_vectors`."""
    return _read_scan("HDF5 with counts and vectors", group, order, own=False)


def place_of(name: str, own: bool) -> str:
    """Where our `own` files keep the dataset that a plain file has under this name."""
    return {"counts": "exchange/data", "vectors": "geometry/vectors"}.get(name, f"rays/{name}") if own else name


def detector_form(group: h5py.Group, own: bool) -> tuple[float | None, str]:
    """The radius and the beam that a file's attributes give."""
    if own:
        return group["geometry"].attrs.get("detector_radius_mm"), hdf5.attribute_text(group["geometry"], "beam") or ""
    beam = hdf5.attribute_text(group, "beam")
    return group.attrs.get("detector_radius") or None, beam if beam == "parallel" else "cone"


def _read_scan(format: str, group: h5py.Group, order: Order | None, *, own: bool) -> Recording:
    counts = fields.read_projections(group, place_of("counts", own), order)
    needed = [place_of("blank", own)] if own else []
    blank, mask, background = (
        _broadcast_to(counts, group, place) if place in needed or hdf5.find(group, place) is not None else None
        for place in (place_of(name, own) for name in ("blank", "mask", "background"))
    )
    masks = [] if mask is None else [mask]
    recording = Recording(format, counts, masks=masks, blank=blank, background=background, spectrum=spectrum_in(group))
    form, holder = detector_form(group, own), group["geometry"] if own else group
    vectors = hdf5.read_array(holder, "vectors")
    with blaming(holder.file.filename):
        recording.geometry = Geometry.from_vectors(vectors, counts.frame_shape, *form)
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
    add_levels(recording, group, _LEVELS, {})
    recording.scanner = _pixel_size(group, recording.ignored)
    return recording


def _pixel_size(group: h5py.Group, ignored: list[str]) -> dict[str, Any]:
    """As it is at the sample, through any optics."""
    own = (pattern.replace("{objective}", place) for pattern in _AT_THE_SAMPLE for place in _OBJECTIVES)
    for pattern in (*dict.fromkeys(own), *_OF_THE_CAMERA):
        if not (found := fields.pixel_size(group, f"{_INSTRUMENT}/{pattern}", ignored)):
            continue
        if pattern in _OF_THE_CAMERA:
            bins = (
                fields.optional_number(group, f"{_INSTRUMENT}/detector/binning_{axis}", ignored) or 1 for axis in "yx"
            )
            found["pixel_size"] = tuple((np.multiply(found["pixel_size"], list(bins)) / _magnification(group)).tolist())
        return found
    return {}


def _magnification(group: h5py.Group) -> float:
    for name in (
        f"{_INSTRUMENT}/{place}/{key}" for place in _OBJECTIVES for key in ("magnification", "camera_objective")
    ):
        if isinstance(item := hdf5.get(group, name), h5py.Dataset):
            text = (
                hdf5.dataset_text(group, name) if item.dtype.kind in "SO" else fields.optional_number(group, name, [])
            )
            if (found := re.fullmatch(r"(?i)\s*x?\s*(\d{1,4}(\.\d*)?)\s*x?\s*", str(text))) and float(found[1]):
                return float(found[1])
            warn(f"{hdf5.describe(item)} is not one magnification, so it is not applied. Give --pixel-size")
    return 1.0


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


def _broadcast_to(counts: Frames, group: h5py.Group, name: str) -> Frames:
    item = hdf5.dataset(group, name)
    hdf5.check_written(item)
    stored = item if item.ndim > 2 else np.array(hdf5.read_array(group, name), ndmin=3)
    if item.shape == (len(counts),) and len(counts) != counts.shape[2]:  # one value for each view
        stored = stored.reshape(-1, 1, 1)
    frames = Frames(hdf5.describe(item), stored, (VIEW, ROW, COLUMN))
    if any(length not in (1, full) for length, full in zip(frames.shape, counts.shape, strict=True)):
        raise InputError(f"{frames.name} has shape {frames.shape}, which does not fit the counts' {counts.shape}")
    return frames
