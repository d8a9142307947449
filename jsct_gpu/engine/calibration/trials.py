"""Short runs on binned copies of scans, under calibrations that are on trial."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...coverage import default_grid, resolution
from ...devices.backend import Weighing
from ...model.calibration import CalibrationData
from ...model.geometry import Geometry
from ...model.grid import Grid
from ...model.options import Kept
from ...physics.hardening import effective_energy
from ...support.errors import warnings_into
from ..driver import Driver
from ..energies import DEPTH
from ..parts import Rays, whole_part
from ..plan import make_plan
from ..run import Run
from .copies import Copy

# Each trial must be the same smooth function of the calibration, so no stopping rule, relief or trimming.
_RUN = {"algorithm": "vr-js", "edge_above": 0, "skip_air": False, "pad": True}
_PASSES, _PASSES_TOGETHER = 7, 11  # one cycle after the approach; and two, for the energies to share their hardening


class Trial(NamedTuple):
    """Of one scan."""

    volume: np.ndarray
    grid: Grid
    energy_kev: float | None  # of the volume
    geometry: Geometry
    predicted: np.ndarray  # each ray's line integral
    residuals: np.ndarray  # the measured one less that
    left: np.ndarray  # the same after the prefilter, and so without what voxels could never show
    weights: np.ndarray  # the inverse of their standard deviations; 0 for rays that are left out


class Trials:
    """Several copies are of one object at several energies, and are decomposed. `options` go to each run."""

    def __init__(self, copies: Sequence[Copy], grid: Grid | None, options: Mapping[str, Any]) -> None:
        self.copies, self._grid = copies, default_grid(copies[0].scan.geometry)
        self._options: dict[str, Any] = _RUN | {"passes": _PASSES_TOGETHER if copies[1:] else _PASSES, **options}
        self._recorded: list[dict[str, Any]] = []
        self._latest: list[tuple[Any, list[Trial]]] = []
        if grid is not None:
            edges = np.maximum(grid.voxel_size, self._grid.voxel_size)
            lengths = np.multiply(grid.shape, grid.voxel_size)
            self._grid = Grid(np.ceil(lengths / edges - 1e-6).astype(int).tolist(), edges.tolist(), grid.center)

    def __call__(self, calibrations: Sequence[CalibrationData]) -> list[Trial]:
        """The first and the last are kept, since a fit begins where the one before began or ended."""
        if (key := [own.as_settings() | {"errors": None} for own in calibrations]) not in [k for k, _ in self._latest]:
            self._latest = [*self._latest[:1], (key, self._run(calibrations))]
        return next(trials for known, trials in self._latest if known == key)

    def _run(self, calibrations: Sequence[CalibrationData]) -> list[Trial]:
        scans = [copy.under(own) for copy, own in zip(self.copies, calibrations, strict=True)]
        grid, arguments = self._following(calibrations[0]), [self._options] * len(scans)
        if scans[0].spectrum is not None and not scans[1:]:  # far from the beam's, hardening would swing for longer
            arguments = [self._options | {"energy_kev": effective_energy(scans[0].spectrum, DEPTH)}]
        with warnings_into([]):  # the run proper will say it
            plan = make_plan(scans, grid, arguments, self._recorded)
            part = whole_part(plan, scans, grid, [{}] * len(scans), self._recorded[0] if self._recorded else None)
        self._recorded = self._recorded or [
            own.options.settings(Kept.IN_CHECKPOINT) | part.extent.settings() for own in plan.channels
        ]
        (driver := Driver(plan.with_options(projector="native"), part, self._options["device"])).require_room()
        with driver.solved():
            return [_trial(run, driver.xs, rays) for run, rays in zip(driver.runs, part.rays, strict=True)]

    def _following(self, calibration: CalibrationData) -> Grid:
        """The feed and the detector's height move the object. If it crossed the slices, thin walls would decide."""
        geometry, (tall, _) = self.copies[0].scan.geometry, self.copies[0].bins
        stretch = np.array([1 + calibration.values.get("feed", 0.0) / 100, 1, 1])
        lowered = calibration.values.get("height", 0.0) / tall * resolution(geometry)[0]
        center = (
            stretch * self._grid.center
            - lowered * (geometry.vectors[0, 9:] / np.linalg.norm(geometry.vectors[0, 9:]))[::-1]
        )
        return Grid(self._grid.shape, (stretch * self._grid.voxel_size).tolist(), center.tolist())


def _trial(run: Run, xs: Sequence[Any], rays: Rays) -> Trial:
    geometry, backend = rays.scan.geometry, run.backend
    predicted, fitted, variances = np.empty((3, *geometry.shape), np.float32)
    for block in run.problem.blocks():
        backend.weigh(block.rays, block.data, run.problem.least_count, Weighing.VARIANCE)
        variances[block.views] = backend.download(block.rays)
    for block in run.predict(xs):
        predicted[block.views], fitted[block.views] = map(backend.download, (block.rays, block.data.counts))
    counts, blank = (np.maximum(own, 1e-30) for own in rays.data.read(np.arange(geometry.views)))
    weights = np.divide(run.problem.rows_inside, np.sqrt(variances), out=np.zeros_like(variances), where=variances > 0)
    model = run.problem.ray_model
    residuals = (np.log(blank) - np.log(counts) - predicted) * (weights > 0)
    left = (np.log(blank / np.maximum(fitted, model.photon / 2)) / model.likelihood.temper - predicted) * (weights > 0)
    volume = backend.read_volume(run.optimizer.x)
    return Trial(volume, backend.grid, run.options.energy_kev, geometry, predicted, residuals, left, weights)
