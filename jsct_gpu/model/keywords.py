"""The options as keywords, for editors and type checkers. `Options` declares them, and a test keeps the two alike."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar

from .calibration import CalibrationData
from .penalty import Penalty

T = TypeVar("T")
ForEach: TypeAlias = Sequence[T | None] | T | None  # with several scans, one for all or one for each
Path = str | os.PathLike[str]
Auto = float | Literal["auto"]


class ProblemKeywords(TypedDict, total=False):
    penalty: ForEach[Penalty]
    smoothing: ForEach[Auto]
    edge_above: ForEach[Auto]
    model_error: ForEach[Auto]
    metal_above: ForEach[Auto]
    energy_kev: float | None
    materials: str | Sequence[str] | None
    calibrate: ForEach[bool | CalibrationData | Mapping[str, Any] | Path]
    device: str
    projector: Any  # auto, astra, native, or your own


class StreamKeywords(ProblemKeywords, total=False):
    algorithm: str
    filter: str | None
    subsets: int | Sequence[Any] | None
    passes: int | None
    tolerance: float | None
    track_objective: bool
    pad: bool | None
    skip_air: bool | None
    prior: ForEach[Callable[[Any, float], Any]]
    rings: ForEach[bool]
    initial: Any  # auto, a number, a volume or maps
    seed: int
    solver: str
    table: str
    lipschitz: str
    callback: Callable[[Any], object] | None
    memory_limit: float | str | None
    scheduler: Any  # an address, a scheduler file, a cluster or a client


class Keywords(StreamKeywords, total=False):
    slabs: int | None
    scratch: Path | None
    checkpoint: Path | None
    checkpoint_every: int
