"""Loading a scan: the files, the scanner's description and the options, brought together."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, make_dataclass, replace
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np

from ..files.text import PathLike, as_path, printable
from ..model.beam.spectrum import Spectrum
from ..model.geometry import Geometry, select_views
from ..readers.frames import order_text, parse_order, projections
from ..readers.recording import Recording, one_level, spread
from ..readers.scanner_file import BEAM_KEYS, KEYS, named_files, read_scanner
from ..readers.sources import Sources, files_behind
from ..readers.vendors import Vendor, find_vendor, is_vendors
from ..support import checks
from ..support.errors import InputError, MemoryLimitError
from . import beam, counting, selection
from .alignment import Placing, aligned
from .scan import Scan, scan_without_copies
from .scanner import build_geometry, check_detector, described_shape, match
from .screening.screen import Rays, screen
from .selection import Selection

log = logging.getLogger("jsct_gpu")
Tell = Callable[[str, str], None]  # hears each topic, and what was understood of it
_LARGEST = 2e9  # bytes that are read before it is known what is wanted of them
FILE_OPTIONS = ("geometry", "angles", "flats", "darks", "mask", "spectrum", "background")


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
    spectrum: Spectrum | PathLike | None = None,
    kvp: float | None = None,
    filters: Any = None,
    inherent_mm: float | None = None,
    detector_type: str | None = None,
    background: Any = None,
    energy_bin: int | str | None = None,
    lazy: bool | None = None,
) -> Scan:
    """Reads a scan from HDF5 (ours, Data Exchange, NeXus or any other), TIFF, .npy or a scanner's folder.

    `geometry` is a scanner's file or description, or a Geometry. `center` is the axis's column, or "auto". `angles`,
    `flats`, `darks` and `mask` are arrays, files or datasets. `blank` is the reading through air, or "air". `bin`,
    `views` and `rows` read a part. `find_bad_rays` holds by default, but for our own files, which open as they were
    saved. The beam is a `spectrum`, which may be a file or "none", or a tube at `kvp` behind `filters`.
    `energy_bin` chooses one of the channels or pages that TIFFs have for each view.
    A `lazy` scan stays on disk, and each part of a run reads its own rays; by default, one is if it is large.
    Options override the description, and that the file. See docs/your-scan.md.
    """
    return read_scan(**locals())


# The keywords of `load_scan`, with its defaults.
_KEYWORDS = [(name, Any, default) for name, default in (load_scan.__kwdefaults__ or {}).items()]
_Options: Any = make_dataclass("_Options", _KEYWORDS, frozen=True, kw_only=True)
_Options.__module__ = __name__  # so that it can be sent to a worker


def load_geometry(path: PathLike) -> Geometry:
    """The geometry in a Nikon, Waygate, Bruker or RTK file, for its images just as they are stored. None are read.

    A description in TOML needs `detector_shape`, and `views` or a list of angles. Its geometry is that of the images
    after its `transpose` and flips.
    """
    vendor = find_vendor(path := as_path("the geometry", path))
    scanner = read_scanner(path) if vendor is None else vendor.scanner
    with ExitStack() as files:
        sources = Sources(path, files)
        shape = described_shape(printable(path), scanner, sources)
        recording = Recording("", projections(printable(path), np.broadcast_to(np.float32(0), shape), None))
        options = _Options(geometry=path)
        opened = Opened(recording, scanner, _geometry(scanner, recording, sources, options), options)
    if scanner.get("center") == "auto":
        raise InputError(f"{printable(path)}: center is 'auto', which needs the images. Use load_scan")
    return opened.placing(opened.part).whole


def read_scan(path: PathLike, tell: Tell = lambda topic, text: None, **given: Any) -> Scan:
    """`load_scan`, which tells what it understands as it goes, so that much is known even if it fails."""
    options, path = _Options(**given), as_path("the scan", path)
    try:
        with open_scan(path, options, tell) as opened:
            recording, part = opened.recording, opened.part
            is_large = counting.bytes_to_read(recording, part) > min(_LARGEST, checks.free_host_bytes() / 2)
            is_large &= len(recording.projections.order) == 3  # a sinogram is one image, and is decoded whole
            if is_large if options.lazy is None else checks.flag("lazy", options.lazy):
                from .stored import StoredScan

                return StoredScan(path, opened)
            counting.require_room(recording, part)
            placing = opened.placing(part)
            opened.spectrum(part)  # so that a mistake in it costs no reading
            scan, origin, _ = opened.screened(opened.counter(), placing)
        tell("blank (I0)", origin)
        placing = opened.aligned(scan, placing)
        if np.isfinite(column := placing.axis()):
            tell("axis", f"column {column:.2f}" + {"auto": ", found from opposite rays"}.get(opened.center, ""))
        return scan
    except MemoryError as error:
        if isinstance(error, MemoryLimitError):
            raise
        raise MemoryLimitError(
            f"reading {printable(path)} takes more than the {checks.size_text(checks.free_host_bytes())} of host "
            "memory that is free. Read less of it with --bin, --views or --rows"
        ) from None


class Screened(NamedTuple):
    scan: Scan
    origin: str  # of its blank
    levels: Any  # by which screening has scaled that, in each view or in all


def _brightness(blank: np.ndarray) -> np.ndarray:
    return np.array([np.sum(own, where=(own > 0) & (own < np.inf), dtype=float) / own.size or 1.0 for own in blank])


@dataclass(frozen=True)
class Opened:
    """A scan's files, and all that is said of them."""

    recording: Recording
    scanner: dict[str, Any]
    whole: Geometry
    options: _Options

    @cached_property
    def part(self) -> Selection:
        return Selection.of(self.recording.projections.shape, self.options.views, self.options.rows, self.options.bin)

    @property
    def center(self) -> Any:
        center = _number_or("center", self.scanner.get("center"), "auto", checks.finite)
        columns = self.whole.detector_shape[1]
        if isinstance(center, float) and not -0.5 <= center <= columns - 0.5:
            raise InputError(
                f"center is {center:g}; expected the axis's column, from 0 to {columns - 1}, before binning"
            )
        return center

    def placing(self, part: Selection) -> Placing:
        placing = Placing(self.whole, part, [self.scanner.get(key, False) for key in ("flip_rows", "flip_columns")])
        return placing.with_axis_at(self.center) if isinstance(self.center, float) else placing

    def spectrum(self, part: Selection) -> Spectrum | None:
        stated = beam.choose_spectrum(self.scanner, self.recording.spectrum, self.recording.projections.shape[2])
        return beam.as_read(stated, self.recording.projections.shape[2], part, self.scanner.get("flip_columns", False))

    def counter(self, *, screened: bool = True) -> counting.Counter:
        reading = _reading(self.options)
        reading = replace(reading, line_integrals=reading.line_integrals or self.recording.line_integrals)
        axis = self.placing(self.part).turning_column
        return counting.counter_for(self.recording, self.part, reading, axis, screened=screened)

    def screened(self, counter: counting.Counter, placing: Placing) -> Screened:
        rays, reading = counting.count_rays(self.recording, counter), counter.reading
        rays.spectrum, geometry = self.spectrum(counter.part), placing.geometry()
        turn_upright(rays, placing.flips)
        before, as_saved = _brightness(rays.blank), rays.form == "saved" and self.options.find_bad_rays is None
        screen(
            rays,
            geometry,
            bad_rays="report" if as_saved else "leave out" if reading.find_bad_rays else "keep",
            air="match" if reading.blank == "air" else "follow" if rays.origin == "from the flats" else "check",
            name=self.recording.projections.name,
        )
        levels = _brightness(rays.blank) / before
        return Screened(scan_without_copies(rays, geometry), rays.origin, np.float32(np.round(levels, 6)))

    @property
    def axis_is_open(self) -> bool:
        """Whether the data have a say in where it lies."""
        return "axis_stated" in self.scanner or self.center == "auto" or len(self._unclear) > 1

    def aligned(self, scan: Scan, placing: Placing) -> Placing:
        """The scan gets its geometry."""
        placing = aligned(scan, placing, self.scanner | {"center": self.center}, self._unclear)
        scan.geometry = placing.geometry()
        return placing

    @property
    def _unclear(self) -> list[float]:
        centers = self.recording.centers
        return centers if self.center in centers and self.options.center is None else []


@contextmanager
def open_scan(path: Path, options: _Options, tell: Tell = lambda topic, text: None) -> Iterator[Opened]:
    _reading(options)
    for name in ("data", "axes"):
        if not isinstance(getattr(options, name), str | None):
            raise InputError(f"{name} is a {type(getattr(options, name)).__name__}; expected text")
    with ExitStack() as files:
        energy_bin = options.energy_bin
        energy_bin = (
            None if energy_bin is None else selection.number("energy_bin", energy_bin, partial(checks.whole, minimum=0))
        )
        sources, vendor = Sources(path, files, energy_bin), _vendor(path, options.geometry)
        order = parse_order("axes", options.axes) if options.axes else None
        recording = sources.recording(options.data, order, vendor)
        if vendor is not None and not options.line_integrals:
            vendor.add_open_beam(recording)
        _add_frames(recording, sources, options)
        scanner = _describe(recording, options, vendor)
        if "background" in scanner:
            recording.background = _background(scanner["background"], recording, sources)
        recording = recording.transposed() if scanner.get("transpose") else recording
        _tell_of(recording, tell)
        yield Opened(recording, scanner, _geometry(scanner, recording, sources, options), options)


def _vendor(path: Path, geometry: Any) -> Vendor | None:
    """A description of the user's own takes the place of any file that lies in the folder."""
    if geometry is None:
        return find_vendor(path)
    given = None if isinstance(geometry, Geometry) else as_path("geometry", geometry)
    return find_vendor(path, given) if given and is_vendors(given) else None


def _background(value: Any, recording: Recording, sources: Sources) -> Any:
    scan = recording.projections
    if isinstance(source := _level_or_source(value, (1, 1)), np.ndarray) and source.size == 1:
        return one_level("background", source)
    found, *more = sources.frames("background", source, scan)
    if more:
        raise InputError("background names several sets of frames; expected one frame, or one for each view")
    return found if len(found) == 1 else found.pick(match(found.name, len(found), recording, "frames"))


def input_files(path: PathLike, options: dict[str, Any]) -> list[Path]:
    """Every file and folder that `load_scan(path, **options)` may read."""
    named = [path, *(options.get(name) for name in FILE_OPTIONS)]
    if isinstance(options.get("geometry"), str | os.PathLike):
        with suppress(InputError), catch_warnings(action="ignore"):  # loading will say it
            named += named_files(as_path("geometry", options["geometry"]))
    return files_behind(named)


def _reading(options: _Options) -> counting.Reading:
    line_integrals = checks.flag("line_integrals", options.line_integrals)
    if line_integrals and (options.flats is not None or options.darks is not None):
        raise InputError("line integrals need no flats or darks. Leave those out, or --line-integrals")
    scale = 1.0 if options.scale is None else selection.number("scale", options.scale, checks.finite)
    if scale == 0 or (scale != 1 and not line_integrals):
        raise InputError(f"scale is {scale:g}; expected a factor other than 0, and --line-integrals for it to apply to")
    find = options.find_bad_rays is None or checks.flag("find_bad_rays", options.find_bad_rays)
    return counting.Reading(_number_or("blank", options.blank, "air", checks.positive), line_integrals, scale, find)


def _number_or(name: str, value: Any, word: str, check: Callable[[str, Any], float]) -> Any:
    if value is None or (isinstance(value, str) and value == word):
        return value
    return selection.number(name, value, check, f" or {word!r}")


def _add_frames(recording: Recording, sources: Sources, options: _Options) -> None:
    scan = recording.projections
    if options.flats is not None:
        recording.flats, recording.blank = spread(sources.frames("flats", options.flats, scan), len(scan)), None
        recording.flat_levels = {}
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


def _describe(recording: Recording, options: _Options, vendor: Vendor | None) -> dict[str, Any]:
    """The scanner's keys: the file's, under the description's, under the options. With no `kind`, it is complete."""
    scanner = dict(recording.scanner)
    if vendor is not None:
        scanner = dict(vendor.scanner)
    elif isinstance(options.geometry, Geometry) or (options.geometry is None and recording.geometry is not None):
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
        kind = scanner.get("kind", "").replace("orbit", "circular")
        if name != "center" and name.replace("angle_entries", "angles") not in KEYS.get(kind, ()):
            raise InputError(f"{name} is given, but the geometry already fixes every ray. Leave it out")
        scanner[name] = selection.pair(name, value, checks.positive) if name == "pixel_size" else value
    beam_keys = {name: value for name in BEAM_KEYS if (value := getattr(options, name)) is not None}
    for given, replaced in (("spectrum", ("kvp", "filters", "inherent_mm", "detector_type")), ("kvp", ("spectrum",))):
        scanner = {key: value for key, value in scanner.items() if given not in beam_keys or key not in replaced}
    return scanner | beam_keys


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
    if (levels := recording.levels) is not None:
        tell("beam", f"recorded for each view, from {levels.min() / levels.max():.3g} of its strongest")
    for note in recording.ignored:
        tell("not used", note)


def turn_upright(rays: Rays, flips: list[bool]) -> None:
    flipped = tuple(axis + 1 for axis in range(2) if flips[axis])
    for frame in rays.counts if flipped else ():  # in place, since the counts may fill the memory
        frame[...] = np.flip(frame[None], flipped)[0].copy()
    rays.blank = np.ascontiguousarray(np.flip(rays.blank, flipped), np.float32)
    rays.mask = None if rays.mask is None else np.ascontiguousarray(np.flip(rays.mask, flipped))
    rays.background = None if rays.background is None else np.ascontiguousarray(np.flip(rays.background, flipped))
