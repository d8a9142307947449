"""Numba's cache of machine code, under a key of everything that went into that code.

Numba's own key covers only the file that defines a kernel, and not the parts and constants that it takes from others.
"""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

# Operators on lanes and the compiler's options reach a kernel by no name.
_ALWAYS = {Path(__file__).with_name(name) for name in ("runtime.py", "simd.py", "shuffles.py")}


class CodeCache(FunctionCache):
    """A cache that cannot be read or written costs only the time to compile."""

    @cached_property
    def _digest(self) -> str:
        found = set(_ingredients(self._py_func, set())) | _ALWAYS
        parts = sorted(part.read_bytes() if isinstance(part, Path) else part.encode() for part in found)
        return hashlib.sha256(b"\0".join(parts)).hexdigest()

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), self._digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def _ingredients(function: Any, seen: set[Any]) -> Iterator[Path | str]:
    """The files of a function and of those that it calls, and the constants that they name."""
    seen.add(function)
    yield Path(function.__code__.co_filename)
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, int | float | tuple):
            yield f"{name} = {value!r}"
        elif (part := getattr(value, "py_func", None)) and part not in seen:
            yield from _ingredients(part, seen)
