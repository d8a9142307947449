"""What a reconstruction returns."""

import platform
import sys
from dataclasses import dataclass, field
from typing import Any

from .._version import __version__
from ..support import checks
from ..support.errors import InputError
from .grid import Grid


@dataclass(frozen=True)
class PassRecord:
    """One effective pass through the data."""

    passes: int  # done so far
    seconds: float  # spent in those passes, without set-up, callbacks or the objective
    change: float  # RMS change of the volume in this pass, in 1/mm
    objective: float | None = None  # on request
    distance: float | None = None  # estimated RMS distance to the optimum, over the volume's RMS


def library_versions() -> dict[str, str]:
    loaded = {name: sys.modules.get(name) for name in ("numpy", "scipy", "numba", "cupy", "astra")}
    versions = {name: str(module.__version__) for name, module in loaded.items() if module is not None}
    return {"jsct_gpu": __version__, "python": platform.python_version(), **versions}


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    """The fields of a `Result`."""

    volume: Any
    grid: Grid
    history: list[PassRecord] = field(default_factory=list, kw_only=True)
    settings: dict[str, Any] = field(default_factory=dict, kw_only=True)
    status: str = field(default="completed", kw_only=True)
    fit: dict[str, Any] = field(default_factory=dict, kw_only=True)
    versions: dict[str, str] = field(default_factory=library_versions, kw_only=True)

    def __post_init__(self) -> None:
        shape = getattr(self.volume, "shape", None)
        if shape != checks.instance("grid", self.grid, Grid).shape:
            raise InputError(f"volume has shape {shape}; expected an array of the grid's shape, {self.grid.shape}")
        checks.one_of("status", self.status, ("completed", "converged", "stopped", "unconverged", "diverged"))

    def __repr__(self) -> str:
        return f"<Result: {self.grid}, {len(self.history)} passes, {self.status}>"
