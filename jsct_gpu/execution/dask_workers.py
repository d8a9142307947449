"""The workers of a Dask cluster, which is started on this machine or joined."""

import logging
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from warnings import catch_warnings, filterwarnings

import dask.config
from distributed import Client, KilledWorker, LocalCluster, secede

from .._version import __version__
from ..files.text import printable
from ..support.errors import InputError, JsctError
from .failures import named
from .work import Failure, Later, Work, attempt
from .workers import Task

_log = logging.getLogger("jsct_gpu")
_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS, _FETCH_SECONDS, _RESTART_SECONDS = 10, 5, 120
_WAIT_FOR_A_MATCH = 5  # seconds, since workers join one by one
_SAME = f"and this run has {__version__}. Install the same version everywhere"

# On a worker. They outlive a task, as compiled kernels and geometry tables do.
_device = threading.Lock()  # even if several runs share a worker that has many threads
closing = threading.Event()


def dask_setup(worker: object) -> None:
    """Dask calls this on the workers that we start. Ctrl-C reaches them too, but closing them is the client's job."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def dask_teardown(worker: object) -> None:
    closing.set()


def _run(work: Work, following: Work | None, device: str) -> Any:
    with _device:
        return attempt(work.run, device, following)


def _all_exist(paths: list[str]) -> bool:
    return all(map(os.path.exists, paths))


def _finish(value: Any) -> Any:
    if not isinstance(value, Later):
        return value
    secede()  # leaves the worker's thread to the next work
    return attempt(value.finish)


@contextmanager
def local_cluster(devices: list[str]) -> Iterator["DaskWorkers"]:
    """A process for each device. Any user of this machine can reach them."""
    _log.info("starting a worker on each of: %s", ", ".join(devices))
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
            preload=[__name__],
        )
    with cluster, Client(cluster, set_as_default=False) as client:
        # Workers are named 0, 1, ..., and one that is restarted keeps its name.
        yield DaskWorkers(client, devices.__getitem__, _RESTART_SECONDS)


@contextmanager
def joined_cluster(scheduler: Any, device: str) -> Iterator["DaskWorkers"]:
    """Someone else's. Its workers may be queued for long, so there is no time limit."""
    client = scheduler if isinstance(scheduler, Client) else _connect(scheduler)
    try:
        yield DaskWorkers(client, lambda name: device, math.inf)
    finally:
        if client is not scheduler:
            client.close()


class DaskWorkers:
    """Those that have our version. `device_of` takes a worker's name. After `patience` seconds with none, it fails."""

    def __init__(self, client: Client, device_of: Callable[[Any], str], patience: float) -> None:
        self._client, self._device_of, self._patience = client, device_of, patience
        self._names, self._versions = dict[str, Any](), dict[str, str]()
        self._none_since: float | None = None
        if (found := client.run_on_scheduler(_version_finder())) != __version__:
            raise JsctError(f"the scheduler at {client.scheduler.address} has {_described(found)}, {_SAME}")

    def usable(self) -> dict[str, Any]:
        client, versions = self._client, self._versions
        if client.status != "running":
            raise ConnectionError("the scheduler has gone")
        found = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=120)["workers"]
        self._names = names = {address: facts["name"] for address, facts in found.items()}
        if new := [address for address in names if address not in versions]:
            for address, answer in client.run(_version_finder(), workers=new, on_error="return").items():
                if not isinstance(answer, OSError):  # or it has just died
                    versions[address] = version = answer if isinstance(answer, str) else ""
                    if version != __version__:
                        _log.warning(
                            "%s gets no work: it has %s, %s", named(address, names), _described(version), _SAME
                        )
        if usable := {address: name for address, name in names.items() if versions.get(address) == __version__}:
            self._none_since = None
        elif self._none_since is None:
            self._none_since = time.monotonic()
            _log.info("waiting for a worker")
        else:
            self._check_patience(time.monotonic() - self._none_since)
        return usable

    def all_see(self, paths: list[str]) -> bool:
        answers = self._client.run(_all_exist, paths, workers=list(self.usable()), on_error="return")
        return all(answer is True for answer in answers.values())

    def _check_patience(self, seconds: float) -> None:
        wrong = [address for address in self._names if address in self._versions]
        if wrong and seconds > _WAIT_FOR_A_MATCH:
            each = (f"{named(address, self._names)} has {_described(self._versions[address])}" for address in wrong[:4])
            raise JsctError(f"no worker can be used: {'; '.join(each)}, {_SAME}")
        if seconds > self._patience:
            raise ConnectionError(f"no worker for {self._patience:g} s")

    def start(self, address: str, work: Work, following: Work | None, notify: Callable[[], None]) -> Task:
        there: dict[str, Any] = {"workers": [address], "pure": False}
        with catch_warnings():
            filterwarnings("ignore", "Sending large graph")  # data that is scattered ahead would die with its worker
            ran = self._client.submit(_run, work, following, self._device_of(self._names[address]), **there)
        finished = self._client.submit(_finish, ran, priority=1, **there)
        for future in (ran, finished):
            future.add_done_callback(lambda _: notify())
        return _OnDask(self._client, ran, finished)


class _OnDask:
    def __init__(self, client: Client, ran: Any, finished: Any) -> None:
        self._client, self._ran, self._finished = client, ran, finished

    def has_device(self) -> bool:
        return not (self._ran.status == "finished" and self._ran.type is Later)

    def value(self) -> Any:
        try:
            return self._finished.result(timeout=_FETCH_SECONDS) if self._finished.done() else None
        except TimeoutError:  # the worker is busy or has just died; the next round tells which
            return None
        except KilledWorker:
            raise ChildProcessError from None
        except Exception as error:
            if self._client.status != "running":
                raise ConnectionError("the scheduler has gone") from None
            cause = f"{type(error).__name__}: {error}. Are the same packages installed on the workers?"
            return Failure(JsctError(f"the worker could not run it: {cause}"))

    def release(self) -> None:
        self._finished.release()
        self._ran.release()


def _version_finder() -> Any:
    def find() -> str:  # local, so that it is sent whole to a process that may lack this module
        try:
            import jsct_gpu

            return str(jsct_gpu.__version__)
        except Exception:
            return ""

    return find


def _described(version: str) -> str:
    return f"jsct_gpu {printable(version)}" if version else "no jsct_gpu that loads"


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
