"""Sending a scan's counts to the GPU ahead of its run, while the host plans that or the GPU solves another."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from copy import copy
from dataclasses import replace
from typing import Any

from ..devices.discovery import ALL_GPUS, open_backend
from ..devices.keeping import current_keep
from ..model.grid import Grid
from ..model.options import Options
from ..model.scan import ScanData
from ..preparation.stored import StoredScan
from .parts import Part

_ROOM = 8  # times the counts must be free, so that this copy changes no plan of the memory


class Uploads:
    """Only an engine does so, since it has the buffers already."""

    def __init__(self, scans: Sequence[ScanData], asked: Options) -> None:
        self._counts: Future[list[Any]] | None = None
        alone = (
            asked.scheduler is None
            and asked.memory_limit is None
            and asked.device not in ("cpu", ALL_GPUS)
            and isinstance(asked.projector, str)
        )
        if (
            (keep := current_keep())
            and alone
            and all(scan._cuda_index is None and not isinstance(scan, StoredScan) for scan in scans)
        ):
            backend, counts = open_backend(asked.device, Grid(1, 1.0), announce=False), [own._counts for own in scans]
            if backend.name != "cpu" and _ROOM * sum(own.nbytes for own in counts) < backend.free_bytes():
                with_a_thread = ThreadPoolExecutor(1, "jsct upload")
                self._counts = with_a_thread.submit(
                    keep.buffers(int(backend.name.removeprefix("cuda:"))).upload, counts
                )
                with_a_thread.shutdown(wait=False)

    def within(self, part: Part) -> Part:
        """Waits for them."""
        if self._counts is None:
            return part
        rays = [replace(own, scan=copy(own.scan)) for own in part.rays]
        for own, counts in zip(rays, self._counts.result(), strict=True):
            own.scan._counts = counts
        return replace(part, rays=tuple(rays))
