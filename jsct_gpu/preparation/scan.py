"""`Scan`: from the arrays of a measured or simulated scan to checked data."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..model.beam.spectrum import Spectrum, fitting
from ..model.geometry import Geometry
from ..model.scan import ScanData
from ..support import checks
from ..support.arrays import beside
from ..support.errors import InputError
from .screening.forms import check_line_integrals
from .screening.screen import Rays, screen
from .screening.sweeps import counts_from

LINE_INTEGRAL_DOSE = 1e5
_TO_FIT = "Bin it, or read fewer views or rows."


class Scan(ScanData):
    """Photon counts as (view, row, column), the counts with nothing in the beam, and the geometry.

    `blank` (I0) and `mask` broadcast to `counts`; a blank of "air" is measured in the air beside the object. Rays
    where `mask` is True are left out, and so are those with a NaN or infinite count or without a positive blank.
    Unless `find_bad_rays` is False, so are direct hits, dead and stuck pixels, and lost or blocked views. Negative
    counts become 0.

    With a `spectrum`, a reconstruction models how the beam hardens. `background` broadcasts to `counts`, and is the
    mean of the counts that did not come along the ray, such as scatter. The blank does not include it.

    The attributes are read-only NumPy copies: `counts` and `blank` are finite float32, and `blank`, `background` and
    `mask` (None if no ray is left out) have three axes, of length 1 where they do not vary.
    """

    def __init__(
        self,
        counts: ArrayLike,
        blank: ArrayLike,
        geometry: Geometry,
        *,
        mask: ArrayLike | None = None,
        find_bad_rays: bool = True,
        spectrum: Spectrum | None = None,
        background: ArrayLike | None = None,
    ) -> None:
        given = checks.real_array("counts", counts)
        _check_shape(given.shape, checks.instance("geometry", geometry, Geometry).shape)
        with np.errstate(over="ignore"):
            rays = _rays(_own_copy(given), 1 if _is_air(blank) else blank, mask)
        if _is_air(blank):
            rays.origin = ""
        rays.spectrum = fitting(spectrum, geometry.shape[2])
        rays.background = None if background is None else checked_background(background, geometry.shape)
        self._take(_screened(rays, geometry, find_bad_rays, _is_air(blank)), geometry, checks.cuda_index(counts))

    def _take(self, rays: Rays, geometry: Geometry, cuda_index: int | None) -> None:
        super().__init__(rays.counts, rays.blank, geometry, rays.mask, rays.background, rays.spectrum, cuda_index)

    @classmethod
    def from_line_integrals(
        cls,
        line_integrals: ArrayLike,
        geometry: Geometry,
        *,
        blank: ArrayLike = LINE_INTEGRAL_DOSE,
        mask: ArrayLike | None = None,
        find_bad_rays: bool = True,
        spectrum: Spectrum | None = None,
    ) -> Scan:
        """A scan from `-log(counts / blank)`. `blank` sets the dose that an explicit penalty is weighed against.

        With a blank of "air", whatever the air beside the object reads is taken as 0.
        """
        integrals = checks.host_array("line_integrals", line_integrals)
        _check_shape(integrals.shape, checks.instance("geometry", geometry, Geometry).shape)
        checks.require_host_memory("the scan", 7 * integrals.size, _TO_FIT)
        dose = _broadcastable("blank", LINE_INTEGRAL_DOSE if _is_air(blank) else blank, geometry.shape)
        with np.errstate(all="ignore"):
            check_line_integrals(integrals, dose, any_air=_is_air(blank))
            rays = _rays(counts_from(integrals, dose), dose, mask)
        rays.form, rays.spectrum = "line integrals", fitting(spectrum, geometry.shape[2])
        rays = _screened(rays, geometry, find_bad_rays, _is_air(blank))
        return scan_without_copies(rays, geometry, checks.cuda_index(line_integrals))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes the scan as HDF5, whole or not at all."""
        from ..writers.scan_hdf5 import save_scan

        save_scan(self, path, overwrite=overwrite)

    def show(self, *, browser: bool = True) -> Any:
        """Opens the viewer on its line integrals, with views for slices. A scan on disk shows its overview."""
        from ..viewer import show_scan

        return show_scan(self._shown, browser=browser)

    @property
    def _shown(self) -> Scan:
        return self

    def _repr_png_(self) -> bytes:
        from ..writers.picture import png_of
        from ..writers.scan_picture import figure_of_scan

        return png_of(figure_of_scan(self._shown))


def scan_without_copies(rays: Rays, geometry: Geometry, cuda_index: int | None = None) -> Scan:
    """The scan keeps the arrays of `rays`, which have been screened and are in C order."""
    scan = Scan.__new__(Scan)
    scan._take(rays, geometry, cuda_index)
    return scan


def checked_background(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray | None:
    """None if it is 0 all over."""
    background = checks.finite_array("background", _broadcastable("background", values, shape))
    if background.min() < 0:
        raise InputError(f"background goes down to {background.min():g}; expected mean counts of 0 or more")
    return background.astype(np.float32, order="C") if background.any() else None


def _own_copy(counts: Any) -> Any:
    """On the same device. Small integers stay as they are, since fewer bytes reach a GPU sooner."""
    small = counts.dtype.kind in "iu" and counts.itemsize <= 4
    if checks.cuda_index(counts) is None:
        checks.require_host_memory("the scan", 7 * counts.size, _TO_FIT)
    with beside(counts):
        return counts.astype(counts.dtype.newbyteorder("=") if small else np.float32, order="C")


def _is_air(blank: object) -> bool:
    return isinstance(blank, str) and blank == "air"


def _rays(counts: np.ndarray, blank: ArrayLike, mask: ArrayLike | None) -> Rays:
    chosen = None if mask is None else _broadcastable("mask", mask, counts.shape).astype(bool, order="C")
    return Rays(counts, _broadcastable("blank", blank, counts.shape).astype(np.float32, order="C"), chosen)


def _screened(rays: Rays, geometry: Geometry, find_bad_rays: bool, match_air: bool) -> Rays:
    find = checks.flag("find_bad_rays", find_bad_rays)
    screen(rays, geometry, bad_rays="leave out" if find else "keep", air="match" if match_air else "check")
    return rays


def _check_shape(found: tuple[int, ...], expected: tuple[int, int, int]) -> None:
    if found == expected:
        return
    message = f"counts has shape {found}; the geometry expects {expected}, as (view, row, column)"
    if sorted(found) == sorted(expected):
        message += ". Transpose the axes into that order"
    elif found[1:] == expected[1:]:
        message += f": there are {found[0]} frames and {expected[0]} angles"
    raise InputError(message)


def _broadcastable(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = checks.host_array(name, value)
    padded = (1,) * (3 - array.ndim) + array.shape
    if len(padded) != 3 or any(n not in (1, full) for n, full in zip(padded, shape, strict=True)):
        raise InputError(f"{name} has shape {array.shape}, which does not broadcast to the counts' {shape}")
    array = array.reshape(padded)
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
