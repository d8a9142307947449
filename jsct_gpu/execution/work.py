"""What an executor runs, and what can come of it."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..support.errors import InputError, MemoryLimitError, warnings_into


class Work(ABC):
    """It may be sent to another process, and be run again if that fails."""

    reads_ahead = False  # whether `run` is to be told what follows on its worker

    def __init__(self, name: str) -> None:
        self.name, self.token = name, uuid.uuid4().hex
        self.deaths = 0  # of workers that were running it or reading it
        self.abandoned = False  # nobody waits for it any more, so on a thread it should end soon

    @abstractmethod
    def run(self, device: str, following: Any) -> Any: ...


class Call(Work):
    """It gives the function's value, its warnings and its refusal, which no other worker need try."""

    def __init__(self, name: str, function: Callable[[str], Any]) -> None:
        super().__init__(name)
        self._function = function

    def run(self, device: str, following: Any) -> tuple[Any, list[str], Exception | None]:
        notes: list[str] = []
        try:
            with warnings_into(notes):
                return self._function(device), notes, None
        except (InputError, MemoryLimitError) as error:
            return None, notes, error.with_traceback(None)


@dataclass(frozen=True)
class Later:
    """From `run` on Dask: the rest of the work needs no device, and is done while the next begins."""

    finish: Callable[[], Any]


@dataclass(frozen=True)
class Failure:
    error: Exception


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        return Failure(error.with_traceback(None))  # its frames may hold a device's memory
