"""Batches of scans on a Dask cluster."""

from typing import Any

from ..engine.reconstruction import decompose, reconstruct
from .batches import batch
from .outcomes import BatchSummary, Outcome

__all__ = ["BatchSummary", "Outcome", "batch", "on_cluster"]


def on_cluster(scan: Any, grid: Any = None, *, scheduler: Any, **options: Any) -> Any:
    """The same as giving `scheduler` to `reconstruct`, or for a list of scans to `decompose`."""
    return (decompose if isinstance(scan, list | tuple) else reconstruct)(scan, grid, scheduler=scheduler, **options)
