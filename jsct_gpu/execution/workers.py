"""What an executor needs of its workers, and the simplest of them: a thread for each GPU."""

from collections.abc import Callable
from contextvars import copy_context
from threading import Thread
from typing import Any, Protocol

from ..devices.keeping import Keep, keeping
from .work import Work, attempt


class Task(Protocol):
    """One work on one worker."""

    def has_device(self) -> bool: ...

    def value(self) -> Any:
        """Or a Failure; None while it runs. Raises ChildProcessError if the worker has died."""

    def release(self) -> None: ...


class Workers(Protocol):
    def usable(self) -> dict[str, Any]:
        """Their names, by address. Raises OSError if they are lost for good."""

    def start(self, address: str, work: Work, following: Work | None, notify: Callable[[], None]) -> Task: ...

    def all_see(self, paths: list[str]) -> bool: ...


class Threads:
    def __init__(self, devices: list[str], keep: Keep | None = None) -> None:
        self._devices, self._keep = devices, keep

    def usable(self) -> dict[str, Any]:
        return {device: device for device in self._devices}

    def start(self, address: str, work: Work, following: Work | None, notify: Callable[[], None]) -> Task:
        with keeping(self._keep):  # the thread takes this context
            return _OnThread(work, address, notify)

    def all_see(self, paths: list[str]) -> bool:
        return True


class _OnThread:
    def __init__(self, work: Work, device: str, notify: Callable[[], None]) -> None:
        self._value: Any = None

        def run() -> None:
            self._value = attempt(work.run, device, None)
            notify()

        self._thread = Thread(target=copy_context().run, args=(run,), name=f"jsct {device}")
        self._thread.start()

    def has_device(self) -> bool:
        return True

    def value(self) -> Any:
        return self._value

    def release(self) -> None:
        self._thread.join()
