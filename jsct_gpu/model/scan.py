"""A measured or simulated scan."""

from __future__ import annotations

import os

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .errors import InputError, warn
from .geometry import Geometry

LINE_INTEGRAL_DOSE = 1e5
_HIGHEST_LINE_INTEGRAL = 30
_LOST = 1e-3  # of the counts in a bright frame


class Scan:
    """Photon counts as (view, row, column), the counts with nothing in the beam, and the geometry.

    `blank` (I0) and `mask` broadcast to `counts`. Rays where `mask` is True are left out, and so are those with a
    NaN or infinite count, without a positive blank, or in a frame that is black all over. Negative counts become 0.

    The attributes are read-only NumPy copies: `counts` and `blank` are finite float32, and `blank` and `mask`
    (None if no ray is left out) have three axes, of length 1 where they do not vary.
    """

    def __init__(
        self, counts: ArrayLike, blank: ArrayLike, geometry: Geometry, *, mask: ArrayLike | None = None
    ) -> None:
        given = checks.host_array("counts", counts)
        _check_shape(given.shape, checks.instance("geometry", geometry, Geometry).shape)
        checks.require_host_memory("the scan", 7 * given.size, "Bin it, or read fewer views or rows.")
        with np.errstate(over="ignore"):
            self._take(np.array(given, dtype=np.float32, order="C"), blank, geometry, mask)
        self._cuda_index = checks.cuda_index(counts)
        refuse_line_integrals(self.counts, self.blank)
        self._warn_of_dim_blank()

    def _take(self, counts: np.ndarray, blank: ArrayLike, geometry: Geometry, mask: ArrayLike | None) -> None:
        self.counts, self.geometry = counts, geometry
        self.blank = _broadcastable("blank", blank, geometry.shape).astype(np.float32, order="C")
        chosen = None if mask is None else _broadcastable("mask", mask, geometry.shape).astype(bool, order="C")
        self.mask = self._leave_out_bad_rays(chosen)
        np.maximum(self.counts, 0, out=self.counts)
        for array in (self.counts, self.blank, self.mask):
            if array is not None:
                array.flags.writeable = False

    @classmethod
    def from_line_integrals(
        cls,
        line_integrals: ArrayLike,
        geometry: Geometry,
        *,
        blank: ArrayLike = LINE_INTEGRAL_DOSE,
        mask: ArrayLike | None = None,
    ) -> Scan:
        """A scan from `-log(counts / blank)`. `blank` sets the dose that an explicit penalty is weighed against."""
        integrals = checks.host_array("line_integrals", line_integrals)
        _check_shape(integrals.shape, checks.instance("geometry", geometry, Geometry).shape)
        check_line_integrals(integrals)
        checks.require_host_memory("the scan", 16 * integrals.size, "Bin it, or read fewer views or rows.")
        with np.errstate(over="ignore"):
            counts = _broadcastable("blank", blank, geometry.shape) * np.exp(-integrals.astype(np.float32))
            scan = scan_without_copies(np.ascontiguousarray(counts, np.float32), blank, geometry, mask)
        scan._cuda_index = checks.cuda_index(line_integrals)
        return scan

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes the scan as HDF5, whole or not at all."""
        from ..io import save_scan

        save_scan(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        return f"<Scan of {self.geometry!r}>"

    def _leave_out_bad_rays(self, mask: np.ndarray | None) -> np.ndarray | None:
        bad = ~(np.isfinite(self.blank) & (self.blank > 0))
        if bad.all():
            raise InputError("blank has no finite value above 0; expected the counts with nothing in the beam (I0)")
        self.blank[bad] = 0
        unreadable = ~np.isfinite(self.counts)
        if unreadable.any():
            self.counts[unreadable] = 0
            bad = bad | unreadable
        if (lost := _lost_frames(self.counts)).any():
            bad = bad | lost[:, None, None]
        if not bad.any():
            bad = np.zeros((1, 1, 1), bool)  # so that a small mask stays small
        unexpected, left_out = (bad, bad) if mask is None else (bad & ~mask, bad | mask)
        if left_out.all():
            raise InputError("no ray is left: every count is NaN, infinite or masked")
        if count := np.count_nonzero(unexpected) * (self.counts.size // unexpected.size):
            warn(
                f"{count} of {self.counts.size} rays are left out: a NaN or infinite count, a lost frame, or a pixel "
                "whose blank (flat less dark) is not above 0"
            )
        return left_out if left_out.any() else None

    def _warn_of_dim_blank(self) -> None:
        counts = self.counts[:: len(self.counts) // 16 + 1].mean(dtype=np.float64)
        if counts > 2 * (blank := float(self.blank.max())) and counts > 10:
            warn(f"counts average {counts:.4g}, far above the blank of {blank:.4g}; expected I0, the count through air")


def scan_without_copies(counts: np.ndarray, blank: ArrayLike, geometry: Geometry, mask: ArrayLike | None) -> Scan:
    """The scan keeps `counts`, a C-ordered float32 array of the geometry's shape."""
    scan = Scan.__new__(Scan)
    scan._take(counts, blank, geometry, mask)
    scan._cuda_index = None
    return scan


def check_line_integrals(values: np.ndarray) -> None:
    sample = values[:: len(values) // 64 + 1]
    usable = sample[np.isfinite(sample)]
    if usable.size and (typical := np.median(usable)) > 50:
        raise InputError(
            f"the line integrals have a median of {typical:g}; expected values of about 0 to 10. "
            "If these are counts, give them as counts"
        )


def refuse_line_integrals(counts: np.ndarray, blank: np.ndarray | None, pixels: int = 1) -> None:
    """Line integrals are small fractions that fall to about 0 at the ends of the rows, where counts are highest.

    Each count, and its blank if that is known, is the sum of so many `pixels`.
    """
    views = counts[:: len(counts) // 64 + 1]
    highest = float(np.max(views, where=np.isfinite(views), initial=0)) / pixels
    if not 0 < highest < _HIGHEST_LINE_INTEGRAL:
        return
    views = np.where(np.isfinite(views), views, 0)
    values = views / pixels
    air = np.nan if blank is None else float(np.max(blank, where=np.isfinite(blank), initial=0)) / pixels
    dark_edges = 20 * np.median(np.abs(values[..., [0, -1]])) < np.quantile(values, 0.99)
    # Transmissions behind a collimator have dark edges too, but their air is as bright as the blank.
    has_air = np.mean(np.abs(values - air) < 0.03 * air) > 0.1 and highest < 1.5 * air
    if np.any(views % 1) and (air > 100 * highest or (dark_edges and not has_air)):
        against = "" if blank is None else f" against a blank of {air:g}"
        raise InputError(
            f"counts reach only {highest:.3g}{against}, and are not whole numbers: they look like line integrals or "
            "transmissions. Use --line-integrals (Scan.from_line_integrals) for line integrals, or a blank of 1 for "
            "transmissions"
        )


def _lost_frames(counts: np.ndarray) -> np.ndarray:
    """A count of 0 is data, but not on every pixel of a frame while others are bright."""
    totals = counts.sum(axis=(1, 2), dtype=np.float64)
    bright = np.quantile(totals, 0.9)
    return (totals <= _LOST * bright) & (bright > 100) & (counts[0].size >= 16)


def _check_shape(found: tuple[int, ...], expected: tuple[int, int, int]) -> None:
    if found == expected:
        return
    message = f"counts has shape {found}; the geometry expects {expected}, as (view, row, column)"
    if sorted(found) == sorted(expected):
        message += ". Transpose the axes into that order"
    elif found[1:] == expected[1:]:
        message += f": there are {found[0]} frames and {expected[0]} angles"
    raise InputError(message)


def _broadcastable(name: str, value: ArrayLike, shape: tuple[int, int, int]) -> np.ndarray:
    array = checks.host_array(name, value)
    padded = (1,) * (3 - array.ndim) + array.shape
    if len(padded) != 3 or any(n not in (1, full) for n, full in zip(padded, shape, strict=True)):
        raise InputError(f"{name} has shape {array.shape}, which does not broadcast to the counts' {shape}")
    array = array.reshape(padded)
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
