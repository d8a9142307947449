"""Batches of scans, and slabs of one, on a Dask cluster."""

from .batches import batch
from .outcomes import BatchSummary, Outcome
from .slabs import on_cluster

__all__ = ["BatchSummary", "Outcome", "batch", "on_cluster"]
