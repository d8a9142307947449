"""Compiling CPU kernels, and running them on threads.

Kernels release the GIL and run on a plain thread pool. Unlike Numba's own threading layers, that is safe both
under concurrent callers and after a fork.
"""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

import numba
import numpy as np

from .code_cache import CodeCache

# Reference counting is off: atomic counts on shared arrays would serialize the threads. So kernels cannot allocate.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_CACHE_LINE = 64
_LEAST_RANGE_WORK = 400_000  # in rough nanoseconds; a range costs a few calls, and perhaps waking a thread


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles on first use, and caches the machine code on disk where there is a place for it."""
    options: dict[str, Any] = _OPTIONS | {"no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # no writable cache folder
        compiled._cache = CodeCache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """Float32 that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    room = np.empty(size + _CACHE_LINE // 4, np.float32)
    return room[-room.ctypes.data % _CACHE_LINE // 4 :][:size].reshape(shape)


def thread_count() -> int:
    """Follows NUMBA_NUM_THREADS and numba.set_num_threads."""
    return int(numba.get_num_threads())


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="jsct")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def run_ranges(
    task: Callable[[int, int], Any], count: int, *, work: float, step: int | None = None, longest: int | None = None
) -> list[Any]:
    """Calls `task(start, stop)` over ranges that cover `count` items, and returns the results in order.

    A given `step` fixes the ranges, and so the rounding of a sum, whatever the number of threads.
    Otherwise they follow the `work` in all, and hold at most `longest` items.
    """
    threads = min(thread_count(), int(work // _LEAST_RANGE_WORK)) if work >= 2 * _LEAST_RANGE_WORK else 1
    ranges = 1 if threads == 1 else threads * min(int(work // (4 * threads * _LEAST_RANGE_WORK)) + 1, 4)
    step = step or max(min(-(-count // ranges), longest or count), 1)
    starts = range(0, count, step)
    if threads == 1:
        return [task(start, min(start + step, count)) for start in starts]
    results: list[Any] = [None] * len(starts)
    waiting, lock = list(enumerate(starts))[::-1], threading.Lock()

    def drain() -> None:
        while True:
            with lock:
                if not waiting:
                    return
                index, start = waiting.pop()
            results[index] = task(start, min(start + step, count))

    helpers = [_pool.submit(drain) for _ in range(min(threads, len(starts)) - 1)]
    try:
        drain()
    finally:
        with lock:
            waiting.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results
