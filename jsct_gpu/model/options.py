"""The options of a reconstruction, each declared once.

A field of `Options` is a keyword of `reconstruct` and `batch` and a flag of the commands. Its `Kept` says whether
results and checkpoints record it.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from functools import partial, wraps
from typing import Any, TypeVar, cast

from ..support import checks
from ..support.errors import InputError
from .beam.materials import checked_energy, checked_names
from .calibration import CalibrationData
from .catalog import ALGORITHMS, FBP, FILTERS, ONE_PASS, Recipe
from .penalty import Penalty

Check = Callable[[str, Any], Any]
Function = TypeVar("Function", bound=Callable[..., Any])


class Kept(Enum):
    NOWHERE = auto()
    IN_RESULT = auto()
    IN_CHECKPOINT = auto()  # and in the result. It shapes the iterates, so a resumed run must have the same


@dataclass(frozen=True)
class Flag:
    """How the commands offer an option. `parse` reads its text; `bool` makes a switch."""

    group: str
    help: str
    metavar: str | None = None
    parse: Callable[[str], Any] = str
    choices: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Declaration:
    default: Any
    check: Check | None  # None where it takes the scan, the grid or the device to judge the value
    kept: Kept
    flag: Flag | None


def _option(default: Any, check: Check | None, flag: Flag | None, kept: Kept = Kept.IN_CHECKPOINT) -> Any:
    return field(default=default, metadata={"declaration": Declaration(default, check, kept, flag)})


def _one_of(*choices: str) -> Check:
    return partial(checks.one_of, choices=choices)


def _function(name: str, value: Any, takes: str = "one argument") -> Any:
    if not callable(value):
        raise InputError(f"{name} is a {type(value).__name__}; expected a function of {takes}")
    return value


def _number_or_auto(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value != "auto":
        raise InputError(f"{name} is {value!r}; expected 'auto', or a number from 0 up")
    return value if isinstance(value, str) else checks.non_negative(name, value)


def _error_or_auto(name: str, value: Any) -> float | str:
    error = _number_or_auto(name, value)
    if isinstance(error, float) and error and not 1e-9 <= error <= 1e3:
        raise InputError(f"{name} is {error:g}; expected 0, or the error of a line integral, from 1e-9 to 1000")
    return error


def _calibration(name: str, value: Any) -> Any:
    if not isinstance(value, bool | CalibrationData | Mapping | str | os.PathLike):
        raise InputError(f"{name} is a {type(value).__name__}; expected True, a Calibration or its file")
    return value


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


_from_zero = partial(checks.whole, minimum=0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """Checked when made. None, where it is the default, leaves the value to be chosen from the data."""

    algorithm: str = _option(
        "sa-js",
        lambda name, value: checks.one_of(name, value, [*ALGORITHMS, FBP]),
        Flag("algorithm", f"{', '.join(ALGORITHMS)} or {FBP} (default: sa-js)", "NAME"),
    )
    filter: str | None = _option(
        None, _one_of(*FILTERS), Flag("algorithm", f"of fbp: {', '.join(FILTERS)} (default: ramp)", "NAME")
    )
    subsets: Any = _option(None, None, Flag("algorithm", "subsets of the views (default: from the data)", "N", int))
    passes: int | None = _option(
        None,
        _from_zero,
        Flag("algorithm", "effective data passes (default: until converged)", "N", int),
        Kept.IN_RESULT,
    )
    tolerance: float | None = _option(
        None,
        checks.positive,
        Flag("algorithm", "stop at this estimated relative distance from the optimum", parse=float),
        Kept.IN_RESULT,
    )
    track_objective: bool = _option(
        False, checks.flag, Flag("algorithm", "record it after each pass", parse=bool), Kept.NOWHERE
    )
    pad: bool | None = _option(
        None,
        checks.flag,
        Flag(
            "grid",
            "work on a larger grid wherever the object may reach past this one, or never (default: from the data)",
            parse=bool,
        ),
        Kept.IN_RESULT,  # a checkpoint keeps the padding itself
    )
    skip_air: bool | None = _option(
        None,
        checks.flag,
        Flag(
            "grid", "solve only in the box that the silhouettes allow (default: unless --model-error is 0)", parse=bool
        ),
    )
    # Its three fields are flags and settings of their own.
    penalty: Penalty | None = _option(None, partial(checks.instance, kind=Penalty), None)
    prior: Callable[[Any, float], Any] | None = _option(None, partial(_function, takes="a volume and a sigma"), None)
    smoothing: Any = _option(
        1.0,
        _number_or_auto,
        Flag(
            "penalty",
            "above 1 is smoother, below 1 sharper; auto takes what best predicts views that are left out",
            "FACTOR",
            _number_or_text,
        ),
    )
    edge_above: Any = _option(
        None,
        _number_or_auto,
        Flag(
            "penalty",
            "past a step of this, in 1/mm, the penalty stops growing; 0 for never (default: auto, with a model error)",
            "STEP",
            _number_or_text,
        ),
    )
    model_error: Any = _option(
        None,
        _error_or_auto,
        Flag(
            "penalty",
            "how far voxels miss a ray's line integral: auto, a number, or 0 for the plain likelihood (default: auto, "
            "but 0 with --strength)",
            "ERROR",
            _number_or_text,
        ),
    )
    metal_above: Any = _option(
        None,
        _number_or_auto,
        Flag(
            "beam",
            "rays through matter above this, in 1/mm, weigh less; 0 for none (default: auto, with a model error)",
            "MU",
            _number_or_text,
        ),
    )
    energy_kev: float | None = _option(
        None, checked_energy, Flag("beam", "with a spectrum, the volume's energy (default: 70)", "KEV", float)
    )
    materials: list[str] | None = _option(
        None, checked_names, Flag("beam", "with a spectrum, what is there (default: water,aluminium,iron)", "LIST")
    )
    rings: bool | None = _option(
        None, checks.flag, Flag("beam", "estimate each pixel's error of gain with the volume", parse=bool)
    )
    calibrate: Any = _option(None, _calibration, None, Kept.NOWHERE)  # settings hold what was applied
    device: str = _option("auto", None, Flag("engine", "auto (default), cpu, cuda, cuda:N, or cuda:all for all GPUs"))
    projector: Any = _option("auto", None, Flag("engine", "default: auto", choices=("auto", "astra", "native")))
    initial: Any = _option(None, None, Flag("engine", "auto, a value in 1/mm, or a result (.h5) or .npy file", "START"))
    seed: int = _option(0, _from_zero, Flag("engine", "for the order of the subsets (default: 0)", parse=int))
    solver: str = _option(
        "fixed-trust-region",
        _one_of("fixed-trust-region", "trust-region", "closed-form"),
        Flag("engine", "fixed-trust-region (default), trust-region or closed-form", "NAME"),
    )
    table: str = _option(
        "data",
        _one_of("data", "initial"),
        Flag("engine", "where sa-js and osa-js start their table", choices=("data", "initial")),
    )
    lipschitz: str = _option(
        "power",
        _one_of("power", "scaled"),
        Flag("engine", "how gradient descent finds its step", choices=("power", "scaled")),
    )
    callback: Callable[[Any], object] | None = _option(None, _function, None, Kept.NOWHERE)
    slabs: int | None = _option(
        None, checks.whole, Flag("slabs", "at least this many (default: one for each worker)", "N", int), Kept.IN_RESULT
    )
    memory_limit: float | None = _option(
        None,
        checks.size,
        Flag("slabs", "the most that the run may take, such as 8GB (default: what is free)", "SIZE"),
        Kept.NOWHERE,
    )
    scratch: str | os.PathLike[str] | None = _option(
        None,
        None,
        Flag("slabs", "keep finished parts here until the volume is written (default: beside the output)", "DIR"),
        Kept.NOWHERE,
    )
    scheduler: Any = _option(
        None, None, Flag("cluster", "share the slabs among the workers of this Dask cluster", "ADDRESS"), Kept.NOWHERE
    )
    checkpoint: str | os.PathLike[str] | None = _option(
        None, None, Flag("checkpoints", "save the run here; resume if it exists", "FILE"), Kept.NOWHERE
    )
    checkpoint_every: int = _option(1, checks.whole, Flag("checkpoints", "default: 1", "PASSES", int), Kept.NOWHERE)

    def __post_init__(self) -> None:
        for name, declared in DECLARED.items():
            value = getattr(self, name)
            if declared.check is not None and not (value is None and declared.default is None):
                object.__setattr__(self, name, declared.check(name, value))

    @property
    def recipe(self) -> Recipe:
        return ONE_PASS if self.algorithm == FBP else ALGORITHMS[self.algorithm]

    @property
    def analytic_start(self) -> bool:
        return isinstance(self.initial, str) and self.initial == "auto"

    @property
    def states_strength(self) -> bool:
        return self.penalty is not None and self.penalty.strength is not None

    def settings(self, *kept: Kept) -> dict[str, Any]:
        """The options that are kept in those ways, as JSON values. All must have been chosen."""
        found: dict[str, Any] = {}
        for name in (name for name, declared in DECLARED.items() if declared.kept in kept):
            value = getattr(self, name)
            found |= (
                vars(value)
                if isinstance(value, Penalty)
                else {name: "function" if name == "prior" and value else value}
            )
        return found


DECLARED: dict[str, Declaration] = {option.name: option.metadata["declaration"] for option in fields(Options)}
# With several scans, these may be lists.
OF_EACH_SCAN = (
    *("projector", "initial", "penalty", "prior", "smoothing", "edge_above"),
    *("model_error", "metal_above", "rings", "calibrate"),
)
# What else settings hold: the penalty's fields, and what the run worked out for itself.
REPORTED = (
    *(part.name for part in fields(Penalty)),
    *("subset_views", "slab_passes", "division", "kvp", "of_scans", "padding", "trim", "lost"),
    *("longest_path", "lipschitz_bound", "momentum", "retreats"),
)


def is_record(arguments: Mapping[str, Any]) -> bool:
    """Whether they hold a result's whole settings. Alone, a name such as `momentum` would pass for an option."""
    return "padding" in arguments and "algorithm" in arguments


def takes_options(names: Iterable[str] = DECLARED, **defaults: Any) -> Callable[[Function], Function]:
    """Spells out a function's `**options` as those keywords, for `help`, and refuses any other as Python would."""

    def decorate(function: Function) -> Function:
        own = inspect.signature(function)
        *leading, _ = own.parameters.values()
        keywords = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=defaults.get(name, DECLARED[name].default),
                annotation=Options.__annotations__[name],
            )
            for name in names
        ]
        signature = own.replace(parameters=[*leading, *keywords])

        @wraps(function)
        def checked(*arguments: Any, **options: Any) -> Any:
            if arguments and "scans" in options and is_record(options):  # also the name of decompose's first argument
                options["of_scans"] = options.pop("scans")
            kept = (name for name, declared in DECLARED.items() if declared.kept is not Kept.NOWHERE)
            ignored = (*REPORTED, *kept) if is_record(options) else ()
            try:
                signature.bind(*arguments, **{name: options[name] for name in options if name not in ignored})
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(*arguments, **defaults | options)

        vars(checked)["__signature__"] = signature
        return cast(Function, checked)

    return decorate
