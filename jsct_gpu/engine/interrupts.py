"""Holding Ctrl-C and SIGTERM back until a pass has ended and is saved."""

import _thread
import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# A signal within this time of another is the same request: `timeout` sends one to the process and one to its group.
ECHO_SECONDS = 0.5
_log = logging.getLogger("jsct_gpu")


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Yields the list of signals that have arrived, and hands the first to its own handler on the way out.

    A second Ctrl-C is not held back. Only the main thread can catch signals.
    """
    received: list[int] = []
    previous: dict[int, Any] = {}
    first_at = 0.0

    def put_back() -> None:
        while previous:
            signal.signal(*previous.popitem())

    def hold(number: int, frame: object) -> None:
        nonlocal first_at
        if not received:
            first_at = time.monotonic()
            received.append(number)
            # On another thread, since this one may have been interrupted while writing to the same stream.
            _thread.start_new_thread(_log.info, ("finishing and saving this pass; Ctrl-C now stops at once",))
        elif number == signal.SIGINT and time.monotonic() - first_at > ECHO_SECONDS:
            put_back()
            signal.raise_signal(number)

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                previous[number] = signal.signal(number, hold)
    try:
        yield received
    finally:
        put_back()
    if received:
        signal.raise_signal(received[0])
