"""The simulated scanners, and the grids that go with them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.geometry import Geometry
from ..model.grid import Grid
from ..support import checks


@dataclass(frozen=True)
class _Preset:
    grid: Grid
    detector_shape: tuple[int, int]
    pixel_size: tuple[float, float]
    views_per_turn: int
    feed_per_turn: float  # the detector's height at the axis: a pitch of 1


PRESETS = {
    "tiny": _Preset(Grid((20, 36, 60), 16.0), (4, 90), (26.2, 25.3), 128, 64.0),
    "demo": _Preset(Grid((160, 100, 160), 3.2), (8, 200), (5.25, 5.1), 256, 25.6),
    "medium": _Preset(Grid((64, 120, 200), 5.0), (8, 300), (8.2, 7.6), 512, 40.0),
    "paper": _Preset(Grid((320, 240, 400), 2.5), (16, 600), (4.1, 3.8), 512, 40.0),
}
SCANNERS = ("helical", "stationary")


def preset_grid(preset: str) -> Grid:
    return PRESETS[checks.one_of("preset", preset, PRESETS)].grid


def preset_geometry(preset: str, *, scanner: str = "helical", view_fraction: float = 1.0) -> Geometry:
    """A scanner with a curved detector whose source travels the length of the preset's grid.

    The stationary scanner has half as many sources as the helical one has views a turn, fired twice as often.
    `view_fraction` scales the views a turn, or the sources.
    """
    grid, chosen = preset_grid(preset), PRESETS[preset]
    per_turn = chosen.views_per_turn * checks.positive("view_fraction", view_fraction)
    turns = round(grid.shape[0] * grid.voxel_size[0] / chosen.feed_per_turn)
    common: dict[str, Any] = {
        "source_to_axis": 1100.0,
        "source_to_detector": 1800.0,
        "detector_shape": chosen.detector_shape,
        "pixel_size": chosen.pixel_size,
        "curved": True,
    }
    if checks.one_of("scanner", scanner, SCANNERS) == "helical":
        views = max(round(per_turn), 1)
        return Geometry.helical(views=turns * views, views_per_turn=views, feed_per_turn=chosen.feed_per_turn, **common)
    sources = max(round(per_turn / 2), 1)
    return Geometry.stationary(
        views=2 * turns * sources,
        source_angles_deg=_firing_angles_deg(sources),
        feed_per_cycle=chosen.feed_per_turn / 2,
        **common,
    )


def _firing_angles_deg(sources: int) -> np.ndarray:
    """Steps around the ring by about the golden angle, so that any short run of views sees all sides."""
    checks.require_host_memory(f"a ring of {sources} sources", 400 * sources, "Check view_fraction.")
    stride = round(0.382 * sources)
    while math.gcd(stride, sources) != 1:
        stride += 1
    return np.arange(sources) * stride % sources * (360 / sources)
