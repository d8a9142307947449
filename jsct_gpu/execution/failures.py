"""Telling work that fails from a worker that does."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from ..files.text import printable
from .work import Failure, Work

_log = logging.getLogger("jsct_gpu")
_FAILURES_IN_A_ROW = 2


def named(address: str, workers: dict[str, Any]) -> str:
    name = workers.get(address, address)
    return printable(f"the worker at {address}" if name == address else f"the worker {name} at {address}")


class Failures:
    """A failure may be the work's or the worker's, and only another worker can tell which.

    So work that fails is offered to the others, and a worker that keeps failing rests while there are better ones.
    """

    def __init__(self) -> None:
        self._of_works: dict[str, dict[str, Failure]] = defaultdict(dict)  # by token, then by address
        self._in_a_row: dict[str, set[str]] = defaultdict(set)  # the tokens that a worker failed since it last did one
        self._proven: set[str] = set()
        self._retired: set[str] = set()

    def failed(self, address: str, work: Work, failure: Failure) -> None:
        self._of_works[work.token][address] = failure
        self._in_a_row[address].add(work.token)

    def done(self, address: str, work: Work, workers: dict[str, Any]) -> None:
        self._proven.add(address)
        self._in_a_row[address].clear()
        for other, failure in self._of_works.pop(work.token, {}).items():
            if other not in self._retired:
                retire = self._is_failing(other)
                self._retired |= {other} if retire else set()
                fate = "It gets no more work while others can do it" if retire else "Another did it"
                _log.warning("%s failed on %s: %s. %s", named(other, workers), work.name, failure.error, fate)

    def usable(self, workers: Iterable[str]) -> list[str]:
        return [address for address in workers if not self._is_failing(address)] or list(workers)

    def has_failed(self, work: Work, address: str | None = None) -> bool:
        """On that worker, or on any."""
        attempts = self._of_works.get(work.token, {})
        return bool(attempts) if address is None else address in attempts

    def verdict(self, work: Work, usable: list[str], *, idle: bool) -> Failure | None:
        """The failure of work that has had its chances. `idle` says that no worker has anything else to do."""
        attempts = self._of_works.get(work.token, {})
        trusted = [address for address in attempts if address in self._proven and not self._is_failing(address)]
        all_tried = bool(usable) and all(address in attempts for address in usable)
        if not (len(trusted) > 1 or (all_tried and (trusted or idle))):
            return None
        for address in self._of_works.pop(work.token):
            self._in_a_row[address].discard(work.token)  # it was not their fault
        return attempts[(trusted or list(attempts))[-1]]

    def _is_failing(self, address: str) -> bool:
        return len(self._in_a_row[address]) >= _FAILURES_IN_A_ROW
