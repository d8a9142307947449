"""From a scanner's description, and the angles of a recording, to a geometry."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..files.text import quoted
from ..model.geometry import Geometry, select_views
from ..readers.angles import Angles, check_unit, in_degrees
from ..readers.recording import Recording
from ..readers.scanner_file import ANGLE_RANGE
from ..readers.sources import Sources
from ..readers.vectors import read_vectors
from ..support import checks
from ..support.errors import InputError
from . import selection

log = logging.getLogger("jsct_gpu")
_CONE = ("source_to_axis", "source_to_detector", "pixel_size")
_REQUIRED = {
    "parallel": (),
    "circular": _CONE,
    "helical": (*_CONE, "feed_per_turn"),
    "stationary": (*_CONE, "feed_per_cycle"),
    "vectors": ("vectors",),
    "orbit": (),  # a vendor's
}
_PASSED_ON = (*_CONE, "curved", "detector_offset", "detector_tilt_deg")


def build_geometry(scanner: dict[str, Any], recording: Recording, sources: Sources) -> Geometry:
    """The geometry of every projection, on the whole detector, after its flips."""
    kind, frames = scanner["kind"], recording.projections
    if missing := [key for key in _REQUIRED[kind] if key not in scanner]:
        raise InputError(f"a {kind} scanner needs {' and '.join(missing)}. Add {'them' if missing[1:] else 'it'}")
    if "detector_shape" in scanner:
        check_detector(
            checks.per_axis("detector_shape", scanner["detector_shape"], ("row", "column"), checks.whole), recording
        )
    # A missing image was still a step of the scanner.
    steps = (
        recording.slot_count
        if recording.names is not None or (kind == "orbit" and recording.slot_count)
        else len(frames)
    )
    if "views" in scanner and checks.whole("views", scanner["views"]) not in (steps, len(frames)):
        raise InputError(
            f"views is {scanner['views']}, and {frames.name} has {len(frames)} frames. Correct or remove it"
        )
    given = {key: scanner[key] for key in _PASSED_ON if key in scanner}
    given["detector_shape"] = frames.frame_shape
    if kind == "vectors":
        vectors = read_vectors(scanner["vectors"])
        vectors = vectors[match("the list of vectors", len(vectors), recording, "views")]
        return Geometry.from_vectors(
            vectors, frames.frame_shape, scanner.get("detector_radius"), scanner.get("beam", "cone")
        )
    if kind == "stationary":
        ring = scanner.get("source_angles_deg")
        ring = sources.angles(ring).values if isinstance(ring, Path) else ring
        given |= {"sources": scanner.get("sources"), "source_angles_deg": ring}
        geometry = Geometry.stationary(views=steps, feed_per_cycle=scanner["feed_per_cycle"], **given)
        return select_views(geometry, match("the scanner", steps, recording, "views"))
    if kind == "helical":
        return _helix(scanner, recording, sources, steps, given)
    angles = _angles(scanner, recording, sources, steps)
    if kind == "orbit":
        return _orbit(scanner, angles, frames.frame_shape)
    if kind == "circular":
        return Geometry.circular(angles_deg=angles, **given)
    if "pixel_size" not in given:
        log.info("no pixel size is known, so it is taken as 1 mm and attenuation is per pixel (--pixel-size)")
        given["pixel_size"] = 1.0
    return Geometry.parallel(angles_deg=angles, **given)


def described_shape(shown: str, scanner: dict[str, Any], sources: Sources) -> tuple[int, int, int]:
    """The (view, row, column) of a description that stands alone."""
    views, angles = scanner.get("views"), scanner.get("angles")
    if views is None and "vectors" in scanner:
        views = len(read_vectors(scanner["vectors"]))
    elif views is None and angles is not None and not isinstance(angles, str):
        views = len(sources.angles(angles).values)
    if missing := [
        key for key, value in (("views", views), ("detector_shape", scanner.get("detector_shape"))) if value is None
    ]:
        raise InputError(f"{shown} does not give {' or '.join(missing)}, and there are no images to tell. Add that")
    rows, columns = checks.per_axis(
        f"{shown}: detector_shape", scanner["detector_shape"], ("row", "column"), checks.whole
    )
    return checks.whole(f"{shown}: views", views), rows, columns


def check_detector(shape: tuple[int, ...], recording: Recording) -> None:
    frames = recording.projections
    if shape != frames.frame_shape:
        fix = "transpose = true if the axis lies across them" if shape == frames.frame_shape[::-1] else "--axes if not"
        raise InputError(
            f"detector_shape is {shape}, and the frames of {frames.name} are {frames.frame_shape}. They are expected "
            f"as (view, row, column); use {fix}"
        )


def match(name: str, length: int, recording: Recording, things: str, advice: str = "") -> np.ndarray:
    """Each projection's place in a list, which may also have entries for flats, darks or missing images."""
    frames = recording.projections
    if length == len(frames):
        return np.arange(length)
    if recording.slots is not None and length == recording.slot_count:
        return recording.slots
    if length in frames.frame_shape:
        advice = f"Its shape is {frames.shape}, read as (view, row, column): give another order with --axes"
    raise InputError(
        f"{name} has {length} {things}, and {frames.name} has {len(frames)} projections; expected one for each"
        + f". {advice}" * bool(advice)
    )


def _helix(scanner: dict[str, Any], recording: Recording, sources: Sources, steps: int, given: Any) -> Geometry:
    feed = checks.finite("feed_per_turn", scanner["feed_per_turn"])
    if "views_per_turn" in scanner:
        if "angles" in scanner:
            raise InputError("both views_per_turn and angles are given. Give one of them")
        per_turn = _direction(scanner) * checks.finite("views_per_turn", scanner["views_per_turn"])
        start = scanner.get("start_angle_deg", 0.0)
        geometry = Geometry.helical(
            views=steps, views_per_turn=per_turn, feed_per_turn=feed, start_angle_deg=start, **given
        )
        return select_views(geometry, match("the scanner", steps, recording, "views"))
    if "angles" not in scanner and recording.angles is None:
        raise InputError("a helical scanner needs views_per_turn, or angles. Add one of them")
    if "start_angle_deg" in scanner:
        raise InputError("start_angle_deg goes with views_per_turn, and the angles are listed. Remove it")
    angles = _angles(scanner, recording, sources, steps)
    turns = np.abs(np.unwrap(angles, period=360) - angles[0]) / 360
    circle = Geometry.circular(angles_deg=angles, **given)
    vectors = circle.vectors.copy()
    vectors[:, [2, 5]] += feed * (turns - turns.max() / 2)[:, None]
    return replace(circle, vectors=vectors)


def _orbit(scanner: dict[str, Any], angles_deg: np.ndarray, shape: tuple[int, int]) -> Geometry:
    view = scanner["first_view"].copy()
    if "pixel_size" in scanner:
        scales = np.array(scanner["pixel_size"][::-1]) / np.linalg.norm(view[2:], axis=1)
        foot = view[0] + (normal := np.cross(*view[2:])) * ((view[1] - view[0]) @ normal) / (normal @ normal)
        shift = np.linalg.lstsq(view[2:].T, view[1] - foot)[0]  # in pixels, which the central ray keeps
        view[2:] *= scales[:, None]
        view[1] = foot + shift @ view[2:]
    turns = Rotation.from_euler("z", angles_deg[:, None], degrees=True).as_matrix()
    return Geometry.from_vectors(np.einsum("vij,pj->vpi", turns, view).reshape(-1, 12), shape)


def _direction(scanner: dict[str, Any]) -> int:
    return -1 if scanner.get("reverse_rotation") else 1


def _angles(scanner: dict[str, Any], recording: Recording, sources: Sources, steps: int) -> np.ndarray:
    angles = _listed(scanner.get("angles"), recording, sources, steps)
    if "angle_unit" in scanner:
        angles = replace(angles, unit=check_unit("angle_unit", scanner["angle_unit"]))
    values = angles.values
    if "angle_entries" in scanner:
        values = values[selection.span("angle_entries", scanner["angle_entries"], len(values))]
    advice = _advice(angles.values, len(recording.projections))
    if angles.passed_over and len(values) < len(recording.projections):
        advice = f"{angles.passed_over}: correct it"
    values = values[match(angles.name, len(values), recording, "angles", advice)]
    degrees = in_degrees(replace(angles, values=values))
    if recording.names is not None:
        recording.names.check_order(degrees, angles.name)
    return _direction(scanner) * degrees


def _advice(angles: np.ndarray, views: int) -> str:
    if len(angles) <= views:
        return "Give them all with --angles"
    steps = np.abs(np.diff(angles))
    moving = np.flatnonzero(steps > 0.05 * np.quantile(steps, 0.75))
    if moving.size and np.ptp(moving) + 2 == views:
        return f"If those repeated at its ends are of flats and darks, use --angle-entries {moving[0]}:{moving[-1] + 2}"
    return "Choose the projections' entries with --angle-entries START:STOP"


def _listed(source: Any, recording: Recording, sources: Sources, steps: int) -> Angles:
    name = recording.projections.name
    if source is None:
        if recording.angles is None:
            causes = "".join(f" Not used: {note}." for note in recording.ignored if "angles" in note)
            raise InputError(
                f"no angles are known for {name}, which has {len(recording.projections)} projections.{causes} Give "
                "them with --angles: a file, a range in degrees such as 0:180, or 'names'"
            )
        return recording.angles
    if isinstance(source, str) and source == "names":
        if recording.names is None:
            raise InputError(f"angles is 'names', and {name} is not a folder of numbered projections. Give a file")
        return Angles(f"the names in {name}", recording.names.angles(), "degrees")
    if isinstance(source, str) and (ends := ANGLE_RANGE.fullmatch(source)):
        with np.errstate(invalid="ignore"):
            return Angles(quoted(source), np.linspace(float(ends[1]), float(ends[2]), steps, endpoint=False), "degrees")
    return sources.angles(source)
