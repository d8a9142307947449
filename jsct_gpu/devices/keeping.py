"""What an engine keeps from one scan to the next. Code that finds no `Keep` takes and gives back everything itself."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Value = TypeVar("Value")
_MOST_TABLES = 4  # two for each of two energies


class Keep:
    """Without `tables` it keeps only buffers, as for a belt, whose geometry never comes again."""

    def __init__(self, *, tables: bool = True) -> None:
        self.has_tables = tables
        self._pools: dict[Hashable, Any] = {}
        self._tables: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock, self.devices = threading.Lock(), threading.RLock()  # the second for one run at a time

    def pool(self, index: int) -> Any:
        """Of that GPU's memory."""
        import cupy

        with self._lock:
            return self._pools.setdefault(index, cupy.cuda.MemoryPool())

    def lane(self, index: int) -> tuple[Any, Any]:
        """A pool and a stream of their own, for uploads beside a run."""
        import cupy

        with self._lock, cupy.cuda.Device(index):
            if (key := (index, "uploads")) not in self._pools:
                self._pools[key] = cupy.cuda.MemoryPool(), cupy.cuda.Stream(non_blocking=True)
            return self._pools[key]

    def table(self, key: Hashable, make: Callable[[], Value]) -> Value:
        with self._lock:
            value = self._tables.pop(key, None)
        value = make() if value is None else value
        with self._lock:
            self._tables[key] = value
            while len(self._tables) > _MOST_TABLES:
                self._tables.popitem(last=False)
        return value

    def release(self) -> None:
        with self.devices, self._lock:
            self._tables.clear()
            self._pools.clear()


_current: ContextVar[Keep | None] = ContextVar("keep", default=None)


def current_keep() -> Keep | None:
    return _current.get()


@contextmanager
def keeping(keep: Keep | None) -> Iterator[None]:
    token = _current.set(keep)
    try:
        yield
    finally:
        _current.reset(token)
