"""How far voxels can explain a scan's rays, and so how far each ray is trusted. docs/method.md has the reasons."""

import math
from dataclasses import dataclass

import numpy as np

from ..coverage import resolution
from ..devices.likelihood import PLAIN, Likelihood, Prefilter
from ..devices.rays import Measurements
from ..model.geometry import Geometry, pixel_rays, select_views
from ..model.grid import Grid
from ..support.arrays import beside, module_of
from ..support.sampling import evenly
from .attenuation import DARKEST, Typical, sampled_views, typical_values
from .sample import Sample

_ERROR = 1.7  # of a ray's line integral, in that of one typical voxel: it meets a few edges, and misses a part of each
_LEAST_ERROR = 0.014  # of a typical line integral; finer voxels cure neither uneven gains nor a hardening beam
_EDGE_ERROR = 0.12  # of the step to the next row: a ray that runs along a wall sees less of it than voxels show
_MOST_EDGE_ERROR = 2.2  # times the voxels' error, or nothing would hold such a wall in place
_ROW_BLUR = 2.0  # times the variance that interpolation adds: a wall seen edge on steps far more than a column does
_PARTIAL_VOLUME = 0.5  # of what a pixel's mean hides: a real pixel hides all of it, and a simulated ray none
_DEEPEST, _TEMPERED = 6.0, 2.5  # typical line integrals: past the first, a scan is tempered to the second
_MOST_PHOTONS = 1e9  # through air; a scan with no noise is taken to have these
_SAMPLED_RAYS = 1 << 19


@dataclass(frozen=True)
class RayModel:
    """The likelihood of one job. `prefilter` is None for the paper's."""

    typical: Typical
    photon: float  # in counts: their variance over their mean
    likelihood: Likelihood = PLAIN
    prefilter: Prefilter | None = None
    error: float = 0.0  # of a bright ray's line integral; 0 for the paper's likelihood

    @property
    def unit(self) -> float:
        """Of the objective, in counts. With a model error it is the photon, so that a strength holds at any gain."""
        return self.photon if self.error else 1.0

    @property
    def typical_weight(self) -> float:
        """The likelihood's curvature on a typical ray."""
        counts = self.typical.counts(self.likelihood.temper)
        return self.likelihood.temper * counts / (1 + self.likelihood.variance * counts) / self.unit


def choose_ray_model(
    data: Measurements, geometry: Geometry, grid: Grid, error: float | str, *, interpolates: bool
) -> RayModel:
    """`data` may be a sample. `error` is the model's, or "auto". `interpolates` says that the projector is Joseph's."""
    photon = photon_in(data)
    with beside(data.counts):
        counts, blank = data.read(sampled_views(data.counts.shape, *[_SAMPLED_RAYS] * bool(error)))
        xp = module_of(counts)
        if not blank.any():  # every sampled ray is left out
            blank = np.full(counts.shape, data.blank.max())
            counts = xp.asarray(blank)
        if not error:
            return RayModel(typical_values(counts, blank, geometry, DARKEST), photon)
        brightest = float(blank.max())
        dimmest = float(xp.where(counts > 0, counts, brightest).min())
        typical = typical_values(counts, blank, geometry, max(min(dimmest / brightest, 1) / 2, 1e-36))
        starved = 0.1 * photon < dimmest < 100 * photon or bool(((counts == 0) & xp.asarray(blank > 0)).any())
    # Only a simulation has long line integrals without starved rays, and Beer's law would make all its errors huge.
    temper = _TEMPERED / typical.depth if typical.depth > _DEEPEST and not (starved or data.corrected) else 1.0
    floor = 1e-37 if temper < 1 else photon / 2 / typical.incident

    (height, width), (rows, columns) = resolution(geometry), geometry.detector_shape
    edge = math.sqrt(math.prod(grid.voxel_size[1:]))
    noise = _noise(typical, photon, temper)  # no ray is trusted more, or bright ones would drown out the rest
    if isinstance(error, str):
        error = math.hypot(coarseness(typical, geometry, grid), noise)
    blur, slices, in_z = float(interpolates), grid.voxel_size[0] / height, _interpolation_in_z(geometry, grid)
    prefilter = Prefilter(
        across_rows=_weights(blur * _blur(slices, _ROW_BLUR * in_z), rows),
        across_columns=_weights(blur * _blur(edge / width, 1 / 6), columns),
        floor=floor,
        error_slope=_EDGE_ERROR / error,
        most_error=_MOST_EDGE_ERROR * math.sqrt(max(1 - (noise / error) ** 2, 0)),
        partial_volume=_PARTIAL_VOLUME * blur * 6 * in_z * (temper == 1),  # none where each row has its own slice
    )
    likelihood = Likelihood((temper * error) ** 2 / photon, photon, temper)
    return RayModel(typical, photon, likelihood, prefilter, error)


def photon_in(data: Measurements) -> float:
    """The counts that one photon makes, from their noise. The dose is rounded, so that parts of a scan agree on it."""
    sample, brightest = Sample(data.counts, data.blank, data.masks[0] if data.masks else None), float(data.blank.max())
    dose = brightest / max(sample.gain, brightest / _MOST_PHOTONS)
    return brightest / 10 ** round(math.log10(dose), 1)


def coarseness(typical: Typical, geometry: Geometry, grid: Grid) -> float:
    """How far the best voxels miss a ray's line integral."""
    edge = max(math.sqrt(math.prod(grid.voxel_size[1:])), resolution(geometry)[1])
    return max(_ERROR * typical.attenuation * edge, _LEAST_ERROR * typical.depth)


def _noise(typical: Typical, photon: float, temper: float) -> float:
    """Of a typical ray's line integral."""
    return math.sqrt(photon / max(typical.counts(temper), photon)) / temper


def _blur(voxel: float, interpolation: float) -> float:
    """The variance by which the projection of voxels is blurrier than a pixel's reading, in pixels."""
    return interpolation * voxel**2 + max(voxel**2 - 1, 0) / 12


def _interpolation_in_z(geometry: Geometry, grid: Grid) -> float:
    """The variance, in slices, that interpolating between them adds: 1/6, but 0 where rows keep to their slices."""
    views, rows, columns = geometry.shape
    sample = select_views(geometry, evenly(views, 61))
    pixels, rays = pixel_rays(sample, evenly(rows, 16), (columns - 1) / 2)
    level = np.maximum(np.linalg.norm(rays[..., :2], axis=-1), 1e-30)
    to_middle = np.sum((grid.center[:0:-1] - pixels[..., :2]) * rays[..., :2], axis=-1) / level
    along = np.linspace(-0.4, 0.4, 7) * grid.shape[2] * grid.voxel_size[2]
    z = pixels[..., 2] + (to_middle + along) * rays[..., 2] / level
    fractions = (z - grid.origin[0]) / grid.voxel_size[0] % 1
    return min(float(np.mean(fractions * (1 - fractions))), 1 / 6)


def _weights(variance: float, pixels: int) -> np.ndarray:
    """One side of a bell with that variance: three taps, repeated as often as it takes to keep them smooth."""
    repeats = math.ceil(min(variance, pixels**2) / 0.4)
    if variance < 1e-4 or pixels == 1:
        return np.zeros(0, np.float32)
    side, length = min(variance / repeats, 0.4) / 2, 2 * repeats + 1
    taps = np.fft.irfft((1 - 2 * side * (1 - np.cos(2 * np.pi * np.fft.rfftfreq(length)))) ** repeats, length)
    return taps[1 : 1 + min(repeats, math.ceil(4 * math.sqrt(variance)), pixels - 1)].astype(np.float32)
