"""The errors and the warning that the package raises on purpose."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class JsctError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(JsctError, ValueError):
    """An argument or a file is wrong."""


class DeviceError(JsctError, RuntimeError):
    """The requested device or projector cannot be used."""


class MemoryLimitError(JsctError, MemoryError):
    """The job does not fit in host or device memory."""


class DivergenceError(JsctError, RuntimeError):
    """The iteration moved away from the optimum. `result` holds the run as it stood, for diagnosis."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class JsctWarning(UserWarning):
    """The job goes on, but its result may not be what was meant."""


def warn(message: str) -> None:
    """Issues a JsctWarning that points at the caller's line outside this package."""
    if (notes := _collected.get()) is not None:
        notes.append(message)
        return
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JsctWarning, stacklevel=level)


@contextmanager
def warnings_into(notes: list[str]) -> Iterator[None]:
    """Collects those of this thread alone, which `warnings.catch_warnings` cannot."""
    token = _collected.set(notes)
    try:
        yield
    finally:
        _collected.reset(token)
