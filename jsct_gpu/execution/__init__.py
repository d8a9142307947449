"""Running work in this process, on this node's GPUs or on a Dask cluster. It knows nothing of what the work is."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from ..devices.discovery import ALL_GPUS, gpu_names
from ..support.errors import JsctError
from .executor import Executor
from .work import Failure, Later, Work
from .workers import Threads

__all__ = ["Executor", "Failure", "Later", "Work", "open_executor", "require_dask"]


@contextmanager
def open_executor(device: str, scheduler: Any = None) -> Iterator[Executor]:
    """A `scheduler`'s cluster is left running. Each of its workers takes `device`, or its own GPU for cuda:all."""
    every = isinstance(device, str) and device == ALL_GPUS
    if scheduler is not None:
        require_dask()
        from .dask_workers import joined_cluster

        with joined_cluster(scheduler, "cuda" if every else device) as workers:
            yield Executor([], workers)
    else:
        devices = gpu_names(device) if every else [device]
        yield Executor(devices, Threads(devices) if len(devices) > 1 else None)


def require_dask() -> None:
    if find_spec("distributed") is None:
        raise JsctError(
            "batches and schedulers need Dask. Install it: pip install '.[cluster]' in the project's folder"
        )
