"""What one driver solves: some slices, their guard, and the rays that touch them. The whole is a part too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...algorithms.outside import Estimate
from ...coverage import check_sources_outside
from ...devices.rays import Measurements
from ...model.geometry import Geometry
from ...model.grid import Grid
from ...model.scan import ScanData, StandIn
from ...physics.gains import Gains, with_gains
from ...preparation.stored import StoredScan
from ...support import checks
from ...support.errors import InputError
from ..extent import Extent, air_to_trim, find_extent, padded_extent
from ..plan import Plan
from .scans import Deferred, detached, in_memory, stand_in


@dataclass(frozen=True, eq=False)
class Rays:
    """What a part takes of one scan."""

    scan: ScanData
    gains: Gains | None
    initial: tuple[np.ndarray, Grid] | None = None  # the caller's volume, or as much of it as the part needs
    left_out: np.ndarray | None = None  # rays that leave even the padded grid
    views: np.ndarray | None = None  # their numbers in the whole scan, if they were cut from one
    owned: np.ndarray | None = None  # as (view, row, 1): whose objective this part counts, where parts overlap
    outside: Estimate | None = None  # where they also cross more than the part
    narrowed: bool = False  # they are not the same whole rows in each view

    @property
    def data(self) -> Measurements:
        data = with_gains(Measurements.of(self.scan, self.left_out), self.gains)
        return data._replace(covered=self.outside is not None)


@dataclass(frozen=True, eq=False)
class Part:
    """The slices of `extent.wanted` are kept, and those of `extent.grid` are solved."""

    extent: Extent
    rays: tuple[Rays, ...]  # for each of the plan's channels
    owned: slice = field(default_factory=lambda: slice(None))  # the slices of `extent.grid` whose penalty it counts

    @property
    def unread_bytes(self) -> int:
        return sum(rays.scan.bytes for rays in self.rays if isinstance(rays.scan, StandIn))

    def read(self) -> "Part":
        """With the rays that were deferred."""
        return replace(self, rays=tuple(replace(rays, scan=in_memory(rays.scan)) for rays in self.rays))

    def deferred(self) -> "Part":
        """The whole, whose scans on disk are read only by `read`."""
        rays = (
            replace(own, scan=Deferred.of_all(own.scan)) if isinstance(own.scan, StoredScan) else own
            for own in self.rays
        )
        return replace(self, rays=tuple(rays))

    def detached(self) -> "Part":
        """With copies of the rays, which do not keep the whole scan in memory."""
        return replace(self, rays=tuple(replace(rays, scan=detached(rays.scan)) for rays in self.read().rays))

    def sketch(self) -> "Part":
        """It takes as much memory to solve, and holds no rays or volumes."""
        return replace(
            self,
            rays=tuple(
                replace(own, scan=stand_in(own.scan), initial=None, outside=own.outside and Estimate(own.outside.grid))
                for own in self.rays
            ),
        )


def whole_part(
    plan: Plan,
    scans: Sequence[ScanData],
    grid: Grid,
    arguments: Sequence[Mapping[str, Any]],
    recorded: Mapping[str, Any] | None = None,
) -> Part:
    """On `grid`, padded where any scan's object reaches out, and trimmed where all show air; or as `recorded`."""
    recorded, options = recorded or {}, plan.options
    rays = [
        Rays(
            scan, channel.gains, _checked_volume(own["initial"], grid) if channel.options.initial == "volume" else None
        )
        for scan, channel, own in zip(scans, plan.channels, arguments, strict=True)
    ]
    if not all(isinstance(channel.options.projector, str) for channel in plan.channels):
        return Part(Extent(grid), tuple(rays))
    extents, looks = [], [overview_of(own) for own in rays]
    for own, look in zip(rays, looks, strict=True):
        check_sources_outside(own.scan.geometry, grid)
        padded = look and options.pad is not False
        extents.append(
            find_extent(*look, grid, if_unsure=bool(options.pad), far=bool(options.model_error))
            if look and padded
            else Extent(grid)
        )
    padding = np.max([extent.padding for extent in extents], axis=0).tolist()
    if arguments[0].get("pad") is None:
        padding = recorded.get("padding", padding)
    extents = [
        extent
        if extent.settings()["padding"] == padding and not isinstance(own.scan, StoredScan)
        else replace(padded_extent(own.scan.geometry, grid, padding), unsure=extent.unsure)
        for extent, own in zip(extents, rays, strict=True)
    ]
    extent = replace(extents[0], left_out=None)
    if options.skip_air:
        trims = [recorded["trim"]] if "trim" in recorded else []
        trims = trims or [
            air_to_trim(*look, extent, channel.ray_model.photon) if look else [[0, 0]] * 3
            for look, channel in zip(looks, plan.channels, strict=True)
        ]
        extent = replace(extent, trim=tuple(map(tuple, np.min(trims, axis=0).tolist())))
    return Part(extent, tuple(replace(own, left_out=e.left_out) for own, e in zip(rays, extents, strict=True)))


def overview_of(rays: Rays) -> tuple[Measurements, Geometry] | None:
    """What shows where the object lies. A scan that only stands in shows nothing."""
    if isinstance(scan := rays.scan, StoredScan):
        return Measurements.of(scan.overview), scan.overview.geometry
    return None if isinstance(scan, StandIn) else (rays.data, scan.geometry)


def _checked_volume(initial: Any, grid: Grid) -> tuple[np.ndarray, Grid]:
    if (values := checks.finite_array("initial", initial)).shape != grid.shape:
        raise InputError(f"initial has shape {values.shape}; expected one number, or the grid's shape, {grid.shape}")
    # Filtered backprojections, the usual source of a start, dip below zero.
    return np.maximum(values, 0, dtype=np.float32), grid
