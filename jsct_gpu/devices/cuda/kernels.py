"""Finding, compiling and launching the CUDA sources. Reading a source needs no CuPy."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel holds the sources inside the package; a checkout, beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
OPTIONS = ("--std=c++17",)
THREADS = 128
CONSTANTS = {"NEIGHBORS": (6, 26), "HOLD": (8, 4, 2, 1)}  # defined at compilation; the first value is the default


def source(name: str, **constants: int) -> str:
    """Headers are pasted in, since CuPy's cache would not notice a change to one."""
    defined = {constant: values[0] for constant, values in CONSTANTS.items()} | constants
    return "".join(f"#define {constant} {value}\n" for constant, value in defined.items()) + _expanded(f"{name}.cu")


def variants() -> Iterator[tuple[str, dict[str, int]]]:
    """The name of each source, with each choice of the constants that it uses."""
    for name in sorted(path.stem for path in FOLDER.rglob("*.cu")):
        used = [constant for constant in CONSTANTS if re.search(rf"\b{constant}\b", _expanded(f"{name}.cu"))]
        for values in product(*(CONSTANTS[constant] for constant in used)):
            yield name, dict(zip(used, values, strict=True))


def _expanded(file_name: str) -> str:
    (path,), lines = FOLDER.rglob(file_name), [f'#line 1 "{file_name}"']
    for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1):
        included = re.fullmatch(r'#include "(.+)"', line)
        lines.append(f'{_expanded(included[1])}\n#line {number + 1} "{file_name}"' if included else line)
    return "\n".join(lines) + "\n"


@cache
def kernel(file: str, name: str, **constants: int) -> Any:
    """A RawKernel, which CuPy compiles on first use for each device, and caches on disk."""
    import cupy

    return cupy.RawKernel(source(file, **constants), name, options=OPTIONS)


def launch_over(count: int, function: Any, *arguments: Any) -> None:
    """A thread for each of `count` items."""
    function((-(-count // THREADS),), (THREADS,), arguments)


def address(array: Any) -> np.uintp:
    return np.uintp(0 if array is None else array.data.ptr)
