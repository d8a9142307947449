"""Short runs on a binned copy of a scan, each under a calibration that is on trial."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...coverage import default_grid, resolution, view_heights, views_of_a_voxel
from ...devices.backend import Weighing
from ...devices.rays import Measurements
from ...model.beam.spectrum import Spectrum
from ...model.detector import window
from ...model.geometry import select_views
from ...model.grid import Grid
from ...model.options import Kept
from ...model.scan import ScanData
from ...physics.model_error import photon_in
from ...preparation.calibration import Calibration
from ...support.arrays import on_host, views_at_once
from ...support.errors import warnings_into
from ..driver import Driver
from ..parts import whole_part
from ..plan import make_plan

_FEWEST_ROWS = 4  # that binning leaves, since a tilt shows between them
# Each trial must be the same smooth function of the calibration, so no stopping rule, relief or trimming.
_RUN = {"algorithm": "vr-js", "passes": 7, "edge_above": 0, "skip_air": False, "pad": True}


class Trial(NamedTuple):
    volume: np.ndarray
    predicted: np.ndarray  # each ray's line integral
    residuals: np.ndarray  # the measured one less that
    weights: np.ndarray  # the inverse of their standard deviations; 0 for rays that are left out


class Trials:
    """The copy has about so many `columns`. Without `all_views` it has only as many views as those need."""

    def __init__(self, scan: ScanData, grid: Grid | None, columns: int, device: str, *, all_views: bool) -> None:
        geometry, (height, width) = scan.geometry, resolution(scan.geometry)
        across = max(round(geometry.detector_shape[1] / columns), 1)
        self.bins = max(min(round(across * width / height), geometry.detector_shape[0] // _FEWEST_ROWS), 1), across
        self._count, self._device, self._recorded = geometry.views, device, dict[str, Any]()
        # On a belt, a thin wall that passes through the rows cannot be told from their moving.
        self.in_place = bool(np.ptp(view_heights(geometry)) < height * geometry.detector_shape[0] / 2)
        self._latest: list[tuple[Any, Trial]] = []
        step = 1 if all_views else max(int(views_of_a_voxel(geometry) / (1.5 * columns)), 1)
        # One from each run of views, since a stride may leave out some of a ring's sources for good.
        starts = np.arange(0, geometry.views - step + 1, step)
        self.views = starts + np.random.default_rng(0).integers(step, size=len(starts)) * (starts > 0)
        self.scan = _binned(scan, self.views, self.bins)
        self.grid = default_grid(self.scan.geometry)
        if grid is not None:
            edges = np.maximum(grid.voxel_size, self.grid.voxel_size)
            lengths = np.multiply(grid.shape, grid.voxel_size)
            self.grid = Grid(np.ceil(lengths / edges - 1e-6).astype(int).tolist(), edges.tolist(), grid.center)

    def __call__(self, calibration: Calibration) -> Trial:
        """The first and the last are kept, since a fit begins where the one before began or ended."""
        key = dict(calibration.values), {name: values.tobytes() for name, values in calibration.of_views.items()}
        if key not in [known for known, _ in self._latest]:
            self._latest = [*self._latest[:1], (key, self._run(calibration))]
        return next(trial for known, trial in self._latest if known == key)

    def _run(self, calibration: Calibration) -> Trial:
        scan, arguments = calibration._at(self.scan, self.views, self._count), [_RUN | {"device": self._device}]
        with warnings_into([]):  # the run proper will say it
            plan = make_plan([scan], self.grid, arguments, [self._recorded])
            part = whole_part(plan, [scan], self.grid, [{}], self._recorded)
        self._recorded = self._recorded or plan.options.settings(Kept.IN_CHECKPOINT) | part.extent.settings()
        predicted, variances = np.empty((2, *scan.geometry.shape), np.float32)
        with Driver(plan.with_options(projector="native"), part, self._device).solved() as driver:
            (run,), backend = driver.runs, driver.backend
            for block in run.problem.blocks():
                backend.weigh(block.rays, block.data, run.problem.least_count, Weighing.VARIANCE)
                variances[block.views] = backend.download(block.rays)
            for block in run.predict(driver.xs):
                predicted[block.views] = backend.download(block.rays)
            volume, inside = backend.read_volume(run.optimizer.x), run.problem.rows_inside
        counts, blank = (np.maximum(own, 1e-30) for own in part.rays[0].data.read(np.arange(len(predicted))))
        weights = np.divide(inside, np.sqrt(variances), out=np.zeros_like(variances), where=variances > 0)
        return Trial(volume, predicted, (np.log(blank) - np.log(counts) - predicted) * (weights > 0), weights)


def _binned(scan: ScanData, views: np.ndarray, bins: tuple[int, int]) -> ScanData:
    """Line integrals are averaged, and not counts, or every edge would seem hardened."""
    (rows, columns), data = (
        (n // size for n, size in zip(scan.geometry.detector_shape, bins, strict=True)),
        Measurements.of(scan),
    )
    photon, parts = photon_in(data), []

    def summed(values: np.ndarray) -> np.ndarray:
        whole = values[:, : rows * bins[0], : columns * bins[1]]
        return whole.reshape(len(whole), rows, bins[0], columns, bins[1]).sum(axis=(2, 4))

    for some in np.array_split(views, math.ceil(len(views) / views_at_once(data.counts))):
        counts, blank = data.read(some)
        counts = np.maximum(np.float32(on_host(counts)) - data.background_of(some), np.float32(photon / 2))
        integrals = np.log(np.maximum(blank, photon) / counts)
        whole = np.broadcast_to(summed(blank) * (summed(blank > 0) == math.prod(bins)), (len(some), rows, columns))
        parts.append((whole * np.exp(-summed(integrals) / np.float32(math.prod(bins))), whole))
    counts, blank = (np.concatenate(each, dtype=np.float32) for each in zip(*parts, strict=True))
    middle = (rows * bins[0] - 1) / 2, (columns * bins[1] - 1) / 2
    geometry, spectrum = window(select_views(scan.geometry, views), middle, (rows, columns), bins), scan.spectrum
    if spectrum is not None and spectrum.weights.ndim > 1 and len(spectrum.weights) > 1:
        spectrum = Spectrum(spectrum.energies_kev, spectrum.weights[bins[1] // 2 :: bins[1]][:columns])
    blank = blank if data.blank_varies else blank[:1].copy()
    return ScanData(counts, blank, geometry, None if blank.all() else blank == 0, None, spectrum, None)
