"""What the commands show on standard error: messages, warnings and progress."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any, Self

from tqdm import tqdm

from ..files.text import printable
from ..support.errors import JsctWarning

log = logging.getLogger("jsct_gpu")
_SECONDS_BETWEEN_LOG_LINES = 10
_SECONDS_BETWEEN_FRAMES = 0.1
_REMEMBERED = 1000  # warnings, which are not shown again


def say(message: str) -> None:
    """Prints a line without breaking a progress bar."""
    tqdm.write("jsct: " + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def clean_messages(*, quiet: bool) -> Iterator[None]:
    """Shows the package's log and warnings as plain lines; if `quiet`, only the warnings."""
    handler, level, show_others = _Handler(), log.level, warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, JsctWarning):
            show_others(message, category, *place, **more)
        elif str(message) not in shown:
            if len(shown) >= _REMEMBERED:  # a stream runs for ever
                shown.clear()
            shown.add(str(message))
            say(f"warning: {message}")

    shown: set[str] = set()
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings(action="always", category=JsctWarning):
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class ProgressBar:
    """A bar with the time left. Where standard error is a file, it is a line every few seconds instead."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._bar: tqdm | None = None
        self._label: str | None = None
        self._start = self._logged = self._share = 0.0
        self._first = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def show_pass(self, progress: Any, label: str = "reconstructing") -> None:
        """A callback for `reconstruct`. Several parts may be under way at once."""
        if progress.parts == 1:
            self.show(label, progress.record.passes, progress.expected_passes)
            return
        running = 0 if progress.is_finished else min(progress.record.passes / max(progress.expected_passes, 1), 1)
        self._unit, label = "%", f"{label} {progress.parts} parts"
        self._share = max(self._share * (label == self._label), (progress.parts_done + running) / progress.parts)
        self.show(label, min(int(100 * self._share), 100), 100)

    def show(self, label: str, done: int, total: int) -> None:
        """The clock starts at a label's first call, so set-up, compiling and resumed work do not skew the rate."""
        if not log.isEnabledFor(logging.INFO):
            return
        now, total = monotonic(), max(done, total)
        if label != self._label:
            self.__exit__()
            self._label, self._first, self._start, self._logged = label, done, now, now
        left = (now - self._start) / (done - self._first) * (total - done) if done > self._first else None
        text = f"{done}/{total} {self._unit}, {'?' if left is None else tqdm.format_interval(left)} left"
        if sys.stderr.isatty():
            layout = "{l_bar}{bar}| {unit}"
            if self._bar is None:
                self._bar = tqdm(desc=label, total=total, initial=done, unit=text, bar_format=layout, leave=False)
            self._bar.n, self._bar.total, self._bar.unit = done, total, text
            if done == self._first + 1 or now - self._logged >= _SECONDS_BETWEEN_FRAMES:
                self._logged = now
                self._bar.refresh()
        elif (done > self._first and self._logged == self._start) or now - self._logged >= _SECONDS_BETWEEN_LOG_LINES:
            self._logged = now
            say(f"{label}: {text}")
