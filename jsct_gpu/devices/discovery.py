"""Finding devices, and saying why CUDA is unusable when it is."""

import atexit
import logging
import os
import platform
import re
import shutil
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ..model.grid import Grid
from ..support.errors import DeviceError, InputError

if TYPE_CHECKING:
    from .backend import Backend

ALL_GPUS = "cuda:all"
_INSTALL = "Install the cuda extra: pip install '.[cuda]' in the project's folder"
_proven: set[int] = set()
_log = logging.getLogger("jsct_gpu")


@dataclass(frozen=True)
class CudaInfo:
    index: int
    name: str
    capability: str
    total_bytes: int
    free_bytes: int


def cpu_threads() -> int:
    from .cpu.runtime import thread_count

    return thread_count()


def cuda_problem() -> str | None:
    """Why CUDA cannot be used, with the fix; None if it can."""
    if find_spec("cupy") is None:
        return f"CuPy is not installed. {_INSTALL}"
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    no_device = "CUDA_VISIBLE_DEVICES hides every GPU. Unset it" if hidden else "the driver sees no GPU. Try nvidia-smi"
    if problem := _cache_problem():
        return problem
    try:
        cupy = import_module("cupy")
    except Exception as error:  # a broken installation fails in many ways
        return f"CuPy does not load ({_first_line(error)}). {_INSTALL}"
    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            return no_device
    except Exception as error:
        if "NoDevice" in str(error):
            return no_device
        return (
            f"no NVIDIA driver for CUDA 12 answers ({_first_line(error)}). Install driver 525 or later; "
            "in a container, add --gpus all to docker run"
        )
    try:
        cupy.cuda.nvrtc.getVersion()
    except Exception as error:
        return f"NVRTC, the kernel compiler, does not load ({_first_line(error)}). {_INSTALL}"
    return None


def gpu_problem(index: int) -> str | None:
    """Why this GPU cannot run our kernels, with the fix; None if it can. It is tried until it once has."""
    if index in _proven:
        return None
    from .cuda.kernels import kernel

    cupy = import_module("cupy")
    try:
        with cupy.cuda.Device(index), cupy.cuda.using_allocator(None):
            answer = cupy.zeros(1, "int32")
            kernel("probe", "probe")((1,), (1,), (answer,))
            if answer.get()[0] != 1:
                return f"cuda:{index} gives a wrong answer to a trivial kernel. Check it with nvidia-smi"
    except Exception as error:  # the driver, the runtime and the compiler each have their own
        words = f"{type(error).__name__} {error}".lower()
        busy = any(word in words for word in ("unavailable", "busy", "memory"))
        fix = (
            "Another program has it to itself, or has filled it; see nvidia-smi"
            if busy
            else "A new GPU needs a new driver and NVRTC: pip install -U nvidia-cuda-nvrtc-cu12. The oldest is Maxwell"
        )
        return f"cuda:{index} does not run a trivial kernel ({_first_line(error)}). {fix}"
    _proven.add(index)
    return None


@cache
def _cache_problem() -> str | None:
    """CuPy fails if it cannot write to its folder of compiled kernels. Then this gives it a temporary one."""
    folder = os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache"))
    try:
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
        return None
    except OSError as error:
        complaint = f"CuPy's cache {folder} cannot be written ({error.strerror})"
    if "cupy" in sys.modules:
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"  # it chose its folder on import
    else:
        try:
            os.environ["CUPY_CACHE_DIR"] = temporary = tempfile.mkdtemp(prefix="jsct-kernels-")
        except OSError:
            return f"{complaint}, and neither can a temporary folder. Set CUPY_CACHE_DIR to a folder that can"
        atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    _log.info("%s, so each start compiles the kernels anew. To keep them, set CUPY_CACHE_DIR", complaint)
    return None


def astra_problem() -> str | None:
    """Why ASTRA's projectors cannot be used on a working CUDA device, with the fix; None if they can."""
    try:
        astra = import_module("astra")
    except Exception as error:
        if platform.machine() == "aarch64":
            return "ASTRA has no wheel for this processor (aarch64)"
        return f"ASTRA does not load ({_first_line(error)}). {_INSTALL}"
    if tuple(int(part) for part in re.findall(r"\d+", astra.__version__)[:2]) < (2, 5):
        return f"ASTRA {astra.__version__} is installed; 2.5 or later is needed. {_INSTALL}"
    return None


def cuda_devices() -> list[CudaInfo]:
    if cuda_problem():
        return []
    cuda, found = import_module("cupy").cuda, []
    for index in range(cuda.runtime.getDeviceCount()):
        facts = cuda.runtime.getDeviceProperties(index)
        free, total = (0, facts["totalGlobalMem"]) if gpu_problem(index) else cuda.Device(index).mem_info
        found.append(CudaInfo(index, facts["name"].decode(), f"{facts['major']}.{facts['minor']}", total, free))
    return found


def gpu_names(device: str) -> list[str]:
    """Only counted: asking a GPU for more would leave a context of this process in its memory."""
    _require_cuda(device, cuda_problem())
    return [f"cuda:{index}" for index in range(import_module("cupy").cuda.runtime.getDeviceCount())]


def _require_cuda(device: str, problem: str | None) -> None:
    if problem and device != "auto":
        raise DeviceError(f"device is {device!r}, but CUDA is unusable: {problem}. Or use the device cpu")


def check_device(device: Any) -> None:
    if not (isinstance(device, str) and device == ALL_GPUS and gpu_names(device)):
        open_backend(device, Grid(1, 1.0), announce=False)


def _usable_gpu(named: int | None, *, any_other: bool) -> tuple[int, str | None]:
    """The one named, or else the current one; and its problem. With `any_other`, one that works may stand in."""
    runtime = import_module("cupy").cuda.runtime
    first, count = runtime.getDevice() if named is None else named, runtime.getDeviceCount()
    if first >= count:
        raise DeviceError(f"device is 'cuda:{first}', but the GPUs here are numbered 0 to {count - 1}")
    if not (problem := gpu_problem(first)):
        return first, None
    others = (index for index in range(count * any_other) if index != first and not gpu_problem(index))
    return next(((index, None) for index in others), (first, problem))


def open_backend(device: str, grid: Grid, *, preferred_index: int | None = None, announce: bool = True) -> "Backend":
    """`preferred_index` is the GPU that holds the caller's arrays; otherwise "cuda" is the current one."""
    match = re.fullmatch(r"auto|cpu|cuda(?::([0-9]{1,4}))?", device) if isinstance(device, str) else None
    if not match:
        raise InputError(f"device is {device!r}; expected auto, cpu, cuda, cuda:N or {ALL_GPUS}")
    index, problem = 0, None if device == "cpu" else cuda_problem()
    if not problem and device != "cpu":
        index, problem = _usable_gpu(int(match[1]) if match[1] else preferred_index, any_other=device == "auto")
    _require_cuda(device, problem)
    backend: Backend
    if problem or device == "cpu":
        from .cpu.backend import CpuBackend

        backend = CpuBackend(grid)
    else:
        from .cuda.backend import CudaBackend

        backend = CudaBackend(grid, index)
    if device == "auto" and announce:
        reason = f"CUDA is unusable: {problem}" if problem else "a GPU is available"
        _log.info("device auto: using %s, because %s", "the CPU" if problem else backend.name, reason)
    return backend


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))), repr(error))
