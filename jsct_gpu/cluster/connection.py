"""Starting a cluster on this machine, or joining one."""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import dask.config
from distributed import Client, LocalCluster

from ..devices import discovery
from ..support import checks
from ..support.errors import DeviceError, InputError
from . import worker
from .dispatch import Dispatcher
from .worker import SharedSettings

_log = logging.getLogger("jsct_gpu")
_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_RESTART_SECONDS = 120


@contextmanager
def local_cluster(shared: SharedSettings, device: str, workers: int | None, bags: int) -> Iterator[Dispatcher]:
    """A process for each GPU, or processes that share the CPU's threads. Any user of this machine can reach them."""
    devices = local_devices(device, workers)[:bags]
    _log.info("starting a worker on each of: %s", ", ".join(devices))
    threads = max(discovery.cpu_threads() // len(devices), 1)
    # By default Dask limits its workers' numerical libraries to one thread, by changing this process's environment.
    with dask.config.set({"distributed.nanny.pre-spawn-environ": {}}):
        cluster = LocalCluster(
            n_workers=len(devices),
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},  # even with no dashboard it opens a port
            memory_limit=0,  # the engine plans its own memory, and Dask has nothing to spill
            silence_logs=logging.CRITICAL,
            preload=[worker.__name__],
        )
    with cluster, Client(cluster, set_as_default=False) as client:
        # Workers are named 0, 1, ..., and one that is restarted keeps its name.
        yield Dispatcher(client, replace(shared, threads=threads), devices.__getitem__, _RESTART_SECONDS)


@contextmanager
def joined_cluster(shared: SharedSettings, device: str, scheduler: Any) -> Iterator[Dispatcher]:
    """Someone else's cluster, which is left running. Its workers may be queued for long, so there is no time limit."""
    with joined(scheduler) as client:
        yield Dispatcher(client, shared, lambda name: device, math.inf)


@contextmanager
def joined(scheduler: Any) -> Iterator[Client]:
    client = scheduler if isinstance(scheduler, Client) else _connect(scheduler)
    try:
        yield client
    finally:
        if client is not scheduler:
            client.close()


def local_devices(device: str, workers: int | None) -> list[str]:
    """The device of each local worker."""
    problem = None if device == "cpu" else discovery.cuda_problem()
    if problem and device != "auto":
        raise DeviceError(f"device is {device!r}, but CUDA is unusable: {problem}. Or use the device cpu")
    if problem:
        _log.info("device auto: using the CPU, because CUDA is unusable: %s", problem)
    if problem or device == "cpu":
        return ["cpu"] * (workers or 1)
    import cupy

    # Only counted: asking a GPU for more would leave a context of this process in its memory.
    gpus = [f"cuda:{index}" for index in range(cupy.cuda.runtime.getDeviceCount())]
    if device not in ("auto", "cuda"):
        gpus = [checks.one_of("device", device, gpus)]
    if workers and workers > len(gpus):
        raise InputError(f"workers is {workers}; expected at most {len(gpus)}, since each takes a GPU of its own")
    return gpus[:workers]


def _connect(scheduler: Any) -> Client:
    if isinstance(scheduler, os.PathLike) or (isinstance(scheduler, str) and scheduler.endswith(".json")):
        if not os.path.isfile(scheduler):
            raise InputError(f"the scheduler file {scheduler} does not exist. Start the scheduler first")
        where = {"scheduler_file": os.fspath(scheduler)}
    elif scheduler:
        where = {"address": scheduler}
    else:  # Dask would start a cluster of its own
        raise InputError("scheduler is empty; expected an address such as tcp://HOST:8786, or a scheduler file")
    try:
        return Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"cannot join the scheduler {scheduler} ({error}); expected a running one, as tcp://HOST:PORT or its "
            ".json file. Leave it out to start a local cluster"
        ) from None
