"""Loading a scan: the files, the scanner's description and the options, brought together."""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np

from ..files.text import PathLike, as_path, printable
from ..model import checks, detector
from ..model.errors import InputError, MemoryLimitError, warn
from ..model.geometry import Geometry, select_views
from ..model.scan import Scan, scan_without_copies
from ..model.screening.rays import axis_of_shadows
from ..model.screening.screen import Rays, screen
from ..readers.frames import order_text, parse_order
from ..readers.recording import Recording, spread
from ..readers.scanner_file import KEYS, named_files, read_scanner
from ..readers.sources import Sources, files_behind
from . import calibration, selection
from .scanner import build_geometry, check_detector, match
from .selection import Selection

log = logging.getLogger("jsct_gpu")
Tell = Callable[[str, str], None]  # hears each topic, and what was understood of it


def load_scan(
    path: PathLike,
    *,
    geometry: PathLike | Geometry | None = None,
    center: float | str | None = None,
    pixel_size: Any = None,
    angles: Any = None,
    angle_unit: str | None = None,
    angle_entries: slice | str | None = None,
    data: str | None = None,
    axes: str | None = None,
    flats: Any = None,
    darks: Any = None,
    blank: float | str | None = None,
    mask: Any = None,
    line_integrals: bool = False,
    scale: float | None = None,
    find_bad_rays: bool | None = None,
    bin: Any = None,
    views: slice | str | None = None,
    rows: slice | str | None = None,
) -> Scan:
    """Reads a scan from HDF5 (ours, Data Exchange, NeXus or any other), TIFF, .npy or a folder of images.

    `geometry` is a scanner description in TOML, or a Geometry. `center` is the axis's column, or "auto". `angles`,
    `flats`, `darks` and `mask` are arrays, files or datasets. `blank` is the reading through air, or "air". `bin`,
    `views` and `rows` read a part. `find_bad_rays` holds by default, but for our own files, which open as they were
    saved. Options override the description, and that the file. See docs/your-scan.md.
    """
    return read_scan(**locals())


@dataclass(frozen=True, kw_only=True)
class _Options:
    geometry: Any = None
    center: Any = None
    pixel_size: Any = None
    angles: Any = None
    angle_unit: Any = None
    angle_entries: Any = None
    data: Any = None
    axes: Any = None
    flats: Any = None
    darks: Any = None
    blank: Any = None
    mask: Any = None
    line_integrals: Any = False
    scale: Any = None
    find_bad_rays: Any = None
    bin: Any = None
    views: Any = None
    rows: Any = None


def read_scan(path: PathLike, tell: Tell = lambda topic, text: None, **given: Any) -> Scan:
    """`load_scan`, which tells what it understands as it goes, so that much is known even if it fails."""
    options, path = _Options(**given), as_path("the scan", path)
    for name in ("data", "axes"):
        if not isinstance(getattr(options, name), str | None):
            raise InputError(f"{name} is a {type(getattr(options, name)).__name__}; expected text")
    reading = _reading(options)
    try:
        with ExitStack() as files:
            sources = Sources(path, files)
            recording = sources.recording(options.data, parse_order("axes", options.axes) if options.axes else None)
            _add_frames(recording, sources, options)
            scanner = _describe(recording, options)
            transpose, *flips = (scanner.get(key, False) for key in ("transpose", "flip_rows", "flip_columns"))
            recording = recording.transposed() if transpose else recording
            _tell_of(recording, tell)
            part = Selection.of(recording.projections.shape, options.views, options.rows, options.bin)
            calibration.require_room(recording, part)
            center = _center(scanner, recording)
            placing = _Placing(_geometry(scanner, recording, sources, options), part, flips)
            placing = placing.with_axis_at(center) if isinstance(center, float) else placing
            rays = calibration.calibrate(recording, part, reading, placing.axis_of_shadows)
        _turn_upright(rays, flips)
        _screen(rays, placing.geometry(), reading, options, recording.projections.name)
        tell("blank (I0)", rays.origin)
        unclear = recording.centers if center in recording.centers and options.center is None else []
        return _assemble(rays, placing, center, unclear, tell)
    except MemoryError as error:
        if isinstance(error, MemoryLimitError):
            raise
        raise MemoryLimitError(
            f"reading {printable(path)} takes more than the {checks.size_text(checks.free_host_bytes())} of host "
            "memory that is free. Read less of it with --bin, --views or --rows"
        ) from None


def input_files(path: PathLike, options: dict[str, Any]) -> list[Path]:
    """Every file and folder that `load_scan(path, **options)` may read."""
    named = [path, *(options.get(name) for name in ("geometry", "angles", "flats", "darks", "mask"))]
    if isinstance(options.get("geometry"), str | os.PathLike):
        with suppress(InputError), catch_warnings(action="ignore"):  # loading will say it
            named += named_files(as_path("geometry", options["geometry"]))
    return files_behind(named)


def _reading(options: _Options) -> calibration.Reading:
    line_integrals = checks.flag("line_integrals", options.line_integrals)
    if line_integrals and (options.flats is not None or options.darks is not None):
        raise InputError("line integrals need no flats or darks. Leave those out, or --line-integrals")
    scale = 1.0 if options.scale is None else selection.number("scale", options.scale, checks.finite)
    if scale == 0 or (scale != 1 and not line_integrals):
        raise InputError(f"scale is {scale:g}; expected a factor other than 0, and --line-integrals for it to apply to")
    find = options.find_bad_rays is None or checks.flag("find_bad_rays", options.find_bad_rays)
    return calibration.Reading(_number_or("blank", options.blank, "air", checks.positive), line_integrals, scale, find)


def _number_or(name: str, value: Any, word: str, check: Callable[[str, Any], float]) -> Any:
    if value is None or (isinstance(value, str) and value == word):
        return value
    return selection.number(name, value, check, f" or {word!r}")


def _add_frames(recording: Recording, sources: Sources, options: _Options) -> None:
    scan = recording.projections
    if options.flats is not None:
        recording.flats, recording.blank = spread(sources.frames("flats", options.flats, scan), len(scan)), None
    if options.darks is not None:
        recording.darks = sources.frames("darks", _level_or_source(options.darks, scan.frame_shape), scan)
    for mask in sources.frames("mask", options.mask, scan) if options.mask is not None else ():
        one_frame = "A mask of pixels is one frame"
        recording.masks.append(
            mask if len(mask) == 1 else mask.pick(match(mask.name, len(mask), recording, "frames", one_frame))
        )


def _level_or_source(value: Any, shape: tuple[int, int]) -> Any:
    """One number stands for a frame that reads it all over."""
    if isinstance(value, Real) or (isinstance(value, str) and not os.path.lexists(value)):
        with suppress(ValueError):
            return np.broadcast_to(np.float32(float(value)), shape)
    return value


def _describe(recording: Recording, options: _Options) -> dict[str, Any]:
    """The scanner's keys: the file's, under the description's, under the options. With no `kind`, it is complete."""
    scanner = dict(recording.scanner)
    if isinstance(options.geometry, Geometry) or (options.geometry is None and recording.geometry is not None):
        scanner = {}
    elif options.geometry is not None:
        described = read_scanner(as_path("geometry", options.geometry))
        if "detector_offset" in described or described["kind"] == "vectors":
            scanner.pop("center", None)
        scanner = {key: value for key, value in scanner.items() if key in KEYS[described["kind"]]} | described
    elif "kind" not in scanner:
        log.info("the beam is taken as parallel, since nothing says otherwise (--geometry)")
        scanner["kind"] = "parallel"
    if options.angles is not None:  # a unit belongs to the angles that it came with
        scanner.pop("angle_unit", None)
    for name in ("center", "pixel_size", "angles", "angle_unit", "angle_entries"):
        if (value := getattr(options, name)) is None:
            continue
        if name != "center" and name.replace("angle_entries", "angles") not in KEYS.get(scanner.get("kind", ""), ()):
            raise InputError(f"{name} is given, but the geometry already fixes every ray. Leave it out")
        scanner[name] = selection.pair(name, value, checks.positive) if name == "pixel_size" else value
    return scanner


def _center(scanner: dict[str, Any], recording: Recording) -> Any:
    center = _number_or("center", scanner.get("center"), "auto", checks.finite)
    columns = recording.projections.frame_shape[1]
    if isinstance(center, float) and not -0.5 <= center <= columns - 0.5:
        raise InputError(f"center is {center:g}; expected the axis's column, from 0 to {columns - 1}, before binning")
    return center


def _geometry(scanner: dict[str, Any], recording: Recording, sources: Sources, options: _Options) -> Geometry:
    if "kind" in scanner:
        try:
            with np.errstate(all="ignore"):
                return build_geometry(scanner, recording, sources)
        except (InputError, OverflowError) as error:
            raise InputError(f"{printable(options.geometry)}: " * (options.geometry is not None) + str(error)) from None
    geometry: Any = options.geometry or recording.geometry
    chosen = match("the geometry", geometry.views, recording, "views")
    check_detector(geometry.detector_shape, recording)
    return select_views(geometry, chosen)


def _tell_of(recording: Recording, tell: Tell) -> None:
    frames = recording.projections
    tell("format", recording.format)
    tell(
        "projections",
        "{} of {} x {} pixels".format(*frames.shape) + f", stored as ({order_text(frames.order)}) in {frames.name}",
    )
    if recording.blank is None:
        tell("flats", " + ".join(str(len(flat.frames)) for flat in recording.flats) or "none")
        tell("darks", " + ".join(str(len(darks)) for darks in recording.darks) or "none")
    for note in recording.ignored:
        tell("not used", note)


@dataclass(frozen=True)
class _Placing:
    """Where the pixels that were read lie on the whole detector."""

    whole: Geometry
    part: Selection
    flips: list[bool]  # of rows and of columns

    def upright(self, axis: int, index: float) -> float:
        """A stored row (0) or column (1) on the detector, or the reverse."""
        return self.whole.detector_shape[axis] - 1 - index if self.flips[axis] else index

    def geometry(self) -> Geometry:
        part = self.part
        row, column = (
            self.upright(axis, (cut.start + cut.stop - 1) / 2) for axis, cut in enumerate((part.rows, part.columns))
        )
        return detector.window(select_views(self.whole, part.views), (row, column), part.shape[1:], part.bins)

    def with_axis_at(self, column: float) -> "_Placing":
        if not np.isfinite(now := detector.axis_column(self.whole)):
            raise InputError("center is given, but the z axis crosses no row of this detector. Leave it out")
        return replace(self, whole=detector.slid(self.whole, self.upright(1, column) - now))

    def axis(self) -> float:
        return self.upright(1, detector.axis_column(self.whole))

    def axis_of_shadows(self) -> float:
        return self.upright(1, axis_of_shadows(self.whole))


def _turn_upright(rays: Rays, flips: list[bool]) -> None:
    flipped = tuple(axis + 1 for axis in range(2) if flips[axis])
    for frame in rays.counts if flipped else ():  # in place, since the counts may fill the memory
        frame[...] = np.flip(frame[None], flipped)[0].copy()
    rays.blank = np.ascontiguousarray(np.flip(rays.blank, flipped), np.float32)
    rays.mask = None if rays.mask is None else np.ascontiguousarray(np.flip(rays.mask, flipped))


def _screen(rays: Rays, geometry: Geometry, reading: calibration.Reading, options: _Options, name: str) -> None:
    as_saved = rays.form == "saved" and options.find_bad_rays is None
    screen(
        rays,
        geometry,
        bad_rays="report" if as_saved else "leave out" if reading.find_bad_rays else "keep",
        air="match" if reading.blank == "air" else "follow" if rays.origin == "from the flats" else "check",
        name=name,
    )


def _assemble(rays: Rays, placing: _Placing, center: Any, unclear: list[float], tell: Tell) -> Scan:
    scan = scan_without_copies(rays, placing.geometry())
    if center == "auto":
        placing = placing.with_axis_at(_found_axis(scan, placing))
        log.info("the axis is found at column %.2f", placing.axis())
    elif len(unclear) > 1:
        placing = placing.with_axis_at(_likelier_axis(scan, placing, unclear))
    scan.geometry = placing.geometry()
    if np.isfinite(column := placing.axis()):
        tell("axis", f"column {column:.2f}" + {"auto": ", found from opposite rays"}.get(center, ""))
    return scan


def _found_axis(scan: Scan, placing: _Placing) -> float:
    from .axis import find_axis

    shift = (find_axis(scan) - detector.axis_column(scan.geometry)) * placing.part.bins[1]
    return placing.upright(1, detector.axis_column(placing.whole) + shift)


def _likelier_axis(scan: Scan, placing: _Placing, columns: list[float]) -> float:
    """Of two readings of a file's axis, the one that opposite rays bear out; failing that, the first."""
    chosen, why = columns[0], "the nearer to the middle, since opposite rays bear out neither"
    with suppress(InputError):
        found = _found_axis(scan, placing)
        nearest = min(columns, key=lambda column: abs(column - found))
        if abs(nearest - found) < abs(columns[1] - columns[0]) / 4:
            chosen, why = nearest, f"since opposite rays put it at {found:.1f}"
    warn(
        f"the file's position of the axis may be a column ({min(columns):g}) or an offset from the middle (column "
        f"{max(columns):g}). Column {chosen:g} is taken, {why} (--center)"
    )
    return chosen
