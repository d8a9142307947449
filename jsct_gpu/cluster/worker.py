"""The tasks that a worker runs: it reconstructs one bag while it reads the next and writes the last."""

import signal
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numba

from ..engine.reconstruction import reconstruct
from ..io import check_result_output, load_scan
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..preparation.scan import Scan
from ..results import Result
from ..support.errors import JsctError, warnings_into
from .outcomes import Outcome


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


@dataclass(frozen=True)
class Unwritten:
    result: Result
    notes: list[str]
    start: float


# These outlive a task, as the engine's compiled kernels and geometry tables do.
_one_bag_at_a_time = threading.Lock()  # even if several batches share a worker that has many threads
_read_ahead: dict[str, tuple[Future[Scan], list[str]]] = {}
_closing = threading.Event()


def dask_setup(worker: object) -> None:
    """Dask calls this on the workers that we start. Ctrl-C reaches them too, but closing them is the batch's job."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def dask_teardown(worker: object) -> None:
    _closing.set()


def run_job(job: Bag, following: Bag | None, shared: SharedSettings, device: str) -> Unwritten | Outcome:
    """Reconstructs `job`, and keeps the scan of `following` for the next call. A bad bag gives a failed outcome."""
    with _one_bag_at_a_time, ThreadPoolExecutor(1) as reader:
        start = time.monotonic()
        reading, notes = _read_ahead.pop(job.token, (None, []))
        _read_ahead.clear()
        try:
            check_result_output(job.output, overwrite=_may_replace(job, shared), **shared.output_options)
            # A failed read is tried again, since memory is less tight now.
            scan = reading.result() if reading and reading.exception() is None else _read(job, shared, notes)
            if following is not None:
                its_notes: list[str] = []
                _read_ahead[following.token] = reader.submit(_read, following, shared, its_notes), its_notes
            with warnings_into(notes):
                return Unwritten(_reconstruct(scan, shared, device), notes, start)
        except Exception as error:
            return _outcome(job, "failed", start, notes, error=_cause(error))


def write_job(job: Bag, solved: Unwritten | Outcome, shared: SharedSettings) -> Outcome:
    from distributed import secede

    if isinstance(solved, Outcome):
        return solved
    secede()  # leaves the worker's thread to the next bag
    try:
        with warnings_into(solved.notes):
            solved.result.save(job.output, overwrite=_may_replace(job, shared), **shared.output_options)
    except Exception as error:
        return _outcome(job, "failed", solved.start, solved.notes, error=_cause(error))
    return _outcome(job, "done", solved.start, solved.notes, device=solved.result.settings["device"])


def _may_replace(job: Bag, shared: SharedSettings) -> bool:
    """A worker that died may have written the output without reporting it."""
    return shared.overwrite or job.deaths > 0


def _read(job: Bag, shared: SharedSettings, notes: list[str]) -> Scan:
    with warnings_into(notes):
        return load_scan(job.input, **shared.scan_options)


def _reconstruct(scan: Scan, shared: SharedSettings, device: str) -> Result:
    if shared.threads:
        numba.set_num_threads(shared.threads)
    grid = shared.grid(scan.geometry) if callable(shared.grid) else shared.grid
    result = reconstruct(scan, grid, device=device, callback=lambda _: _closing.is_set(), **shared.options)
    if result.status == "stopped":
        raise JsctError("its worker was shut down. Run the batch again")
    return result


def _outcome(job: Bag, status: str, start: float, notes: list[str], **facts: Any) -> Outcome:
    return job.outcome(status, seconds=time.monotonic() - start, warnings=tuple(dict.fromkeys(notes)), **facts)


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, JsctError) else f"{type(error).__name__}: {error}"
