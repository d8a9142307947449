"""Hands work to workers, each as soon as its device is free, and tries it elsewhere if one fails or dies.

Dask's own queue is not used: a worker must know its next work to read it ahead, and Dask would blame a worker's
death on all that was queued there.
"""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from contextvars import copy_context
from os import PathLike
from os.path import abspath
from threading import Event, Semaphore, Thread
from typing import Any, NamedTuple, TypeVar

from ..devices.keeping import Keep, keeping
from ..support.errors import JsctError, warn
from .failures import Failures
from .work import Call, Failure, Work
from .workers import Task, Workers

Value = TypeVar("Value")
_log = logging.getLogger("jsct_gpu")
_MOST_DEATHS = 3
_POLL_SECONDS = 0.25


class Executor:
    """`devices` are those in this process. With no `workers`, the calling thread does all on the only one."""

    def __init__(self, devices: list[str], workers: Workers | None, keep: Keep | None = None) -> None:
        self.devices, self.workers, self._keep = devices, workers, keep

    def count(self) -> int:
        """Of the workers. Waits for the first."""
        while self.workers and not (found := self.workers.usable()):
            time.sleep(_POLL_SECONDS)
        return len(found) if self.workers else 1

    @property
    def is_remote(self) -> bool:
        return not self.devices

    def call(self, name: str, function: Callable[[str], Value]) -> Value:
        """`function` of a device, where there is one. Its warnings are given here."""
        if not self.is_remote:
            with keeping(self._keep):
                return function(self.devices[0])
        ((value, notes, error),) = self.in_order([Call(name, function)])
        for note in notes:
            warn(note)
        if error:
            raise error
        return value

    def on_one_host(self) -> int:
        """The most workers that share a host's memory."""
        if not (self.is_remote and self.workers and self.count()):
            return len(self.devices)
        return max(Counter(address.rpartition(":")[0] for address in self.workers.usable()).values())

    def all_see(self, paths: Iterable[PathLike[str]]) -> bool:
        """Whether every worker has these files and folders, under the same names."""
        return not (self.workers and self.count()) or self.workers.all_see(list(map(abspath, paths)))

    def as_completed(self, works: Iterable[Work]) -> Generator[tuple[Work, Any], None, None]:
        """Each with its value, or with the Failure of the last worker to try it."""
        if self.workers:
            yield from _Dispatch(self.workers, works).run()
        else:
            for work in works:
                with keeping(self._keep):
                    value = work.run(self.devices[0], None)
                yield work, value

    def in_order(self, works: Iterable[Work]) -> Generator[Any, None, None]:
        """Their values. Raises a failure."""
        waiting, values = deque[str](), dict[str, Any]()

        def noted() -> Iterator[Work]:
            for work in works:
                waiting.append(work.token)
                yield work

        with closing(self.as_completed(noted())) as completed:
            for work, outcome in completed:
                values[work.token] = outcome
                while waiting and waiting[0] in values:
                    if isinstance(value := values.pop(waiting.popleft()), Failure):
                        raise value.error
                    yield value


class _Feed:
    """Draws work one ahead, on a thread of its own: a belt that stands still must hold up no finished work."""

    def __init__(self, works: Iterable[Work], news: Event) -> None:
        self.drawn, self.ended, self._wanted = deque[Work](), False, Semaphore(0)
        self.error: BaseException | None = None
        Thread(target=copy_context().run, args=(self._draw, works, news), name="jsct feed", daemon=True).start()

    def take(self) -> Work:
        work = self.drawn.popleft()
        self._wanted.release()
        return work

    def close(self) -> None:
        self.ended = True
        self._wanted.release()

    def _draw(self, works: Iterable[Work], news: Event) -> None:
        try:
            for work in works:
                self.drawn.append(work)
                news.set()
                if self._wanted.acquire() and self.ended:
                    break
        except BaseException as error:
            self.error = error
        self.ended = True
        news.set()


class _Running(NamedTuple):
    address: str
    task: Task
    work: Work
    following: Work | None


class _Dispatch:
    def __init__(self, workers: Workers, works: Iterable[Work]) -> None:
        self._workers, self._news, self._failures = workers, Event(), Failures()
        self._queue = deque(works if isinstance(works, list) else ())
        self._feed = _Feed(() if isinstance(works, list) else works, self._news)
        self._running: list[_Running] = []
        self._reserved: dict[str, Work] = {}  # by the address of the worker that reads it ahead

    def run(self) -> Iterator[tuple[Work, Any]]:
        feed = self._feed
        try:
            while not feed.ended or feed.drawn or self._queue or self._running or self._reserved:
                self._news.clear()
                workers = self._workers.usable()
                yield from self._collect(workers)
                yield from self._give_up(workers, idle=False)
                self._hand_out(workers)
                if not self._running:
                    yield from self._give_up(workers, idle=True)
                if self._queue or self._running or not feed.ended:
                    self._news.wait(_POLL_SECONDS)  # a worker that dies or joins sends none
        except OSError as error:
            lost = JsctError(f"the cluster was lost ({error}). Run it again")
            for work in [*(running.work for running in self._running), *self._reserved.values(), *self._queue]:
                yield work, Failure(lost)
            if feed.drawn or not feed.ended:
                raise lost from None
        finally:
            feed.close()
            for running in self._running:
                running.work.abandoned = True
            for running in self._running:
                running.task.release()
        if feed.error:
            raise feed.error

    def _collect(self, workers: dict[str, Any]) -> Iterator[tuple[Work, Any]]:
        for running in list(self._running):
            address, task, work, following = running
            try:
                if (value := task.value() if address in workers else None) is None and address in workers:
                    continue
            except ChildProcessError:
                value = None
            self._running.remove(running)
            task.release()
            if isinstance(value, Failure):
                self._failures.failed(address, work, value)
                self._queue.appendleft(work)
            elif value is not None:
                self._failures.done(address, work, workers)
                yield work, value
            elif failure := self._after_death(work, following):
                yield work, failure
        for address in self._reserved.keys() - set(self._failures.usable(workers)):
            self._queue.appendleft(self._reserved.pop(address))

    def _after_death(self, work: Work, following: Work | None) -> Failure | None:
        """What was being read, solved and written may each be the cause, so from now on each runs alone."""
        if following is not None and all(other.work is not following for other in self._running):
            following.deaths += 1
        work.deaths += 1
        if work.deaths >= _MOST_DEATHS:
            cause = f"its worker died {_MOST_DEATHS} times. Run it alone to see why; memory may be short"
            return Failure(JsctError(f"{work.name}: {cause}"))
        _log.warning("a worker died while on %s; trying it again", work.name)
        self._queue.append(work)
        return None

    def _give_up(self, workers: dict[str, Any], *, idle: bool) -> Iterator[tuple[Work, Failure]]:
        usable = self._failures.usable(workers)
        for work in list(filter(self._failures.has_failed, self._queue)):
            if failure := self._failures.verdict(work, usable, idle=idle):
                self._queue.remove(work)
                yield work, failure

    def _next_for(self, address: str) -> Work | None:
        if address in self._reserved:
            return self._reserved.pop(address)
        if self._feed.drawn and not self._queue:
            return self._feed.take()
        untried = (work for work in self._queue if not self._failures.has_failed(work, address))
        if (work := next(untried, None)) is not None:
            if work.deaths and any(running.address == address for running in self._running):
                return None
            self._queue.remove(work)
            return work
        # At the end, an idle worker takes what a busy one has reserved.
        busy = next((other for other in self._reserved if not self._is_free(other)), None)
        return None if busy is None else self._reserved.pop(busy)

    def _is_free(self, address: str) -> bool:
        """With a slow disk, no more than two volumes wait to be written."""
        own = [running for running in self._running if running.address == address]
        return not own or (len(own) == 1 and not own[0].task.has_device() and not own[0].work.deaths)

    def _hand_out(self, workers: dict[str, Any]) -> None:
        idle = [address for address in self._failures.usable(workers) if self._is_free(address)]
        for address, work in {address: work for address in idle if (work := self._next_for(address))}.items():
            following = next((other for other in self._queue if not self._failures.has_failed(other)), None)
            if following is None or work.deaths or following.deaths or not work.reads_ahead:
                following = None
            else:
                self._queue.remove(following)
                self._reserved[address] = following
            task = self._workers.start(address, work, following, self._news.set)
            self._running.append(_Running(address, task, work, following))
