"""One scan over the workers of a Dask cluster, a slab at a time each."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from time import sleep
from typing import Any
from warnings import catch_warnings, filterwarnings

from ..engine.slabs.cuts import Cut
from ..engine.slabs.split import Split, solve_slab
from ..engine.solving import Solved, result_of
from ..engine.task import define
from ..model.grid import Grid
from ..preparation.scan import Scan
from ..results import Result
from ..support.errors import InputError, JsctError, MemoryLimitError
from .health import Versions, live_workers

_log = logging.getLogger("jsct_gpu")
_POLL_SECONDS = 0.1
_MOST_DEATHS = 3


def on_cluster(scan: Scan, grid: Grid | None = None, *, scheduler: Any, **options: Any) -> Result:
    """`reconstruct`, in a slab for each worker of `scheduler`: an address, a scheduler file, a cluster or a client.

    Slabs are made thinner if they do not fit. That of a worker that dies goes to another. No callback is called.
    """
    if find_spec("distributed") is None:
        raise JsctError("a scheduler needs Dask. Install it with pip install '.[cluster]' in the project's folder")
    from .connection import joined

    task = define(scan, grid, options | {"callback": None})
    try:
        split = Split(task)
    except InputError as obstacle:
        raise InputError(f"a scheduler is given, but {obstacle}. Leave it out") from None
    with joined(scheduler) as client:
        workers = _Workers(client, Versions(client), split)
        count = workers.wait_for_some()
        while True:
            cuts = split.cuts(count)
            _log.info("solving in %d slabs", len(cuts))
            with suppress(*[MemoryLimitError] * (max(len(cut.kept) for cut in cuts) > 1)):
                solved = split.gather(cuts, workers.solve(cuts), split.new_volume())
                break
            count *= 2
    return result_of(task, solved)


class _Workers:
    """Slabs go to named workers, so that one with another version gets none, and a death is blamed on one slab."""

    def __init__(self, client: Any, versions: Versions, split: Split) -> None:
        self._client, self._versions, self._split = client, versions, split

    def wait_for_some(self) -> int:
        if not self._usable():
            _log.info("waiting for a worker")
        while not (found := self._usable()):
            sleep(_POLL_SECONDS)
        return len(found)

    def solve(self, cuts: list[Cut]) -> Iterator[tuple[Cut, Solved]]:
        queue, running, failed = [(cut, 0) for cut in cuts], dict[str, tuple[Any, Cut, int]](), dict[str, Exception]()
        try:
            while queue or running:
                workers = self._usable()
                for address, (future, cut, deaths) in list(running.items()):
                    try:
                        solved = self._collect(future, address in workers)
                    except (JsctError, RuntimeError) as error:
                        if isinstance(error, InputError | MemoryLimitError):
                            raise
                        _log.warning("the worker at %s failed, and gets no more slabs: %s", address, error)
                        failed[address] = error
                        queue.append((cut, deaths))
                    except ConnectionError:
                        if deaths + 1 >= _MOST_DEATHS:
                            raise JsctError(f"{_MOST_DEATHS} workers died on one slab. Memory may be short") from None
                        _log.warning("a worker died; its slab goes to another")
                        queue.append((cut, deaths + 1))
                    else:
                        if solved is None:
                            continue
                        yield cut, solved
                    running.pop(address)[0].release()
                if queue and workers and failed.keys() >= workers.keys():
                    raise next(iter(failed.values()))
                for address in [address for address in workers if address not in running | failed][: len(queue)]:
                    cut, deaths = queue.pop(0)
                    running[address] = self._submit(cut, address), cut, deaths
                sleep(_POLL_SECONDS)
        finally:
            for future, _, _ in running.values():
                future.release()

    def _usable(self) -> dict[str, Any]:
        return self._versions.matching(live_workers(self._client))

    def _submit(self, cut: Cut, address: str) -> Any:
        slab = replace(self._split.slab(cut, self._split.task.options.device), cuda_index=None)
        with catch_warnings():
            filterwarnings("ignore", "Sending large graph")  # data that is scattered ahead would die with its worker
            return self._client.submit(solve_slab, slab, workers=[address], pure=False)

    @staticmethod
    def _collect(future: Any, alive: bool) -> Solved | None:
        """None while it runs. Raises ConnectionError if its worker has died."""
        from distributed import KilledWorker

        try:
            if alive:
                return future.result(timeout=5) if future.done() else None
        except TimeoutError:  # the next round tells whether the worker is busy or dead
            return None
        except KilledWorker:
            pass
        raise ConnectionError
