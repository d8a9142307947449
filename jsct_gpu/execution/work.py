"""What an executor runs, and what can come of it."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


class Work(ABC):
    """It may be sent to another process, and be run again if that fails."""

    reads_ahead = False  # whether `run` is to be told what follows on its worker

    def __init__(self, name: str) -> None:
        self.name, self.token = name, uuid.uuid4().hex
        self.deaths = 0  # of workers that were running it or reading it
        self.abandoned = False  # nobody waits for it any more, so on a thread it should end soon

    @abstractmethod
    def run(self, device: str, following: Any) -> Any: ...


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
