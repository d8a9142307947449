"""Holding Ctrl-C and SIGTERM back until a pass has ended and is saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Yields the list of signals that have arrived, and hands the first to its own handler on the way out.

    A second signal is not held back. Only the main thread can catch signals.
    """
    received: list[int] = []
    previous: dict[int, Any] = {}

    def put_back() -> None:
        while previous:
            signal.signal(*previous.popitem())

    def hold(number: int, frame: object) -> None:
        received.append(number)
        put_back()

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
