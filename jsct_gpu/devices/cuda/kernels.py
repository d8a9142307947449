"""Finding, compiling and launching the CUDA sources. Reading a source needs no CuPy."""

import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel holds the sources inside the package; a checkout, beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
OPTIONS = ("--std=c++17",)
THREADS = 128


def source(name: str, neighbors: int = 6) -> str:
    """Headers are pasted in, since CuPy's cache would not notice a change to one."""
    return f"#define NEIGHBORS {neighbors}\n{_expanded(f'{name}.cu')}"


def _expanded(file_name: str) -> str:
    lines = [f'#line 1 "{file_name}"']
    for number, line in enumerate((FOLDER / file_name).read_text(encoding="utf-8").splitlines(), 1):
        included = re.fullmatch(r'#include "(.+)"', line)
        lines.append(f'{_expanded(included[1])}\n#line {number + 1} "{file_name}"' if included else line)
    return "\n".join(lines) + "\n"


@cache
def kernel(file: str, name: str, neighbors: int = 6) -> Any:
    """A RawKernel, which CuPy compiles on first use for each device, and caches on disk."""
    import cupy

    return cupy.RawKernel(source(file, neighbors), name, options=OPTIONS)


def launch_over(count: int, function: Any, *arguments: Any) -> None:
    """A thread for each of `count` items."""
    function((-(-count // THREADS),), (THREADS,), arguments)


def address(array: Any) -> np.uintp:
    return np.uintp(0 if array is None else array.data.ptr)
