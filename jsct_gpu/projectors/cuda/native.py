"""The native pair on CUDA: hands each view to the fast or the general kernels."""

from functools import cached_property

import cupy
import numpy as np

from ...devices.backend import Array, Backend, MomentumVolumes, Pairwise, RayBlock, TableUse
from ...devices.cuda.rays import ray_data
from ...devices.cuda.voxels import momentum_terms
from ..base import Projector, System
from ..view_table import HOLD, view_table
from .general import GeneralKernels
from .launches import Kernels, Launch, device_views
from .upright import MOST_VOLUME_SIZE, UprightKernels

_GENERAL = 0  # the kind of a view. That of an upright one is its hold


class NativeCudaSystem(System):
    name = "native"

    def projectors(self, blocks: list[np.ndarray]) -> list[Projector]:
        planned = [self._launches(views) for views in blocks]
        launches = [launch for block in planned for launch in block]
        views = self._upload([launch.views.view(np.int32).reshape(len(launch.views), -1) for launch in launches])
        spans = self._upload([launch.spans for launch in launches])
        ready = (launch._replace(views=v, spans=s) for launch, v, s in zip(launches, views, spans, strict=True))
        scratch = cupy.empty(_scratch_bytes(launches), np.uint8)
        return [_CudaProjector(self.backend, [next(ready) for _ in block], scratch) for block in planned]

    def working_bytes(self, blocks: list[np.ndarray]) -> int:
        launches = [launch for views in blocks for launch in self._launches(views)]
        return _scratch_bytes(launches) + sum(launch.views.nbytes + launch.spans.nbytes for launch in launches)

    @cached_property
    def _views(self) -> np.ndarray:
        return device_views(self.geometry, self.grid)

    @cached_property
    def _kinds(self) -> np.ndarray:
        table = view_table(self.geometry, self.grid)
        fast = table.upright & (self.backend.volume_size <= MOST_VOLUME_SIZE)
        return np.where(fast, table.values[:, HOLD].astype(int), _GENERAL)

    @cached_property
    def _kernels(self) -> dict[int, Kernels]:
        place = self.geometry, self.grid
        kinds = np.unique(self._kinds).tolist()
        return {kind: GeneralKernels(*place) if kind == _GENERAL else UprightKernels(*place, kind) for kind in kinds}

    def _launches(self, indices: np.ndarray) -> list[Launch]:
        views, kinds = self._views[indices], self._kinds[indices]
        views["place"] = np.arange(len(views))
        present = np.unique(kinds).tolist()
        return [launch for kind in present for launch in self._kernels[kind].launches(views[kinds == kind])]

    def _upload(self, parts: list[np.ndarray]) -> list[Array]:
        """As one allocation."""
        host = np.concatenate(parts)
        array = cupy.empty(host.shape, np.int32)
        if host.size:
            self.backend.upload(host, array)
        return list(cupy.split(array, np.cumsum([len(part) for part in parts])[:-1].tolist()))


def _scratch_bytes(launches: list[Launch]) -> int:
    return max(launch.kernels.prepared_bytes(len(launch.views)) for launch in launches)


class _CudaProjector(Projector):
    def __init__(self, backend: Backend, launches: list[Launch], scratch: Array) -> None:
        self.backend, self._launches, self._scratch = backend, launches, scratch

    def forward(self, volume: Array, rays: Array) -> None:
        self._forward(volume, rays, ray_data())

    def residuals(self, volume: Array, block: RayBlock, use: TableUse, rays: Array) -> None:
        self._forward(volume, rays, ray_data(block, use))

    def back(self, rays: Array, volume: Array) -> None:
        self._back(self._launches, rays, volume)

    def back_and_step(
        self, rays: Array, volumes: MomentumVolumes, gain: float, step: float, momentum: float, penalty: Pairwise
    ) -> None:
        *earlier, last = self._launches
        if not isinstance(last.kernels, UprightKernels):
            super().back_and_step(rays, volumes, gain, step, momentum, penalty)
            return
        self._back(earlier, rays, volumes.fresh)
        terms = momentum_terms(volumes, gain, step, momentum, penalty)
        last.kernels.back_and_step(last, rays, terms, penalty, self._scratch)

    def _back(self, launches: list[Launch], rays: Array, volume: Array) -> None:
        for launch in launches:
            if len(launch.spans):
                launch.kernels.back(launch, rays, volume, self._scratch)

    def _forward(self, volume: Array, rays: Array, data: np.ndarray) -> None:
        for launch in self._launches:
            launch.kernels.forward(launch, volume, rays, data)
