"""A packed bag, scanned with Poisson noise."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..model.beam.materials import Material
from ..model.beam.spectrum import Spectrum
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..preparation.scan import Scan
from ..support import checks
from ..support.errors import InputError
from . import beams
from .aperture import averaged
from .flaws import Flaws
from .packing import pack_bag
from .presets import preset_geometry, preset_grid
from .shapes import Shape, interior_mask
from .tracing import line_integrals, on_threads, rasterize

_VIEWS_IN_A_DRAW = 64  # each run of views has its own random stream, so the noise does not depend on the threads
_MOST_PHOTONS = 1e15
_MOST_SAMPLES, _WIDEST_SPOT = 16, 50
_THICKEST_BOWTIE = 200


@dataclass(frozen=True, eq=False)
class BagObject:
    """One uniform part of the bag, with its attenuation in 1/mm. Real matter also has the other two numbers."""

    name: str
    attenuation: float
    _place: tuple[list[Shape], int, Grid] = field(repr=False)
    electron_density: float | None = None
    z_effective: float | None = None

    def mask(self) -> np.ndarray:
        """The voxels that hold this object and nothing else; none, if it is thinner than a voxel."""
        return interior_mask(*self._place)


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedBag:
    """A scan, and the true (z, y, x) volume on `grid`, in 1/mm. For real matter, that is at 70 keV."""

    scan: Scan
    grid: Grid
    truth: np.ndarray
    objects: list[BagObject]
    second_scan: Scan | None = None


@dataclass(frozen=True)
class Exposure:
    """How a scan is taken. `stream` names the random stream of its noise."""

    photons: float
    aperture: int
    focal_spot: float
    bowtie: float
    flaws: Flaws

    def __post_init__(self) -> None:
        if checks.positive("photons", self.photons) > _MOST_PHOTONS:
            raise InputError(f"photons is {self.photons:g}; expected at most {_MOST_PHOTONS:g}")
        if checks.whole("aperture", self.aperture) > _MOST_SAMPLES:
            raise InputError(f"aperture is {self.aperture}; expected 1 to {_MOST_SAMPLES} rays along a pixel's edge")
        if checks.non_negative("focal_spot", self.focal_spot) > _WIDEST_SPOT:
            raise InputError(f"focal_spot is {self.focal_spot:g}; expected at most {_WIDEST_SPOT} millimetres")
        if self.focal_spot and self.aperture == 1:
            raise InputError("focal_spot is given, but one ray a pixel cannot sample it. Give an aperture of 2 or more")
        if checks.non_negative("bowtie", self.bowtie) > _THICKEST_BOWTIE:
            raise InputError(f"bowtie is {self.bowtie:g}; expected at most {_THICKEST_BOWTIE} millimetres of aluminium")

    def scan(
        self,
        shapes: list[Shape],
        matter: list[Material],
        spectrum: Spectrum | None,
        geometry: Geometry,
        stream: tuple[int, ...],
    ) -> Scan:
        blank: Any = np.float64(self.photons)
        if self.bowtie:
            if spectrum is None:
                raise InputError("bowtie is given, which needs a spectrum. Give one, or a tube's voltage (--kvp)")
            spectrum, shares = beams.behind_bowtie(spectrum, self.bowtie, geometry.shape[2])
            blank = blank * shares
        trace = (
            partial(beams.hardened_integrals, shapes, matter, spectrum) if spectrum else partial(line_integrals, shapes)
        )
        counts = averaged(trace, self.flaws.true_geometry(geometry, stream), int(self.aperture), self.focal_spot)

        def count_photons(run: int) -> None:
            part = counts[run * _VIEWS_IN_A_DRAW : (run + 1) * _VIEWS_IN_A_DRAW]
            random = np.random.default_rng([stream[0], 1 + run, *stream[1:]])
            part[:] = random.poisson(self.flaws.with_scatter(blank, part))

        on_threads(count_photons, math.ceil(geometry.views / _VIEWS_IN_A_DRAW))
        return Scan(counts, blank, geometry, spectrum=spectrum)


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
    real_materials: bool = False,
    metal_case: bool = False,
    fine_features: bool = False,
    spectrum: Spectrum | float | None = None,
    second_spectrum: Spectrum | float | None = None,
    bowtie: float = 0.0,
    scatter: float = 0.0,
    misalignment: float = 0.0,
    jitter: float = 0.0,
) -> SimulatedBag:
    """Packs a suitcase and scans it. `seed` sets both the contents and the noise.

    `preset` is "tiny", "demo", "medium" or "paper", and `scanner` is "helical" or "stationary". `photons` is the
    mean count of a ray through air. `metal` scales the number of metal items, and `view_fraction` the number of
    views a turn, or of sources. Each pixel averages the intensity of `aperture` x `aperture` rays across its face,
    which come from a square `focal_spot` that many millimetres wide.

    `real_materials` makes the bag of real matter, with solid steel, and `metal_case` its shell of aluminium. A
    `spectrum`, or a tube's voltage, implies real matter. A `second_spectrum` gives a second scan, from a source a
    quarter turn on. `bowtie` is the millimetres of aluminium at the edges of the fan.

    The scan is not told of these: `scatter`, the share of the photons that interact once and still reach the detector;
    `misalignment`, the columns by which the axis is off; and `jitter`, the RMS columns by which each view is.
    """
    exposure, grid = (
        Exposure(photons, aperture, focal_spot, bowtie, Flaws(scatter, misalignment, jitter)),
        preset_grid(preset),
    )
    geometry = preset_geometry(preset, scanner=scanner, view_fraction=view_fraction)
    first, second = two_spectra(spectrum, second_spectrum, geometry.shape[2])
    shapes, matter = (
        pack_bag(grid, seed=seed, metal=metal, metal_case=metal_case, fine_features=fine_features),
        list[Material](),
    )
    if checks.flag("real_materials", real_materials) or first:
        shapes, matter = beams.of_real_matter(shapes)
    objects = [
        BagObject(shape.name, shape.attenuation, (shapes, index, grid), *_numbers(matter[index : index + 1]))
        for index, shape in enumerate(shapes)
        if shape.attenuation > 0
    ]
    scan = exposure.scan(shapes, matter, first, geometry, (int(seed),))
    other = exposure.scan(shapes, matter, second, quarter_turn_on(geometry), (int(seed), 1)) if second else None
    return SimulatedBag(scan, grid, rasterize(shapes, grid), objects, other)


def two_spectra(spectrum: object, second_spectrum: object, columns: int) -> tuple[Spectrum | None, Spectrum | None]:
    if second_spectrum is not None and spectrum is None:
        raise InputError("second_spectrum is given without a first. Give a spectrum too (--kvp)")
    first = beams.as_spectrum("spectrum", spectrum, columns)
    return first, beams.as_spectrum("second_spectrum", second_spectrum, columns)


def _numbers(matter: list[Material]) -> list[float]:
    return [value for each in matter for value in (each.electron_density, each.z_effective)]


def quarter_turn_on(geometry: Geometry) -> Geometry:
    turned = geometry.vectors.reshape(-1, 3)[:, [1, 0, 2]] * (-1, 1, 1)
    return Geometry.from_vectors(turned.reshape(-1, 12), geometry.detector_shape, geometry.detector_radius)
