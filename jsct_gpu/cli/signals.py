"""Makes Ctrl-C and SIGTERM unwind the command, so that temporary files and workers are cleaned up."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..engine.interrupts import ECHO_SECONDS


@contextmanager
def stop_on_signals() -> Iterator[list[signal.Signals]]:
    """Both signals raise KeyboardInterrupt. Yields the list of those that have arrived."""
    received: list[signal.Signals] = []
    deaf_until = 0.0
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def stop(number: int, frame: object) -> None:
        nonlocal deaf_until
        if time.monotonic() >= deaf_until:
            deaf_until = time.monotonic() + ECHO_SECONDS
            received.append(signal.Signals(number))
            raise KeyboardInterrupt

    def raise_again(lost: Any) -> None:
        # Python drops an exception raised in a destructor or a C callback, and Numba's compiler runs many.
        nonlocal deaf_until
        if received and lost.exc_type is KeyboardInterrupt:
            deaf_until = 0.0
            retry = threading.Timer(0.02, _thread.interrupt_main, [received[0]])
            retry.daemon = True
            retry.start()
        else:
            previous_hook(lost)

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    previous_hook, sys.unraisablehook = sys.unraisablehook, raise_again
    try:
        yield received
    finally:
        sys.unraisablehook = previous_hook
        for number, handler in previous.items():
            signal.signal(number, handler)
