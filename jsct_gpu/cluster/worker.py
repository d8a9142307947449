"""One bag of a batch, on its worker: it is solved while the next is prepared and the last is written."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numba

from ..devices.keeping import Keep, keeping
from ..engine.reconstruction import Prepared
from ..engine.scratch import scratch_beside
from ..execution import Later, Work
from ..io import load_scan
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..support.errors import JsctError, warnings_into
from ..writers.results import for_one_bag, output_check
from .outcomes import Outcome


@dataclass
class SharedSettings:
    """What all bags of a batch share."""

    grid: Grid | Callable[[Geometry], Grid | None] | None
    scan_options: list[dict[str, Any]]  # for each energy, or one for all
    output_options: dict[str, Any]
    options: dict[str, Any]  # of `reconstruct`
    overwrite: bool
    threads: int | None = None  # for each worker; all of its own by default


class BagError(JsctError):
    """Its one argument is the failed Outcome."""

    def __str__(self) -> str:
        return str(self.args[0].error)


# These outlive a task.
_read_ahead: dict[str, tuple[Future[Prepared], list[str]]] = {}
_keep = Keep()


class Bag(Work):
    """`inputs` has a scan for each energy."""

    reads_ahead = True

    def __init__(self, inputs: tuple[Path, ...], output: Path, shared: SharedSettings) -> None:
        super().__init__(str(inputs[0]))
        self.inputs, self.output, self.shared = inputs, output, shared

    def outcome(self, status: str, **facts: Any) -> Outcome:
        return Outcome(input=self.inputs[0], output=self.output, status=status, **facts)

    @property
    def readings(self) -> list[tuple[Path, dict[str, Any]]]:
        each = self.shared.scan_options
        return [(path, each[index % len(each)]) for index, path in enumerate(self.inputs)]

    def check_output(self, path: Path, *, overwrite: bool, inputs: Any = ()) -> None:
        output_check(len(self.inputs))(path, overwrite=overwrite, inputs=inputs, **self.shared.output_options)

    def run(self, device: str, following: "Bag | None") -> Later:
        """Keeps what is prepared of `following` for its own call, and the device's buffers if there is one."""
        start, (reading, notes) = time.monotonic(), _read_ahead.pop(self.token, (None, []))
        _read_ahead.clear()
        try:
            with ThreadPoolExecutor(1) as reader, self._accounting(start, notes), keeping(_keep):
                self.check_output(self.output, overwrite=self._may_replace)
                # A failure is tried again, since memory is less tight now.
                ready = reading.result() if reading and reading.exception() is None else self._prepare(device, notes)
                if following is not None:
                    its_notes: list[str] = []
                    _read_ahead[following.token] = reader.submit(following._prepare, device, its_notes), its_notes
                self._limit_threads()
                if (made := ready.solve()).status == "stopped":
                    raise JsctError("its worker was shut down. Run the batch again")
                return Later(partial(self._write, made, ready.remove_parts, start, notes))
        finally:
            if following is None:
                _keep.release()

    def _prepare(self, device: str, notes: list[str]) -> Prepared:
        from ..execution.dask_workers import closing

        self._limit_threads()
        with warnings_into(notes), keeping(_keep):
            scans, shared = [load_scan(path, **reading) for path, reading in self.readings], self.shared
            grid = shared.grid(scans[0].geometry) if callable(shared.grid) else shared.grid
            own = {"device": device, "callback": lambda _: closing.is_set()}
            return Prepared(scans, grid, {"scratch": scratch_beside(self.output)} | shared.options | own)

    def _limit_threads(self) -> None:
        if self.shared.threads:
            numba.set_num_threads(self.shared.threads)

    def _write(self, made: Any, remove_parts: Callable[[], None], start: float, notes: list[str]) -> Outcome:
        with self._accounting(start, notes):
            made.save(self.output, overwrite=self._may_replace, **for_one_bag(self.shared.output_options, self.output))
            remove_parts()
        return self._timed("done", start, notes, device=made.settings["device"])

    @property
    def _may_replace(self) -> bool:
        """A worker that died may have written the output without reporting it."""
        return self.shared.overwrite or self.deaths > 0

    @contextmanager
    def _accounting(self, start: float, notes: list[str]) -> Iterator[None]:
        try:
            with warnings_into(notes):
                yield
        except Exception as error:
            cause = str(error) if isinstance(error, JsctError) else f"{type(error).__name__}: {error}"
            raise BagError(self._timed("failed", start, notes, error=cause)) from None

    def _timed(self, status: str, start: float, notes: list[str], **facts: Any) -> Outcome:
        return self.outcome(status, seconds=time.monotonic() - start, warnings=tuple(dict.fromkeys(notes)), **facts)
