"""Hands bags to workers: each gets its next as soon as it has only to write the last.

Dask's own queue is not used: a worker must know its next bag to read it ahead, and Dask would blame a worker's
death on every bag that was queued there.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from distributed import KilledWorker

from .health import Failures, Versions, live_workers
from .outcomes import Outcome
from .worker import Bag, SharedSettings, Unwritten, run_job, write_job

_log = logging.getLogger("jsct_gpu")
_MOST_DEATHS = 3
_POLL_SECONDS = 0.25


@dataclass(eq=False)
class _Running:
    address: str
    solved: Any  # a future, whose value stays on the worker
    future: Any  # of the outcome
    job: Bag
    following: Bag | None

    @property
    def is_writing(self) -> bool:
        return self.solved.status == "finished" and self.solved.type is Unwritten

    def release(self) -> None:
        self.future.release()
        self.solved.release()


class Dispatcher:
    """`device_of` gives a worker's device from its name. With no worker for `patience` seconds, the rest fails."""

    def __init__(self, client: Any, shared: SharedSettings, device_of: Callable[[Any], str], patience: float) -> None:
        self._client, self._shared, self._device_of, self._patience = client, shared, device_of, patience
        self._queue: deque[Bag] = deque()
        self._running: list[_Running] = []
        self._reserved: dict[str, Bag] = {}  # by the address of the worker that reads it ahead
        self._empty_since: float | None = None
        self._news = threading.Event()
        self._versions, self._failures = Versions(client), Failures()

    def run(self, jobs: list[Bag]) -> Iterator[Outcome]:
        """Yields one outcome for each job, as they finish."""
        self._queue.extend(jobs)
        try:
            while self._queue or self._running or self._reserved:
                self._news.clear()
                workers = self._versions.matching(self._workers())
                yield from self._collect(workers)
                yield from self._give_up(workers, idle=False)
                self._hand_out(workers)
                if not self._running:
                    yield from self._give_up(workers, idle=True)
                if self._queue or self._running:
                    self._news.wait(_POLL_SECONDS)  # a worker that dies or joins sends none
        except OSError as error:
            unfinished = [*(task.job for task in self._running), *self._reserved.values(), *self._queue]
            for job in unfinished:
                yield job.outcome("failed", error=f"the cluster was lost ({error}). Run the batch again")
        finally:
            for task in self._running:
                task.release()

    def _workers(self) -> dict[str, Any]:
        if found := live_workers(self._client):
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
            _log.info("waiting for a worker")
        elif time.monotonic() - self._empty_since > self._patience:
            raise ConnectionError(f"no worker for {self._patience:g} s")
        return found

    def _collect(self, workers: dict[str, Any]) -> Iterator[Outcome]:
        for task in list(self._running):
            if (address := task.address) in workers and not task.future.done():
                continue
            outcome = None
            if address in workers:
                try:
                    outcome = task.future.result(timeout=_POLL_SECONDS * 20)
                except TimeoutError:  # the worker is busy or has just died; the next round tells which
                    continue
                except KilledWorker:
                    pass
                except Exception as error:
                    if self._client.status != "running":
                        raise ConnectionError("the scheduler has gone") from None
                    cause = f"{type(error).__name__}: {error}. Are the same packages installed on the workers?"
                    outcome = task.job.outcome("failed", error=f"the worker could not run it: {cause}")
            self._running.remove(task)
            task.release()
            if outcome is not None and outcome.status == "failed":
                self._failures.failed(address, task.job, outcome)
                self._queue.appendleft(task.job)
            elif outcome is not None:
                self._failures.done(address, task.job, workers)
                yield outcome
            elif outcome := self._after_death(task):
                yield outcome
        for address in self._reserved.keys() - set(self._failures.usable(workers)):
            self._queue.appendleft(self._reserved.pop(address))

    def _after_death(self, task: _Running) -> Outcome | None:
        """The bags being read, reconstructed and written may each be the cause, so from now on each runs alone."""
        if task.following is not None and all(other.job is not task.following for other in self._running):
            task.following.deaths += 1
        task.job.deaths += 1
        if task.job.deaths >= _MOST_DEATHS:
            cause = f"its worker died {_MOST_DEATHS} times. Reconstruct it alone to see why; memory may be short"
            return task.job.outcome("failed", error=cause)
        _log.warning("a worker died while reconstructing %s; trying it again", task.job.input)
        self._queue.append(task.job)
        return None

    def _give_up(self, workers: dict[str, Any], *, idle: bool) -> Iterator[Outcome]:
        usable = self._failures.usable(workers)
        for job in list(filter(self._failures.has_failed, self._queue)):
            if outcome := self._failures.verdict(job, usable, idle=idle):
                self._queue.remove(job)
                yield outcome

    def _next_for(self, address: str) -> Bag | None:
        if address in self._reserved:
            return self._reserved.pop(address)
        untried = (job for job in self._queue if not self._failures.has_failed(job, address))
        if (job := next(untried, None)) is not None:
            if job.deaths and self._tasks_of(address):
                return None
            self._queue.remove(job)
            return job
        # At the end of a batch, an idle worker takes a bag that a busy one has reserved.
        busy = next((other for other in self._reserved if not self._is_free(other)), None)
        return None if busy is None else self._reserved.pop(busy)

    def _tasks_of(self, address: str) -> list[_Running]:
        return [task for task in self._running if task.address == address]

    def _is_free(self, address: str) -> bool:
        """With a slow disk, no more than two volumes wait to be written."""
        tasks = self._tasks_of(address)
        return not tasks or (len(tasks) == 1 and tasks[0].is_writing and not tasks[0].job.deaths)

    def _hand_out(self, workers: dict[str, Any]) -> None:
        idle = [address for address in self._failures.usable(workers) if self._is_free(address)]
        jobs = {address: job for address in idle if (job := self._next_for(address)) is not None}
        for address, job in jobs.items():
            following = next((other for other in self._queue if not self._failures.has_failed(other)), None)
            if following is None or job.deaths or following.deaths:
                following = None
            else:
                self._queue.remove(following)
                self._reserved[address] = following
            arguments = job, following, self._shared, self._device_of(workers[address])
            there = {"workers": [address], "pure": False}
            solved = self._client.submit(run_job, *arguments, **there)
            written = self._client.submit(write_job, job, solved, self._shared, priority=1, **there)
            for future in (solved, written):
                future.add_done_callback(lambda _: self._news.set())
            self._running.append(_Running(address, solved, written, job, following))
