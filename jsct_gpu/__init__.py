"""Statistical X-ray CT reconstruction with Jensen surrogates, on CUDA or the CPU."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .model.beam.spectrum import Spectrum
from .model.geometry import Geometry
from .model.grid import Grid
from .model.penalty import Penalty
from .preparation.scan import Scan
from .results import Maps, Result
from .support.errors import DeviceError, DivergenceError, InputError, JsctError, JsctWarning, MemoryLimitError

if TYPE_CHECKING:
    from .cluster import batch
    from .engine.belt.streaming import stream
    from .engine.calibration import Calibration, calibrate, load_calibration
    from .engine.objective import objective
    from .engine.reconstruction import decompose, plan_memory, reconstruct
    from .engine.warm import Engine
    from .io import load_geometry, load_maps, load_result, load_scan
    from .objects import find_objects
    from .projectors.pair import projector

# Loaded on first use, so that importing the package stays quick.
_LAZY = {
    "Calibration": ".engine.calibration",
    "Engine": ".engine.warm",
    "batch": ".cluster",
    "calibrate": ".engine.calibration",
    "load_calibration": ".engine.calibration",
    "decompose": ".engine.reconstruction",
    "find_objects": ".objects",
    "load_geometry": ".io",
    "load_maps": ".io",
    "load_result": ".io",
    "load_scan": ".io",
    "objective": ".engine.objective",
    "plan_memory": ".engine.reconstruction",
    "projector": ".projectors.pair",
    "reconstruct": ".engine.reconstruction",
    "stream": ".engine.belt.streaming",
}

__all__ = [
    "Calibration",
    "DeviceError",
    "DivergenceError",
    "Engine",
    "Geometry",
    "Grid",
    "InputError",
    "JsctError",
    "JsctWarning",
    "Maps",
    "MemoryLimitError",
    "Penalty",
    "Result",
    "Scan",
    "Spectrum",
    "__version__",
    "batch",
    "calibrate",
    "decompose",
    "find_objects",
    "load_calibration",
    "load_geometry",
    "load_maps",
    "load_result",
    "load_scan",
    "objective",
    "plan_memory",
    "projector",
    "reconstruct",
    "stream",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
