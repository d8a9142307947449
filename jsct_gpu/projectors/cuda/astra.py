"""ASTRA's CUDA projectors, on device arrays.

Its backprojector visits every voxel for every view, so each call gets a run of views and the z-slab that they reach.
It steps all rays of a view along one axis, which skips voxels at the sides of a wide fan, so a curved detector goes
to it as narrow sectors, each a view of its own.
"""

import math
import threading
import weakref
from typing import Any, NamedTuple

import cupy
import numpy as np

from ...devices.backend import Array, Backend, RayBlock, TableUse
from ...devices.cuda.kernels import kernel, launch_over
from ...devices.cuda.rays import ray_data
from ...model.geometry import Geometry, inward_normals, pixel_rays, triples
from ...model.grid import Grid
from ..base import Projector, System
from ..view_table import view_table

_LONGEST_TEXTURE = 16384  # along any axis; past it ASTRA can abort the process
_SLAB_GROWTH = 1.5  # over the thickest slab of one view
_LEAST_RUNS = 24  # in a pass; keeps the copies of a run's rays small beside the scan, however few the subsets
_WIDEST_SECTOR = math.radians(12)
_lock = threading.RLock()  # ASTRA's table of objects and its choice of GPU are global


def astra_limit(geometry: Geometry, grid: Grid) -> str | None:
    """Why ASTRA cannot take this job; None if it can."""
    table = view_table(geometry, grid)
    thickest = int(np.max(table.stop_slice - table.first_slice))
    if (longest := max(thickest, *grid.shape[1:], *geometry.detector_shape)) > _LONGEST_TEXTURE:
        return f"ASTRA's textures hold {_LONGEST_TEXTURE} values along an axis, and this job has {longest}"
    return None


class _Sectors(NamedTuple):
    vectors: np.ndarray  # (view, sector, 12)
    width: int  # in columns

    @property
    def each_view(self) -> int:
        return self.vectors.shape[1]


def _cut(geometry: Geometry) -> _Sectors:
    """A flat detector stays whole, since ASTRA's backprojector for those costs as much for a sector as for a view."""
    (rows, columns), (source, _, column, row) = geometry.detector_shape, triples(geometry)
    if geometry.detector_radius is None:
        return _Sectors(geometry.vectors[:, None], columns)
    step = np.linalg.norm(column, axis=1)[:, None, None]
    width = -(-columns // math.ceil(columns * step.max() / geometry.detector_radius / _WIDEST_SECTOR))
    middles = np.arange(0, columns, width) + (width - 1) / 2
    turns = (middles - (columns - 1) / 2)[:, None] * step / geometry.detector_radius
    tangents = np.cos(turns) * column[:, None] + np.sin(turns) * step * inward_normals(geometry)[:, None]
    centers = pixel_rays(geometry, (rows - 1) / 2, middles)[0][:, 0]
    return _Sectors(
        np.concatenate(np.broadcast_arrays(source[:, None], centers, tangents, row[:, None]), axis=2), width
    )


class _Run(NamedTuple):
    places: np.ndarray  # of its sectors, among those of their block
    first: int
    stop: int


class _Scratch(NamedTuple):
    rays: Array
    slab: Array


class AstraSystem(System):
    name = "astra"

    def __init__(self, geometry: Geometry, backend: Backend) -> None:
        super().__init__(geometry, backend)
        self.matched = geometry.detector_radius is not None
        self._table = view_table(geometry, self.grid)
        self.sectors = _cut(geometry)
        source, center = self.sectors.vectors[..., :3], self.sectors.vectors[..., 3:6]
        beam = source if geometry.beam == "parallel" else center - source
        self._axes = np.argmax(np.abs(beam / self.grid.voxel_size[::-1]), axis=2)

    def projectors(self, blocks: list[np.ndarray]) -> list[Projector]:
        runs = [self.runs(views) for views in blocks]
        scratch = _Scratch(*(cupy.empty(size, np.float32) for size in self._largest(runs)))
        order = np.concatenate([run.places for block in runs for run in block])
        places = cupy.empty(len(order), np.int32)
        self.backend.upload(order, places)
        parts = cupy.split(places, np.cumsum([len(views) * self.sectors.each_view for views in blocks])[:-1].tolist())
        return [_AstraProjector(self, *own, scratch) for own in zip(blocks, runs, parts, strict=True)]

    def working_bytes(self, blocks: list[np.ndarray]) -> int:
        rays, slab = self._largest([self.runs(views) for views in blocks])
        hidden = max(rays, slab)  # each call copies its input into a texture
        return 4 * (rays + slab + hidden + self.sectors.each_view * sum(map(len, blocks)))

    def _largest(self, runs: list[list[_Run]]) -> tuple[int, int]:
        sectors, slices = np.max([(len(run.places), run.stop - run.first) for block in runs for run in block], axis=0)
        pixels = self.geometry.detector_shape[0] * self.sectors.width
        return int(sectors) * pixels, int(slices) * math.prod(self.grid.shape[1:])

    def runs(self, views: np.ndarray) -> list[_Run]:
        # A view that misses the grid gets the nearest slice, where ASTRA finds its zeros.
        first = np.minimum(self._table.first_slice[views], self.grid.shape[0] - 1)
        stop = np.maximum(self._table.stop_slice[views], first + 1)
        thickest = min(math.ceil(_SLAB_GROWTH * np.max(stop - first)), _LONGEST_TEXTURE)
        each_view = self.sectors.each_view
        most = min(-(-self.geometry.views // _LEAST_RUNS), _LONGEST_TEXTURE // each_view)
        waiting, runs = np.lexsort((stop, first)), []
        while len(waiting):
            low, highs = first[waiting[0]], np.maximum.accumulate(stop[waiting[:most]])
            count = max(int(np.searchsorted(highs, low + thickest, side="right")), 1)
            # Each change of the dominant axis between successive views costs ASTRA a new series of launches.
            places = (waiting[:count, None] * each_view + np.arange(each_view)).ravel()
            places = places[np.argsort(self._axes[views[waiting[:count]]].ravel(), kind="stable")]
            runs.append(_Run(places, int(low), int(highs[count - 1])))
            waiting = waiting[count:]
        return runs


class _AstraProjector(Projector):
    def __init__(
        self, system: AstraSystem, views: np.ndarray, runs: list[_Run], places: Array, scratch: _Scratch
    ) -> None:
        self.backend, self._runs, self._scratch = system.backend, runs, scratch
        self._layout = system.sectors.each_view, system.sectors.width, *system.geometry.detector_shape
        self._places = cupy.split(places, np.cumsum([len(run.places) for run in runs])[:-1].tolist())
        self._ids: list[int] = []
        weakref.finalize(self, _delete, self._ids)
        vectors = system.sectors.vectors[views].reshape(-1, 12)
        self._ids.extend(_create(system, vectors[run.places], run) for run in runs)

    def forward(self, volume: Array, rays: Array) -> None:
        self._forward(volume, rays, ray_data())

    def residuals(self, volume: Array, block: RayBlock, use: TableUse, rays: Array) -> None:
        self._forward(volume, rays, ray_data(block, use))

    def back(self, rays: Array, volume: Array) -> None:
        for run, places, identity in zip(self._runs, self._places, self._ids, strict=True):
            theirs, target = self._their_rays(run), self.backend.shaped(volume)[run.first : run.stop]
            launch_over(theirs.size, kernel("astra_rays", "to_astra"), rays, theirs, places, self._sectors(run))
            slab = self._scratch.slab[: target.size].reshape(target.shape)
            _call("direct_BP", identity, theirs, slab)
            target += slab

    def _forward(self, volume: Array, rays: Array, data: np.ndarray) -> None:
        for run, places, identity in zip(self._runs, self._places, self._ids, strict=True):
            theirs = self._their_rays(run)
            _call("direct_FP", identity, self.backend.shaped(volume)[run.first : run.stop], theirs)
            launch_over(theirs.size, kernel("astra_rays", "from_astra"), theirs, rays, places, self._sectors(run), data)

    def _their_rays(self, run: _Run) -> Array:
        _, width, rows, _ = self._layout
        shape = rows, len(run.places), width
        return self._scratch.rays[: math.prod(shape)].reshape(shape)

    def _sectors(self, run: _Run) -> np.ndarray:
        """The Sectors of kernels/astra_rays.cu, to be passed by value."""
        return np.array([([len(run.places), *self._layout],)], [("sizes", np.int32, 5)])


def _create(system: AstraSystem, vectors: np.ndarray, run: _Run) -> int:
    import astra

    geometry, grid = system.geometry, system.grid
    (_, ny, nx), corner = grid.shape, np.subtract(grid.origin, np.divide(grid.voxel_size, 2))
    z, y, x = corner[:, None] + np.array(grid.voxel_size)[:, None] * [[run.first, run.stop], [0, ny], [0, nx]]
    kind = "parallel3d_vec" if geometry.beam == "parallel" else "cone_vec"
    config: dict[str, Any] = {"type": "cuda3d"}
    if geometry.detector_radius is not None:
        vectors, kind = np.column_stack([vectors, np.full(len(vectors), geometry.detector_radius)]), "cyl_cone_vec"
        config["ProjectionKernel"] = "matched_bp"  # ignored unless it is a top-level key
    config["ProjectionGeometry"] = astra.create_proj_geom(
        kind, geometry.detector_shape[0], system.sectors.width, vectors
    )
    config["VolumeGeometry"] = astra.create_vol_geom(ny, nx, run.stop - run.first, *x, *y, *z)
    with _lock:
        return int(astra.projector3d.create(config))


def _call(name: str, identity: int, values: Array, out: Array) -> None:
    import astra

    stream = cupy.cuda.get_current_stream()
    if stream.ptr:
        stream.synchronize()  # ASTRA's own streams wait only for the default one
    with _lock:
        astra.set_gpu_index(values.device.id)
        getattr(astra.projector3d, name)(identity, values, out=out)


def _delete(identities: list[int]) -> None:
    import astra

    with _lock:
        astra.projector3d.delete(identities)
