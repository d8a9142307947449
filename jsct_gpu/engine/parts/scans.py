"""Cutting, binning and joining scans that have been screened."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from ...devices.rays import Measurements
from ...model.beam.spectrum import Spectrum, of_columns
from ...model.calibration import CalibrationData
from ...model.detector import window as moved
from ...model.geometry import Geometry
from ...model.scan import ScanData, StandIn, bytes_of, changed, mapped, shapes_of
from ...model.window import Window
from ...physics.model_error import photon_in
from ...preparation.calibration import scatter_in, scatter_model
from ...preparation.stored import StoredScan, sample_of
from ...support.arrays import beside, module_of, on_host, stacked

_RAYS_AT_ONCE = 1 << 19


class Deferred(StandIn):
    """A window of a scan, which is cut or read only where it is needed, and when."""

    def __init__(self, scan: ScanData, window: Window, geometry: Geometry | None = None) -> None:
        like = scan.sketch if isinstance(scan, StoredScan) else scan
        shapes = tuple(shape and window.shape_of(shape) for shape in shapes_of(like))
        size = bytes_of(window.shape, shapes) * (like is not scan or window.copies())
        spectrum = of_columns(scan.spectrum, window.bounds[1])
        super().__init__(geometry or window.geometry(scan.geometry), shapes, spectrum, scan._cuda_index, size)
        self._is_stored, self._cut = like is not scan, reader_of(scan, window)

    @classmethod
    def of_all(cls, scan: ScanData) -> "Deferred":
        return cls(scan, Window.of_rows(scan.geometry, np.arange(scan.geometry.views)))

    def read(self) -> ScanData:
        return changed(self._cut(), geometry=self.geometry)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process reads the files itself."""
        if self._is_stored:
            return _deferred, (super().__reduce__()[1], self._cut)
        return changed, (self.read(),)


def _deferred(arguments: tuple[Any, ...], cut: Callable[[], ScanData]) -> Deferred:
    StandIn.__init__(made := Deferred.__new__(Deferred), *arguments)
    made._is_stored, made._cut = True, cut
    return made


def reader_of(scan: ScanData, window: Window) -> Callable[[], ScanData]:
    return scan.reader(window) if isinstance(scan, StoredScan) else partial(window.of, scan)


def in_memory(scan: ScanData) -> ScanData:
    return scan.read() if isinstance(scan, Deferred) else scan


def stand_in(scan: ScanData) -> StandIn:
    if isinstance(scan, StoredScan):
        return scan.sketch
    size = scan.bytes if isinstance(scan, StandIn) else 0
    return StandIn(scan.geometry, shapes_of(scan), scan.spectrum, scan._cuda_index, size)


def part_of(scan: ScanData, views: np.ndarray) -> ScanData:
    """A copy, so that it does not keep the whole in memory."""
    return detached(Window.of_rows(scan.geometry, views).of(scan))


def detached(scan: ScanData) -> ScanData:
    with beside(scan._counts):
        return mapped(scan, lambda array: array.copy())


def binned_geometry(geometry: Geometry, bins: tuple[int, int]) -> Geometry:
    rows, columns = (n // size for n, size in zip(geometry.detector_shape, bins, strict=True))
    middle = (rows * bins[0] - 1) / 2, (columns * bins[1] - 1) / 2
    return moved(geometry, middle, (rows, columns), bins)


def binned(
    scan: ScanData,
    window: Window,
    bins: tuple[int, int],
    *,
    left_out: np.ndarray | None = None,
    known: CalibrationData | None = None,
) -> ScanData:
    """Line integrals are averaged, and not counts, or every edge would seem hardened.

    The scatter that is `known` leaves the pixels before they are binned, and comes back after. Beside metal, a
    binned ray would otherwise seem to hold more of it.
    """
    geometry, spectrum = binned_geometry(window.geometry(scan.geometry), bins), scan.spectrum
    (_, rows, columns), photon = geometry.shape, photon_in(Measurements.of(sample_of(scan)))
    counts, blanks = np.empty(geometry.shape, np.float32), list[np.ndarray]()

    def summed(values: np.ndarray) -> np.ndarray:
        down = reduce(np.add, (values[:, row : rows * bins[0] : bins[0]] for row in range(bins[0])))
        return reduce(np.add, (down[..., column : columns * bins[1] : bins[1]] for column in range(bins[1])))

    step = max(_RAYS_AT_ONCE // math.prod(window.size), 1)
    for start in range(0, len(window.views), step):
        some = window.some(slice(start, start + step))
        data, each = Measurements.of(reader_of(scan, some)(), some.cut(left_out)), np.arange(len(some.views))
        values, blank = data.read(each)
        values = np.float32(on_host(values)) - data.background_of(each)
        if model := known and scatter_model(known, scan.geometry):
            values -= scatter_in(model, np.divide(values, blank, out=np.ones_like(values), where=blank > 0), blank)
        integrals = np.log(np.maximum(blank, photon) / np.maximum(values, np.float32(photon / 2)))
        whole = summed(blank) * (summed(np.sign(blank)) == math.prod(bins))
        whole = whole if not blanks or not np.array_equal(whole, blanks[-1][:1]) else blanks[-1][:1]
        blanks.append(whole := np.broadcast_to(whole, (len(each), rows, columns)))
        passed = np.exp(-summed(integrals) / np.float32(math.prod(bins)))
        model = known and scatter_model(known, geometry)
        counts[start : start + step] = whole * passed + (model(np.where(whole > 0, passed, 1), whole) if model else 0)
    if spectrum is not None and spectrum.weights.ndim > 1 and len(spectrum.weights) > 1:
        spectrum = Spectrum(spectrum.energies_kev, spectrum.weights[bins[1] // 2 :: bins[1]][:columns])
    steady = all(np.all(own == blanks[0][0]) for own in blanks)
    blank = blanks[0][:1].copy() if steady else np.concatenate(blanks)
    return ScanData(counts, blank, geometry, None if blank.all() else blank == 0, None, spectrum, None)


def joined(scans: Sequence[ScanData]) -> ScanData:
    """The views of scans with the same detector and spectrum, one after the other."""
    first, lengths = scans[0], [scan.geometry.views for scan in scans]
    form = first.geometry.detector_shape, first.geometry.detector_radius, first.geometry.beam
    geometry = Geometry.from_vectors(np.concatenate([scan.geometry.vectors for scan in scans]), *form)
    with beside(first._counts):
        counts = module_of(first._counts).concatenate([scan._counts for scan in scans])
    counts = counts if counts.itemsize <= 4 else counts.astype(np.float32)
    blank, mask, background = (
        stacked([getattr(s, name) for s in scans], lengths) for name in ("blank", "mask", "background")
    )
    return ScanData(counts, blank, geometry, mask, background, first.spectrum, first._cuda_index)
