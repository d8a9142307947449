"""Small copies between the host and a GPU that make neither wait. They pass through CuPy's pinned pool."""

from typing import Any

import cupy
import cupyx
import numpy as np

from ...support.checks import size_text
from ...support.errors import MemoryLimitError

_SMALL, _MOST_UNDER_WAY = 1 << 22, 1 << 26  # bytes


class Transfers:
    def __init__(self) -> None:
        self._under_way: list[np.ndarray] = []  # which must outlive their copies

    def upload(self, values: np.ndarray, target: Any) -> None:
        stream = cupy.cuda.get_current_stream()
        if (staged := self._staged(target)) is None:
            target.set(np.ascontiguousarray(values, target.dtype), stream)
            self.wait()
        else:
            staged[...] = values
            target.set(staged, stream)

    def download_later(self, values: Any) -> np.ndarray:
        if (staged := self._staged(values)) is None:
            return values.get()
        return cupy.ascontiguousarray(values).get(out=staged, blocking=False)

    def download(self, values: Any) -> np.ndarray:
        found = self.download_later(values)
        self.finish()
        return found

    def wait(self) -> None:
        cupy.cuda.get_current_stream().synchronize()
        self._under_way.clear()

    def finish(self) -> None:
        if self._under_way:
            self.wait()

    def _staged(self, like: Any) -> np.ndarray | None:
        if not 0 < like.nbytes <= _SMALL:
            return None
        if sum(own.nbytes for own in self._under_way) > _MOST_UNDER_WAY:
            self.wait()
        try:
            self._under_way.append(cupyx.empty_pinned(like.shape, like.dtype))
        except cupy.cuda.runtime.CUDARuntimeError:
            return None
        return self._under_way[-1]


def pinned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Float32, outside CuPy's pinned pool, which rounds up to a power of two and keeps the memory."""
    count = int(np.prod(shape))
    try:
        memory = cupy.cuda.PinnedMemoryPointer(cupy.cuda.PinnedMemory(4 * count), 0)
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise MemoryLimitError(
            f"the rays do not fit on the GPU, and the host cannot pin {size_text(4 * count)} for them ({error}). "
            "Raise the limit on locked memory (ulimit -l; docker run --ulimit memlock=-1), or bin the scan"
        ) from None
    array = np.frombuffer(memory, np.float32, count).reshape(shape)
    array.fill(0)
    return array
