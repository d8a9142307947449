"""ASTRA's CUDA projectors, on device arrays.

Each call copies its input, so it gets a run of views and only the z-slab that they reach, turned into (z, y, x).
ASTRA steps all rays of a view along one axis, which skips voxels at the sides of a wide fan, so a curved detector
goes to it as narrow sectors, each a view of its own.
"""

import math
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cupy
import numpy as np

from ...devices.backend import Array, Backend, RayBlock, TableUse
from ...devices.cuda.kernels import kernel, launch_over
from ...devices.cuda.rays import ray_data
from ...devices.cuda.slabs import read_slab, write_slab
from ...model.geometry import Geometry, inward_normals, pixel_rays, triples
from ...model.grid import Grid
from ...support.checks import size_text
from ...support.errors import DeviceError, MemoryLimitError
from ..base import Projector, System
from ..view_table import view_table

_LONGEST_TEXTURE = 16384  # along any axis; past it ASTRA can abort the process
# Of a run's slab over one view's. Each call costs allocations, waits and a launch for every 4 slices, so few are best.
# But for a flat detector the backprojector visits every voxel of the slab for every view.
_SLAB_GROWTH_CURVED, _SLAB_GROWTH_FLAT = 4.0, 1.5
_CURVED_SLAB = 1 << 25  # voxels that a slab may have in any case, so that a subset of a whole bag is one call
_MOST_VALUES = 2**31 - 1  # in an array, since some of ASTRA's indices have 32 bits
_LEAST_RUNS = 24  # in a pass; keeps the copies of a run's rays small beside the scan, however few the subsets
_WIDEST_SECTOR = math.radians(12)
# ASTRA holds Python's lock while it uses its tables of objects, and lets go for a projection. That fills the constant
# memory of its GPU, and so needs that to itself.
_locks: defaultdict[int, threading.RLock] = defaultdict(threading.RLock)
_CURRENT_GPU = -1  # ASTRA's choice of GPU is global, but this one means each thread's own


def astra_limit(geometry: Geometry, grid: Grid) -> str | None:
    """Why ASTRA cannot take this job; None if it can."""
    table = view_table(geometry, grid)
    thickest = int(np.max(table.stop_slice - table.first_slice))
    if (longest := max(thickest, *grid.shape[1:], *geometry.detector_shape)) > _LONGEST_TEXTURE:
        return f"ASTRA's textures hold {_LONGEST_TEXTURE} values along an axis, and this job has {longest}"
    if (most := max(thickest * math.prod(grid.shape[1:]), math.prod(geometry.detector_shape))) > _MOST_VALUES:
        return f"ASTRA indexes {_MOST_VALUES} values, and one view of this job takes {most}"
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
        plane, each_view, one = math.prod(self.grid.shape[1:]), self.sectors.each_view, np.max(stop - first)
        wanted = max(_SLAB_GROWTH_CURVED * one, _CURVED_SLAB / plane) if self.matched else _SLAB_GROWTH_FLAT * one
        thickest = min(math.ceil(wanted), _LONGEST_TEXTURE, _MOST_VALUES // plane)
        rays = each_view * self.sectors.width * self.geometry.detector_shape[0]
        most = min(-(-self.geometry.views // _LEAST_RUNS), _LONGEST_TEXTURE // each_view, max(_MOST_VALUES // rays, 1))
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


class _Call:
    """ASTRA's objects for one run: its projector, and its links to the scratch arrays."""

    def __init__(self, system: AstraSystem, vectors: np.ndarray, run: _Run, places: Array, scratch: _Scratch) -> None:
        import astra

        (rows, columns), width = system.geometry.detector_shape, system.sectors.width
        self.first, self.places = run.first, places
        self.rays = _shaped(scratch.rays, (rows, len(run.places), width))
        self.slab = _shaped(scratch.slab, (run.stop - run.first, *system.grid.shape[1:]))
        # The Sectors of kernels/projectors/astra_rays.cu, to be passed by value.
        sizes = len(run.places), system.sectors.each_view, width, rows, columns
        self.sectors = np.array([(sizes,)], [("sizes", np.int32, 5)])
        config = _config(system, vectors[run.places], run)
        self._projector: list[int] = []
        self._links: list[int] = []
        weakref.finalize(self, _delete, self._projector, self._links)
        with _checked(self.slab.device, 0):
            self._projector.append(astra.projector3d.create(config))
            self._links.append(astra.data3d.link("-vol", config["VolumeGeometry"], self.slab))
            self._links.append(astra.data3d.link("-sino", config["ProjectionGeometry"], self.rays))

    def project(self, *, forward: bool) -> None:
        """By ASTRA's composite calls. When its direct ones fail, they leave their output as it was, and say nothing."""
        from astra.experimental import do_composite_BP, do_composite_FP

        stream = cupy.cuda.get_current_stream()
        if stream.ptr:
            stream.synchronize()  # ASTRA's own streams wait only for the default one
        call, copied = (do_composite_FP, self.slab) if forward else (do_composite_BP, self.rays)
        with _checked(copied.device, copied.nbytes):
            call(self._projector[0], self._links[:1], self._links[1:])


class _AstraProjector(Projector):
    def __init__(
        self, system: AstraSystem, views: np.ndarray, runs: list[_Run], places: Array, scratch: _Scratch
    ) -> None:
        self.backend, vectors = system.backend, system.sectors.vectors[views].reshape(-1, 12)
        parts = cupy.split(places, np.cumsum([len(run.places) for run in runs])[:-1].tolist())
        self._calls = [_Call(system, vectors, run, part, scratch) for run, part in zip(runs, parts, strict=True)]

    def forward(self, volume: Array, rays: Array) -> None:
        self._forward(volume, rays, ray_data())

    def residuals(self, volume: Array, block: RayBlock, use: TableUse, rays: Array) -> None:
        self._forward(volume, rays, ray_data(block, use))

    def back(self, rays: Array, volume: Array) -> None:
        for call in self._calls:
            launch_over(call.rays.size, kernel("astra_rays", "to_astra"), rays, call.rays, call.places, call.sectors)
            call.project(forward=False)
            write_slab(call.slab, call.first, volume, adding=True)

    def _forward(self, volume: Array, rays: Array, data: np.ndarray) -> None:
        for call in self._calls:
            read_slab(volume, call.first, call.slab)
            call.project(forward=True)
            arguments = call.rays, rays, call.places, call.sectors, data
            launch_over(call.rays.size, kernel("astra_rays", "from_astra"), *arguments)


def _shaped(room: Array, shape: tuple[int, ...]) -> Array:
    return room[: math.prod(shape)].reshape(shape)


def _config(system: AstraSystem, vectors: np.ndarray, run: _Run) -> dict[str, Any]:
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
    return config


@contextmanager
def _checked(device: Any, texture_bytes: int) -> Iterator[None]:
    """Lets one thread at a time use ASTRA on that device, and turns its failures into the package's errors."""
    import astra

    try:
        with _locks[device.id], device:
            astra.set_gpu_index(_CURRENT_GPU)
            yield
    except astra.log.AstraError as error:
        if (free := device.mem_info[0]) < texture_bytes:
            raise MemoryLimitError(
                f"cuda:{device.id} has run out of memory: ASTRA needs {size_text(texture_bytes)} more, and "
                f"{size_text(free)} is free. Has another program taken some since the job was planned?"
            ) from error
        raise DeviceError(
            f"ASTRA failed on cuda:{device.id}, with {size_text(free)} free: {error}. Check the GPU with "
            "jsct devices --test, or use the projector native"
        ) from error


def _delete(projectors: list[int], links: list[int]) -> None:
    import astra

    astra.projector3d.delete(projectors)
    astra.data3d.delete(links)
