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
from .sheared import ShearedSystem, shear_of

_log = logging.getLogger("jsct_gpu")


def open_system(
    kind: Any,
    geometry: Geometry,
    backend: Backend,
    *,
    algorithm: str | None = None,
    exact: bool = True,
    announce: bool = True,
) -> System:
    """On CUDA, "auto" is ASTRA's pair wherever that is adjoint, as in the paper; but `vr-js` takes the faster one.

    Unless the native weights must be `exact`, a tilted detector is sheared.
    """
    if not isinstance(kind, str):
        from .operator import OperatorSystem

        return OperatorSystem(geometry, backend, kind)
    checks.one_of("projector", kind, ("auto", "astra", "native"))
    check_sources_outside(geometry, backend.grid)

    def native(system: type[System]) -> System:
        shear = None if exact else shear_of(geometry)
        return ShearedSystem(geometry, backend, system, shear) if shear else system(geometry, backend)

    if backend.name == "cpu":
        if kind == "astra":
            raise DeviceError("projector is 'astra', but ASTRA projects volumes only on CUDA. On the CPU, use native")
        from .cpu.native import NativeCpuSystem

        return native(NativeCpuSystem)

    from .cuda.astra import AstraSystem, astra_limit
    from .cuda.native import NativeCudaSystem

    if kind == "native" or (kind == "auto" and (geometry.detector_radius is None or algorithm == "vr-js")):
        return native(NativeCudaSystem)
    if problem := astra_problem() or astra_limit(geometry, backend.grid):
        if kind == "astra":
            raise DeviceError(f"projector is 'astra', but {problem}. Or use the projector native")
        if announce:
            _log.info("projector auto: using native, because %s", problem)
        return native(NativeCudaSystem)
    system = AstraSystem(geometry, backend)
    if announce and not system.matched:
        warn(
            "ASTRA's backprojector is not the adjoint of its projector on a flat detector, so the iteration can stall "
            "short of the optimum. Use the projector native, which is matched"
        )
    return system
