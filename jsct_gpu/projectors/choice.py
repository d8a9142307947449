"""Which projector serves a device and a geometry."""

import logging
from typing import Any

from ..coverage import check_sources_outside
from ..devices.backend import Backend
from ..devices.discovery import astra_problem
from ..model.geometry import Geometry
from ..support import checks
from ..support.errors import DeviceError, warn
from .base import System

_log = logging.getLogger("jsct_gpu")


def open_system(
    kind: Any, geometry: Geometry, backend: Backend, *, algorithm: str | None = None, announce: bool = True
) -> System:
    """On CUDA, "auto" is ASTRA's pair wherever that is adjoint, as in the paper; but `vr-js` takes the faster one."""
    if not isinstance(kind, str):
        from .operator import OperatorSystem

        return OperatorSystem(geometry, backend, kind)
    checks.one_of("projector", kind, ("auto", "astra", "native"))
    check_sources_outside(geometry, backend.grid)
    if backend.name == "cpu":
        if kind == "astra":
            raise DeviceError("projector is 'astra', but ASTRA projects volumes only on CUDA. On the CPU, use native")
        from .cpu.native import NativeCpuSystem

        return NativeCpuSystem(geometry, backend)

    from .cuda.astra import AstraSystem, astra_limit
    from .cuda.native import NativeCudaSystem

    if kind == "native" or (kind == "auto" and (geometry.detector_radius is None or algorithm == "vr-js")):
        return NativeCudaSystem(geometry, backend)
    if problem := astra_problem() or astra_limit(geometry, backend.grid):
        if kind == "astra":
            raise DeviceError(f"projector is 'astra', but {problem}. Or use the projector native")
        if announce:
            _log.info("projector auto: using native, because %s", problem)
        return NativeCudaSystem(geometry, backend)
    system = AstraSystem(geometry, backend)
    if announce and not system.matched:
        warn(
            "ASTRA's backprojector is not the adjoint of its projector on a flat detector, so the iteration can stall "
            "short of the optimum. Use the projector native, which is matched"
        )
    return system
