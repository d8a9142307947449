"""Which workers can be trusted with a bag: those with the right version that do not keep failing."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from .._version import __version__
from ..files.text import printable
from ..support.errors import JsctError
from .outcomes import Outcome
from .worker import Bag

_log = logging.getLogger("jsct_gpu")
_FAILURES_IN_A_ROW = 2
_WAIT_FOR_A_MATCH = 5  # seconds, since workers join one by one
_SAME = f"and this batch has {__version__}. Install the same version everywhere"


class Versions:
    """Asks the scheduler, and each worker as it joins."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._found: dict[str, str] = {}
        self._none_since: float | None = None
        if (found := client.run_on_scheduler(_version_finder())) != __version__:
            raise JsctError(f"the scheduler at {client.scheduler.address} has {_described(found)}, {_SAME}")

    def matching(self, workers: dict[str, Any]) -> dict[str, Any]:
        """`workers` are names by address."""
        if new := [address for address in workers if address not in self._found]:
            for address, answer in self._client.run(_version_finder(), workers=new, on_error="return").items():
                if isinstance(answer, OSError):  # it has just died
                    continue
                self._found[address] = found = answer if isinstance(answer, str) else ""
                if found != __version__:
                    _log.warning("%s gets no bags: it has %s, %s", named(address, workers), _described(found), _SAME)
        wrong = [address for address in workers if self._found.get(address, __version__) != __version__]
        if not wrong or len(wrong) < len(workers):
            self._none_since = None
        elif self._none_since is None:
            self._none_since = time.monotonic()
        elif time.monotonic() - self._none_since > _WAIT_FOR_A_MATCH:
            each = "; ".join(
                f"{named(address, workers)} has {_described(self._found[address])}" for address in wrong[:4]
            )
            raise JsctError(f"no worker can be used: {each}, {_SAME}")
        return {address: name for address, name in workers.items() if self._found.get(address) == __version__}


def live_workers(client: Any) -> dict[str, Any]:
    """The name of each, by its address."""
    if client.status != "running":
        raise ConnectionError("the scheduler has gone")
    found = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=120)["workers"]
    return {address: facts["name"] for address, facts in found.items()}


def _version_finder() -> Any:
    def find() -> str:  # local, so that it is sent whole to a process that may lack this module
        try:
            import jsct_gpu

            return str(jsct_gpu.__version__)
        except Exception:
            return ""

    return find


def _described(version: str) -> str:
    return f"jsct_gpu {printable(version)}" if version else "no jsct_gpu that loads"


def named(address: str, workers: dict[str, Any]) -> str:
    name = workers.get(address, address)
    return printable(f"the worker at {address}" if name == address else f"the worker {name} at {address}")


class Failures:
    """A failure may be the bag's or the worker's, and only another worker can tell which.

    So a bag that fails is offered to the others, and a worker that keeps failing rests while there are better ones.
    """

    def __init__(self) -> None:
        self._of_bags: dict[str, dict[str, Outcome]] = defaultdict(dict)  # by token, then by address
        self._in_a_row: dict[str, set[str]] = defaultdict(set)  # the tokens that a worker failed since it last did one
        self._proven: set[str] = set()
        self._retired: set[str] = set()

    def failed(self, address: str, job: Bag, outcome: Outcome) -> None:
        self._of_bags[job.token][address] = outcome
        self._in_a_row[address].add(job.token)

    def done(self, address: str, job: Bag, workers: dict[str, Any]) -> None:
        self._proven.add(address)
        self._in_a_row[address].clear()
        for other, outcome in self._of_bags.pop(job.token, {}).items():
            if other not in self._retired:
                retire = self._is_failing(other)
                self._retired |= {other} if retire else set()
                fate = "It gets no more bags while others work" if retire else "Another did it"
                _log.warning("%s failed on %s: %s. %s", named(other, workers), job.input, outcome.error, fate)

    def usable(self, workers: Iterable[str]) -> list[str]:
        return [address for address in workers if not self._is_failing(address)] or list(workers)

    def has_failed(self, job: Bag, address: str | None = None) -> bool:
        """On that worker, or on any."""
        attempts = self._of_bags.get(job.token, {})
        return bool(attempts) if address is None else address in attempts

    def verdict(self, job: Bag, usable: list[str], *, idle: bool) -> Outcome | None:
        """The failure of a bag that has had its chances. `idle` says that no worker has anything else to do."""
        attempts = self._of_bags.get(job.token, {})
        trusted = [address for address in attempts if address in self._proven and not self._is_failing(address)]
        all_tried = bool(usable) and all(address in attempts for address in usable)
        if not (len(trusted) > 1 or (all_tried and (trusted or idle))):
            return None
        for address in self._of_bags.pop(job.token):
            self._in_a_row[address].discard(job.token)  # it was not their fault
        return attempts[(trusted or list(attempts))[-1]]

    def _is_failing(self, address: str) -> bool:
        return len(self._in_a_row[address]) >= _FAILURES_IN_A_ROW
