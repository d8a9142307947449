"""A row of bags on a belt, scanned piece by piece."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from ..model.geometry import Geometry
from ..model.grid import Grid
from ..preparation.scan import Scan
from ..support import checks
from . import beams
from .bag import Exposure, quarter_turn_on, two_spectra
from .flaws import Flaws
from .packing import pack_bag
from .presets import PRESETS, preset_geometry, preset_grid


def belt_grids(preset: str, bags: int) -> list[Grid]:
    """The place of each bag. A detector's height of empty belt lies between two of these."""
    grid = preset_grid(preset)
    step = grid.shape[0] + round(PRESETS[preset].feed_per_turn / grid.voxel_size[0])
    return [grid.slices(k * step, k * step + grid.shape[0]) for k in range(checks.whole("bags", bags))]


def simulate_belt(
    preset: str = "demo",
    *,
    bags: int = 3,
    seed: int = 0,
    scanner: str = "helical",
    photons: float = 1e5,
    metal: float = 1.0,
    view_fraction: float = 1.0,
    aperture: int = 1,
    focal_spot: float = 0.0,
    real_materials: bool = False,
    metal_case: bool = False,
    fine_features: bool = False,
    spectrum: object = None,
    second_spectrum: object = None,
    bowtie: float = 0.0,
    scatter: float = 0.0,
    misalignment: float = 0.0,
    jitter: float = 0.0,
) -> Iterator[Any]:
    """Scans of half a turn each, made as they are asked for. Bag k is that of `simulate_bag` for `seed + k`.

    With a `second_spectrum`, each is a pair of scans.
    """
    exposure = Exposure(photons, aperture, focal_spot, bowtie, Flaws(scatter, misalignment, jitter))
    grids = belt_grids(preset, bags)
    first, feed = preset_geometry(preset, scanner=scanner, view_fraction=view_fraction), PRESETS[preset].feed_per_turn
    beam, second = two_spectra(spectrum, second_spectrum, first.shape[2])
    real = checks.flag("real_materials", real_materials) or beam is not None
    turn = first.vectors[: round(first.views * feed / (grids[0].shape[0] * grids[0].voxel_size[0]))]
    length = grids[-1].center[0] + grids[0].shape[0] * grids[0].voxel_size[0]

    @lru_cache(2)
    def packed(k: int) -> tuple[list, list]:
        shapes = pack_bag(
            grids[k],
            seed=checks.whole("seed", seed, 0) + k,
            metal=metal,
            metal_case=metal_case,
            fine_features=fine_features,
        )
        return beams.of_real_matter(shapes) if real else (shapes, [])

    def pieces() -> Iterator[Scan | tuple[Scan, Scan]]:
        for number in range(2 * math.ceil(length / feed - 1e-9)):
            vectors = np.array_split(turn, 2)[number % 2].copy()
            vectors[:, [2, 5]] += number // 2 * feed
            nearest = int(np.argmin([abs(grid.center[0] - vectors[:, 2].mean()) for grid in grids]))
            geometry = Geometry.from_vectors(vectors, first.detector_shape, first.detector_radius)
            scan = exposure.scan(*packed(nearest), beam, geometry, (int(seed), 2, number))
            if second:
                yield scan, exposure.scan(*packed(nearest), second, quarter_turn_on(geometry), (int(seed), 3, number))
            else:
                yield scan

    packed(0)  # so that a wrong argument is refused at once
    return pieces()
