"""The task that a worker runs: reconstruct one bag while reading the next."""

import signal
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numba

from ..engine.reconstruction import reconstruct
from ..io import check_result_output, load_scan
from ..model.errors import JsctError, JsctWarning
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..model.scan import Scan
from .outcomes import Outcome

_READER = "jsct-read-ahead"


@dataclass(frozen=True)
class SharedSettings:
    """What all bags of a batch share."""

    grid: Grid | Callable[[Geometry], Grid | None] | None
    scan_options: dict[str, Any]
    output_options: dict[str, Any]
    options: dict[str, Any]  # of `reconstruct`
    overwrite: bool
    threads: int | None = None  # for each worker; all of its own by default


@dataclass
class Bag:
    input: Path
    output: Path
    deaths: int = 0  # of workers that were running it or reading it
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def outcome(self, status: str, **facts: Any) -> Outcome:
        return Outcome(input=self.input, output=self.output, status=status, **facts)


# These outlive a task, as the engine's compiled kernels and geometry tables do.
_one_bag_at_a_time = threading.Lock()  # even if several batches share a worker that has many threads
_read_ahead: dict[str, tuple[Future[Scan], list[str]]] = {}
_closing = threading.Event()


def dask_setup(worker: object) -> None:
    """Dask calls this on the workers that we start. Ctrl-C reaches them too, but closing them is the batch's job."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def dask_teardown(worker: object) -> None:
    _closing.set()


def run_job(job: Bag, following: Bag | None, shared: SharedSettings, device: str) -> Outcome:
    """Reconstructs `job`, and keeps the scan of `following` for the next call. A bad bag gives a failed outcome."""
    with _one_bag_at_a_time, warnings.catch_warnings(action="always", category=JsctWarning):
        start = time.monotonic()
        reading, notes = _read_ahead.pop(job.token, (None, []))
        _read_ahead.clear()
        following_notes: list[str] = []
        warnings.showwarning = _collector(notes, following_notes)
        with ThreadPoolExecutor(1, thread_name_prefix=_READER) as reader:
            try:
                # A worker that died may have written the output without reporting it.
                overwrite = shared.overwrite or job.deaths > 0
                check_result_output(job.output, overwrite=overwrite, **shared.output_options)
                # A failed read is tried again, since memory is less tight now.
                ready = reading is not None and reading.exception() is None
                scan = reading.result() if reading and ready else load_scan(job.input, **shared.scan_options)
                if following is not None:
                    future = reader.submit(load_scan, following.input, **shared.scan_options)
                    _read_ahead[following.token] = future, following_notes
                status, facts = "done", {"device": _reconstruct(scan, job.output, shared, device, overwrite)}
            except Exception as error:
                cause = str(error) if isinstance(error, JsctError) else f"{type(error).__name__}: {error}"
                status, facts = "failed", {"error": cause}
        return job.outcome(status, seconds=time.monotonic() - start, warnings=tuple(dict.fromkeys(notes)), **facts)


def _reconstruct(scan: Scan, output: Path, shared: SharedSettings, device: str, overwrite: bool) -> str:
    """Returns the device that was used."""
    if shared.threads:
        numba.set_num_threads(shared.threads)
    grid = shared.grid(scan.geometry) if callable(shared.grid) else shared.grid
    result = reconstruct(scan, grid, device=device, callback=lambda _: _closing.is_set(), **shared.options)
    if result.status == "stopped":
        raise JsctError("its worker was shut down. Run the batch again")
    result.save(output, overwrite=overwrite, **shared.output_options)
    return result.settings["device"]


def _collector(notes: list[str], following_notes: list[str]) -> Callable[..., None]:
    """A `warnings.showwarning` that files each of our warnings under the bag that caused it."""
    show_others = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, JsctWarning):
            (following_notes if threading.current_thread().name.startswith(_READER) else notes).append(str(message))
        else:
            show_others(message, category, *place, **more)

    return collect
