"""Running work in this process, on this node's GPUs or on a Dask cluster. It knows nothing of what the work is."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from ..devices.discovery import ALL_GPUS, gpu_names
from ..devices.keeping import Keep, current_keep
from ..support.errors import JsctError
from .executor import Executor
from .work import Failure, Later, Work
from .workers import Threads

__all__ = ["Executor", "Failure", "Later", "Work", "open_executor", "require_dask"]


@contextmanager
def open_executor(device: str, scheduler: Any = None, *, warm: bool = True) -> Iterator[Executor]:
    """A `scheduler`'s cluster is left running. Each of its workers takes `device`, or its own GPU for cuda:all.

    If `warm`, this process keeps its buffers from one work to the next, as an engine does.
    """
    every = isinstance(device, str) and device == ALL_GPUS
    if scheduler is not None:
        require_dask()
        from .dask_workers import joined_cluster

        with joined_cluster(scheduler, "cuda" if every else device) as workers:
            yield Executor([], workers)
    else:
        devices = gpu_names(device) if every else [device]
        keep = Keep(tables=False) if warm else current_keep()
        try:
            yield Executor(devices, Threads(devices, keep) if len(devices) > 1 else None, keep)
        finally:
            if warm and keep:
                keep.release()


def require_dask() -> None:
    if find_spec("distributed") is None:
        raise JsctError(
            "batches and schedulers need Dask. Install it: pip install '.[cluster]' in the project's folder"
        )
