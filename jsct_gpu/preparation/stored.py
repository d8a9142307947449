"""A scan that stays on disk. It is screened once, on a binned overview, and any window of it is then read alone."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..coverage import views_of_a_voxel
from ..model.calibration import CalibrationData
from ..model.geometry import Geometry
from ..model.scan import ScanData, StandIn, bytes_of, mapped
from ..model.window import Window
from ..support import checks
from ..support.errors import InputError, warnings_into
from ..support.sampling import evenly
from . import counting
from .alignment import Placing
from .calibration import applied, geometry_under, scatter_model, spectrum_under
from .loading import FILE_OPTIONS, Opened, Screened, input_files, read_scan
from .scan import Scan
from .windows import Files, WindowReader, as_stored

_MOST_RAYS = 1 << 26  # in a copy
_BYTES_OF_A_RAY = 128  # that must be free for each of those, since what looks at a copy takes many times its size
_COLUMNS = 512, 32  # of the overview: the most, and the fewest
_AXIS_VIEWS = 720  # of a voxel, for finding the axis
_SAMPLE = 16, 32  # views and rows, for the typical values
_ON_DEMAND = ("_counts", "blank", "mask", "background")
_LARGE = ("_whole", "counts", "_screened", "overview", "sample")


class _Survey(NamedTuple):
    """What screening has found, for the rays themselves."""

    placing: Placing
    levels: np.ndarray  # of each view's blank, over what the flats say
    lost: np.ndarray  # for each view


class StoredScan(Scan):
    """Its arrays are read whole if they are asked for. A reconstruction does not ask."""

    _cuda_index = None

    def __init__(self, path: Path, opened: Opened) -> None:
        self.path, self._stated, recording = path.absolute(), opened.placing(opened.part), opened.recording
        named = {name: _absolute(getattr(opened.options, name)) for name in FILE_OPTIONS}
        self._files, self.spectrum = Files(self.path, replace(opened.options, **named)), opened.spectrum(opened.part)
        self.axis_is_open, self._varies = opened.axis_is_open, counting.varies(recording)
        self._backgrounds = 0 if recording.background is None else len(recording.background)
        self._calibration: CalibrationData | None = None
        self._rows, self._room = slice(None), math.inf  # of the overview

    def __getattr__(self, name: str) -> Any:
        if name in _ON_DEMAND:
            return getattr(self._whole, name)
        if name != "geometry":
            raise AttributeError(name)
        self.geometry = self._placed(self._survey.placing if self.axis_is_open else self._stated)
        return self.geometry

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _LARGE}

    def __repr__(self) -> str:
        return f"<Scan of {self.sketch.geometry!r}, on disk>"

    @property
    def sketch(self) -> StandIn:
        """From the headers, and from the survey once there is one."""
        geometry, calibration = vars(self).get("geometry") or self._placed(self._stated), self._calibration
        survey, frame = vars(self).get("_survey"), (1, *geometry.detector_shape)
        varies = self._varies or (survey and np.ptp(survey.levels)) or (calibration and "beam" in calibration.of_views)
        scatters = self._backgrounds > 1 or (calibration and scatter_model(calibration, geometry))
        background = geometry.shape if scatters else frame if self._backgrounds else None
        shapes = geometry.shape if varies else frame, geometry.shape if survey else frame, background  # any may be bad
        return StandIn(geometry, shapes, self.spectrum, None, bytes_of(geometry.shape, shapes))

    def whole(self) -> Scan:
        """Read and screened as any scan in memory is."""
        return self._calibrated(read_scan(self.path, **vars(replace(self._files.options, lazy=False))))

    @cached_property
    def overview(self) -> Scan:
        """All views, binned."""
        (scan, *_), placing = self._screened
        scan.geometry = replace(self._survey.placing, part=placing.part).geometry()
        return self._calibrated(scan)

    def in_all_columns(self) -> Scan:
        """Enough views and bands of rows to find the axis in."""
        scan, placing, views = self._in_all_columns()
        scan.geometry = replace(self._survey.placing, part=placing.part).geometry()
        return self._calibrated(scan, views)

    @cached_property
    def sample(self) -> ScanData:
        """The `sampled_rows` of some views. Only its arrays mean anything."""
        counts, blanks = [], []
        for view in evenly(self.geometry.views, _SAMPLE[0])[:, None]:
            frame = self.reader(Window.of_rows(self.geometry, view))()
            blank = np.broadcast_to(frame.blank * (True if frame.mask is None else ~frame.mask), frame._counts.shape)
            counts.append(frame._counts[:, self.sampled_rows].copy())
            blanks.append(blank[:, self.sampled_rows].copy())
        background = None if self.sketch.background is None else np.zeros((1, 1, 1), np.float32)
        blank = np.concatenate(blanks)
        return ScanData(np.concatenate(counts), blank, self.geometry, blank == 0, background, self.spectrum, None)

    @property
    def sampled_rows(self) -> slice:
        step = -(-self._stated.part.shape[1] // _SAMPLE[1])
        return slice(step // 2, None, step)

    def bands(self) -> Iterator[ScanData]:
        """All its rays, in bands of rows that fit in memory."""
        views, rows, columns = self.geometry.shape
        for own in np.array_split(np.arange(rows), min(math.ceil(views * rows * columns / self._most_rays), rows)):
            yield self.reader(Window.of_rows(self.geometry, np.arange(views), slice(own[0], own[-1] + 1)))()

    def reader(self, window: Window) -> WindowReader:
        scatter = scatter_model(self._calibration, self.geometry) if self._calibration else None
        wide = Window.of_rows(self.geometry, window.views) if scatter else window  # it comes from all over the frame
        part, (_, levels, lost) = self._stated.part, self._survey
        counter = self._counter.within(part.narrowed(window.views, *as_stored(self._stated, wide.bounds)))
        beam = self.spectrum, self._calibration, scatter
        return WindowReader(self._files, counter, self._stated.flips, levels, lost, window, wide, self.geometry, *beam)

    def under(self, calibration: CalibrationData) -> "StoredScan":
        if self._calibration:
            raise InputError("this scan on disk has a calibration already. Load it again, or with lazy=False")
        made = self._copy("geometry", "overview", "sample")
        made._calibration, made.spectrum = calibration, spectrum_under(calibration, self.sketch)
        return made

    def binned(self, bins: tuple[int, int]) -> Scan:
        """Further, if it can be."""
        if self._calibration:
            return self
        options = replace(self._files.options, bin=np.multiply(self._stated.part.bins, bins).tolist(), lazy=True)
        with warnings_into([]):
            return read_scan(self.path, **vars(options))

    def looked_at(self, rows: slice, room: float | None) -> "StoredScan":
        """The same scan. Unless it has been surveyed, its overview will have only those rows, and keep to that room."""
        made = self._copy()
        if "_survey" not in vars(self):
            made._rows = rows
        made._room = room or math.inf
        return made

    def identity(self) -> list[Any]:
        """It changes with the files, and with how they are read."""
        options = {name: value for name, value in vars(self._files.options).items() if name != "lazy"}
        facts = (os.stat(path) for path in input_files(self.path, options) if os.path.isfile(path))
        return [self.path, options, [(own.st_size, own.st_mtime_ns) for own in facts], self._calibration]

    @property
    def _shown(self) -> Scan:
        return self.overview

    def _some_counts(self, step: int) -> np.ndarray:
        return self.reader(Window.of_rows(self.geometry, np.arange(0, self.geometry.views, step)))()._counts

    def _copy(self, *without: str) -> "StoredScan":
        made = object.__new__(StoredScan)
        vars(made).update({name: own for name, own in vars(self).items() if name not in (*without, "_whole", "counts")})
        return made

    def _placed(self, placing: Placing) -> Geometry:
        geometry = placing.geometry()
        if self._calibration is None:
            return geometry
        return geometry_under(self._calibration, geometry, np.arange(geometry.views), geometry.views)

    def _calibrated(self, scan: Scan, views: np.ndarray | None = None) -> Scan:
        if self._calibration is None:
            return scan
        count = self._stated.part.shape[0]
        return applied(self._calibration, scan, np.arange(count) if views is None else views, count)

    @property
    def _most_rays(self) -> float:
        return max(min(min(checks.free_host_bytes(), 2 * self._room) / _BYTES_OF_A_RAY, _MOST_RAYS), 1)

    @cached_property
    def _whole(self) -> Scan:
        return self.whole()

    @cached_property
    def _counter(self) -> counting.Counter:
        return self._files.opened.counter(screened=False)

    @cached_property
    def _screened(self) -> tuple[Screened, Placing]:
        views, rows, columns = self._stated.part.shape
        rows, most = len(range(rows)[self._rows]), self._most_rays
        across = max(math.ceil(columns / _COLUMNS[0]), math.ceil(math.sqrt(views * rows * columns / most)))
        across = max(min(across, columns // _COLUMNS[1]), 1)
        down = min(max(min(across, rows // 4), math.ceil(views * rows * (columns // across) / most)), rows)
        return self._binned(np.arange(views), self._rows, (down, across))

    def _in_all_columns(self) -> tuple[Scan, Placing, np.ndarray]:
        views, rows, columns = self._stated.part.shape
        few = np.arange(0, views, max(int(views_of_a_voxel(self._stated.geometry()) / _AXIS_VIEWS), 1))
        down = min(math.ceil(len(few) * rows * columns / self._most_rays), rows)
        with warnings_into([]):  # the overview gives them
            screened, placing = self._binned(few, slice(None), (down, 1))
        return screened.scan, placing, few

    def _binned(self, views: np.ndarray, rows: slice, bins: tuple[int, int]) -> tuple[Screened, Placing]:
        part = self._stated.part.narrowed(views, *as_stored(self._stated, (rows, slice(None))), bins)
        opened, placing = self._files.opened, replace(self._stated, part=part)
        counting.require_room(opened.recording, part)
        return opened.screened(self._counter.within(part), placing), placing

    @cached_property
    def _survey(self) -> _Survey:
        ((scan, _, levels), _), placing, views = self._screened, self._stated, self._stated.part.shape[0]
        if self.axis_is_open:
            placing = replace(self._files.opened.aligned(*self._in_all_columns()[:2]), part=placing.part)
        lost = np.False_ if scan.mask is None else scan.mask.all(axis=(1, 2))
        return _Survey(placing, np.broadcast_to(levels, views).copy(), np.broadcast_to(lost, views).copy())


def sample_of(scan: ScanData) -> ScanData:
    """Enough rays for the scan's typical values."""
    if isinstance(scan, StandIn):  # its rows are all alike
        return mapped(scan, lambda array: array[:, :1])
    return scan.sample if isinstance(scan, StoredScan) else scan


def with_all_columns(scan: ScanData) -> ScanData:
    return scan.in_all_columns() if isinstance(scan, StoredScan) else scan


def _absolute(source: Any) -> Any:
    """Another process may have another working folder. A dataset's name, or a number, stays as it is."""
    if isinstance(source, list | tuple) and all(isinstance(own, str | os.PathLike) for own in source):
        return list(map(_absolute, source))
    if isinstance(source, str | os.PathLike) and (os.path.lexists(source) or Path(source).suffix[1:2].isalpha()):
        return os.path.abspath(source)
    return source
