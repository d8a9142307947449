"""What one driver solves: some slices, their guard, and the rays that touch them. The whole is a part too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...coverage import check_sources_outside
from ...devices.rays import Measurements
from ...model.grid import Grid
from ...model.scan import ScanData
from ...physics.gains import Gains, with_gains
from ...support import checks
from ...support.errors import InputError
from ..extent import Extent, air_to_trim, find_extent, padded_extent
from ..plan import Plan


@dataclass(frozen=True, eq=False)
class Rays:
    """What a part takes of one scan."""

    scan: ScanData
    gains: Gains | None
    initial: tuple[np.ndarray, Grid] | None = None  # the caller's volume, or as much of it as the part needs
    left_out: np.ndarray | None = None  # rays that leave even the padded grid
    views: np.ndarray | None = None  # their numbers in the whole scan, if they were cut from one
    owned: np.ndarray | None = None  # as (view, row, 1): whose objective this part counts, where parts overlap

    @property
    def data(self) -> Measurements:
        return with_gains(Measurements.of(self.scan, self.left_out), self.gains)


@dataclass(frozen=True, eq=False)
class Part:
    """The slices of `extent.wanted` are kept, and those of `extent.grid` are solved."""

    extent: Extent
    rays: tuple[Rays, ...]  # for each of the plan's channels
    owned: slice = field(default_factory=lambda: slice(None))  # the slices of `extent.grid` whose penalty it counts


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
    extents = []
    for own in rays:
        check_sources_outside(geometry := own.scan.geometry, grid)
        padded = options.pad is not False
        extents.append(find_extent(own.data, geometry, grid, if_unsure=bool(options.pad)) if padded else Extent(grid))
    padding = np.max([extent.padding for extent in extents], axis=0).tolist()
    if arguments[0].get("pad") is None:
        padding = recorded.get("padding", padding)
    extents = [
        extent if extent.settings()["padding"] == padding else padded_extent(own.scan.geometry, grid, padding)
        for extent, own in zip(extents, rays, strict=True)
    ]
    extent = replace(extents[0], left_out=None)
    if options.skip_air:
        trims = [recorded["trim"]] if "trim" in recorded else []
        trims = trims or [
            air_to_trim(own.data, own.scan.geometry, extent, channel.ray_model.photon)
            for own, channel in zip(rays, plan.channels, strict=True)
        ]
        extent = replace(extent, trim=tuple(map(tuple, np.min(trims, axis=0).tolist())))
    return Part(extent, tuple(replace(own, left_out=e.left_out) for own, e in zip(rays, extents, strict=True)))


def _checked_volume(initial: Any, grid: Grid) -> tuple[np.ndarray, Grid]:
    if (values := checks.finite_array("initial", initial)).shape != grid.shape:
        raise InputError(f"initial has shape {values.shape}; expected one number, or the grid's shape, {grid.shape}")
    # Filtered backprojections, the usual source of a start, dip below zero.
    return np.maximum(values, 0, dtype=np.float32), grid
