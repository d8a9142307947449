"""Batches of scans on a Dask cluster."""

from .batches import batch
from .outcomes import BatchSummary, Outcome

__all__ = ["BatchSummary", "Outcome", "batch"]
