"""Cutting a scan that has been screened, and joining such scans."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...model.detector import window
from ...model.geometry import Geometry, select_views
from ...model.scan import ScanData
from ...support.arrays import beside, module_of


def part_of(scan: ScanData, views: np.ndarray, rows: slice = slice(None), *, with_counts: bool = True) -> ScanData:
    """A copy, so that it does not keep the whole in memory. Without the counts, others of their shape stand in."""
    height, columns = scan.geometry.detector_shape
    kept = range(height)[rows]
    middle = (kept[0] + kept[-1]) / 2, (columns - 1) / 2
    geometry = window(select_views(scan.geometry, views), middle, (len(kept), columns), (1, 1))
    with beside(scan._counts):
        counts = scan._counts[:, rows]
        counts = module_of(counts).ascontiguousarray(counts[views]) if with_counts else counts[: len(views)]
    blank, mask, background = (rays_of(array, views, rows) for array in (scan.blank, scan.mask, scan.background))
    return ScanData(counts, blank, geometry, mask, background, scan.spectrum, scan._cuda_index)


def rays_of(array: np.ndarray | None, views: np.ndarray, rows: slice) -> Any:
    """That part of an array that broadcasts to the counts."""
    if array is None:
        return None
    array = array[:, rows] if array.shape[1] > 1 else array
    return np.ascontiguousarray(array[views] if len(array) > 1 else array)


def joined(scans: Sequence[ScanData]) -> ScanData:
    """The views of scans with the same detector and spectrum, one after the other."""
    first, lengths = scans[0], [scan.geometry.views for scan in scans]
    form = first.geometry.detector_shape, first.geometry.detector_radius, first.geometry.beam
    geometry = Geometry.from_vectors(np.concatenate([scan.geometry.vectors for scan in scans]), *form)
    with beside(first._counts):
        counts = module_of(first._counts).concatenate([scan._counts for scan in scans])
    counts = counts if counts.itemsize <= 4 else counts.astype(np.float32)
    blank, mask, background = (
        _joined([getattr(s, name) for s in scans], lengths) for name in ("blank", "mask", "background")
    )
    return ScanData(counts, blank, geometry, mask, background, first.spectrum, first._cuda_index)


def _joined(arrays: list[np.ndarray | None], lengths: list[int]) -> Any:
    if not (present := [array for array in arrays if array is not None]):
        return None
    parts = [np.zeros((1, 1, 1), present[0].dtype) if array is None else array for array in arrays]
    if all(len(part) == 1 and np.array_equal(part, parts[0]) for part in parts):
        return parts[0]
    frame = np.broadcast_shapes(*(part.shape[1:] for part in parts))
    return np.concatenate([np.broadcast_to(part, (n, *frame)) for part, n in zip(parts, lengths, strict=True)])
