"""A packed bag, scanned with Poisson noise."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..model import checks
from ..model.errors import InputError
from ..model.grid import Grid
from ..model.scan import Scan
from .aperture import averaged_line_integrals
from .packing import pack_bag
from .presets import preset_geometry, preset_grid
from .shapes import Shape, interior_mask
from .tracing import on_threads, rasterize

_VIEWS_IN_A_DRAW = 64  # each run of views has its own random stream, so the noise does not depend on the threads
_MOST_PHOTONS = 1e15
_MOST_SAMPLES, _WIDEST_SPOT = 16, 50


@dataclass(frozen=True, eq=False)
class BagObject:
    """One uniform part of the bag, with its attenuation in 1/mm."""

    name: str
    attenuation: float
    _place: tuple[list[Shape], int, Grid] = field(repr=False)

    def mask(self) -> np.ndarray:
        """The voxels that hold this object and nothing else; none, if it is thinner than a voxel."""
        return interior_mask(*self._place)


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedBag:
    """A scan, and the true (z, y, x) volume on `grid`, in 1/mm."""

    scan: Scan
    grid: Grid
    truth: np.ndarray
    objects: list[BagObject]


def simulate_bag(
    preset: str = "demo",
    *,
    seed: int = 0,
    scanner: str = "helical",
    photons: float = 1e5,
    metal: float = 1.0,
    view_fraction: float = 1.0,
    aperture: int = 1,
    focal_spot: float = 0.0,
) -> SimulatedBag:
    """Packs a suitcase and scans it at one energy. `seed` sets both the contents and the noise.

    `preset` is "tiny", "demo", "medium" or "paper", and `scanner` is "helical" or "stationary". `photons` is the
    mean count of a ray through air. `metal` scales the number of metal items, and `view_fraction` the number of
    views a turn, or of sources. Each pixel averages the intensity of `aperture` x `aperture` rays across its face,
    which come from a square `focal_spot` that many millimetres wide.
    """
    if checks.positive("photons", photons) > _MOST_PHOTONS:
        raise InputError(f"photons is {photons:g}; expected at most {_MOST_PHOTONS:g}")
    aperture, focal_spot = checks.whole("aperture", aperture), checks.non_negative("focal_spot", focal_spot)
    if aperture > _MOST_SAMPLES:
        raise InputError(f"aperture is {aperture}; expected 1 to {_MOST_SAMPLES} rays along a pixel's edge")
    if focal_spot > _WIDEST_SPOT:
        raise InputError(f"focal_spot is {focal_spot:g}; expected at most {_WIDEST_SPOT} millimetres")
    if focal_spot and aperture == 1:
        raise InputError("focal_spot is given, but one ray a pixel cannot sample it. Give an aperture of 2 or more")
    grid = preset_grid(preset)
    geometry = preset_geometry(preset, scanner=scanner, view_fraction=view_fraction)
    shapes = pack_bag(grid, seed=seed, metal=metal)
    counts = averaged_line_integrals(shapes, geometry, aperture, focal_spot)

    def count_photons(run: int) -> None:
        part = counts[run * _VIEWS_IN_A_DRAW : (run + 1) * _VIEWS_IN_A_DRAW]
        part[:] = np.random.default_rng([int(seed), 1 + run]).poisson(photons * np.exp(-part, dtype=np.float64))

    on_threads(count_photons, math.ceil(geometry.views / _VIEWS_IN_A_DRAW))
    objects = [
        BagObject(shape.name, shape.attenuation, (shapes, index, grid))
        for index, shape in enumerate(shapes)
        if shape.attenuation > 0
    ]
    return SimulatedBag(Scan(counts, photons, geometry), grid, rasterize(shapes, grid), objects)
