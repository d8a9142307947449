"""Argument checks whose messages name the field, what was found and what was expected."""

import difflib
import math
import numbers
import re
from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import psutil

from .control_groups import room_in_control_groups
from .errors import InputError, MemoryLimitError

T = TypeVar("T")
_ON_CUDA = (2, 13)  # DLPack's numbers for a GPU's memory, and for managed memory


def _scalar(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def finite(name: str, value: Any) -> float:
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}; expected one finite number")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name} is {_scalar(value)!r}; expected a number above 0")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise InputError(f"{name} is {_scalar(value)!r}; expected 0 or more")
    return float(value)


def whole(name: str, value: Any, minimum: int = 1) -> int:
    if finite(name, value) != int(value) or value < minimum:
        raise InputError(f"{name} is {_scalar(value)!r}; expected a whole number of at least {minimum}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; expected True or False")
    return bool(value)


def per_axis(name: str, value: Any, axes: tuple[str, ...], check: Callable[[str, Any], T]) -> tuple[T, ...]:
    """One checked value for each axis; a single value serves for all."""
    value = _scalar(value)
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        return (check(name, value),) * len(axes)
    values = tuple(value)
    if len(values) != len(axes):
        raise InputError(f"{name} has {len(values)} values; expected one, or {len(axes)} as ({', '.join(axes)})")
    return tuple(check(f"{name} ({axis})", item) for axis, item in zip(axes, values, strict=True))


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"{name} is {value!r}; expected one of {', '.join(choices)}.{hint}")


def instance(name: str, value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputError(
            f"{name} is a {type(value).__name__}; expected a jsct_gpu.{kind.__name__.removesuffix('Data')}"
        )
    return value


def cuda_index(array: Any) -> int | None:
    """The device that holds a CuPy array; None for anything else."""
    return int(array.device.id) if type(array).__module__.partition(".")[0] == "cupy" else None


def on_cuda(array: np.ndarray, index: int) -> Any:
    import cupy

    with cupy.cuda.Device(index):
        return cupy.asarray(array, blocking=True)


def adopted(array: Any) -> Any:
    """Another library's array as NumPy's or CuPy's, through DLPack and without a copy. Anything else stays as it is."""
    if isinstance(array, np.ndarray) or cuda_index(array) is not None or not hasattr(array, "__dlpack_device__"):
        return array
    try:
        return import_module("cupy" if array.__dlpack_device__()[0] in _ON_CUDA else "numpy").from_dlpack(array)
    except (BufferError, RuntimeError, ImportError) as error:
        raise InputError(f"a {type(array).__name__} cannot be taken through DLPack: {error}") from None


def host_array(name: str, value: Any) -> np.ndarray:
    """`value` as a NumPy array of real numbers, without a copy if it is one already."""
    try:
        array = np.asarray(value if cuda_index(value) is None else value.get())
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "buif":
        raise InputError(f"{name} holds {array.dtype} values; expected real numbers")
    return array


def real_array(name: str, value: Any) -> Any:
    """As `host_array`, but a CuPy array stays on its GPU."""
    return value if cuda_index(value) is not None and value.dtype.kind in "buif" else host_array(name, value)


def finite_array(name: str, value: Any) -> np.ndarray:
    array = host_array(name, value)
    if bad := array.size - np.count_nonzero(np.isfinite(array)):
        raise InputError(f"{name} holds {bad} NaN or infinite values; expected finite numbers")
    return array


def size_text(size: float) -> str:
    """A number of bytes for a person to read."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def size(name: str, value: Any) -> float:
    """Bytes, as a number or as text such as 8GB, 512M or 1.5GiB."""
    if not isinstance(value, str):
        return positive(name, value)
    if not (found := re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", value.lower())):
        raise InputError(f"{name} is {value!r}; expected bytes, such as 8GB, 512MiB or 8e9")
    return positive(name, float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))


def free_host_bytes() -> int:
    """Memory that this process can still take, within the limits of its control groups and its address space."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available, *room_in_control_groups(used.rss)]
    for name, taken in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", used.rss))):
        if hasattr(psutil, name) and (cap := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
            limits.append(cap - taken)
    return max(int(min(limits)), 0)


def require_host_memory(what: str, size: int, fix: str) -> None:
    if size > 1 << 24 and size > (free := free_host_bytes()):
        raise MemoryLimitError(
            f"{what} needs {size_text(size)} ({size} bytes) of host memory, and {size_text(free)} is free. {fix}"
        )
