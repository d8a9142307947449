"""What an engine keeps from one scan to the next. Code that finds no `Keep` takes and gives back everything itself."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from .cuda.buffers import Buffers

Value = TypeVar("Value")
_MOST_TABLES = 4  # two for each of two energies


class Keep:
    """Without `tables` it keeps only buffers, as for a belt, whose geometry never comes again."""

    def __init__(self, *, tables: bool = True) -> None:
        self.has_tables = tables
        self._buffers: dict[int, Buffers] = {}
        self._tables: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock, self.devices = threading.Lock(), threading.RLock()  # the second for one run at a time

    def buffers(self, index: int) -> "Buffers":
        """Of that GPU."""
        from .cuda.buffers import Buffers

        with self._lock:
            if index not in self._buffers:
                self._buffers[index] = Buffers(index)
            return self._buffers[index]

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
            for buffers in self._buffers.values():
                buffers.release()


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
