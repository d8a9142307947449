"""The flags that several commands share, and the arguments that they stand for."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...coverage import default_grid
from ...model.geometry import Geometry
from ...model.grid import Grid
from ...model.options import DECLARED, OF_EACH_SCAN
from ...model.penalty import Penalty
from ...model.scan import ScanData
from ...support import checks
from ...support.errors import InputError

_TITLES = {
    "grid": "grid (one value, or three as Z Y X; default: the scanned region)",
    "penalty": "penalty (default: from the data)",
}
_PENALTY = ("strength", "delta", "neighbors")
_PROBLEM = ("grid", "penalty", "beam", "engine")  # the groups of flags that say what is solved, and on what


class Once(argparse.Action):
    """For a flag whose first value would otherwise be dropped without a word."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if getattr(namespace, self.dest) not in (self.default, values):
            parser.error(f"{option_string} is given twice, and this command takes only one")
        setattr(namespace, self.dest, values)


class Each(argparse.Action):
    """One value, or a list if the flag is repeated: once for each scan."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, values if earlier is None else [*_listed(earlier), values])


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def for_scans(args: argparse.Namespace, scans: int) -> None:
    """For one scan, the last of a repeated flag holds."""
    for name, value in given(args, *(name for name in (*OF_EACH_SCAN, *_PENALTY) if name in args)).items():
        if scans == 1 and name != "calibrate":
            setattr(args, name, _listed(value)[-1])


def add_command(subparsers: Any, name: str, summary: str) -> argparse.ArgumentParser:
    return subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")


def add_output(
    parser: argparse.ArgumentParser, metavar: str, meaning: str, default: str | None = None, *, several: bool = False
) -> None:
    how: dict[str, Any] = {"nargs": "+", "action": "extend"} if several else {"default": default, "action": Once}
    parser.add_argument("-o", "--output", type=Path, required=default is None, metavar=metavar, help=meaning, **how)
    _add_manners(parser)


def add_outputs(parser: argparse.ArgumentParser, meaning: str, *, required: bool = True) -> None:
    meaning += "; repeat it for several"
    parser.add_argument("-o", "--output", type=Path, required=required, action="append", metavar="FILE", help=meaning)
    _add_manners(parser)


def _add_manners(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress or notes, only warnings")


def add_flag(parser: Any, name: str) -> None:
    """An option of `reconstruct`. A flag that is not given is None and is not passed on, so it needs no default."""
    declared, spelling = DECLARED[name], "--" + name.replace("_", "-")
    flag = declared.flag
    assert flag is not None
    if flag.parse is bool:
        action = "store_true" if declared.default is False else argparse.BooleanOptionalAction
        parser.add_argument(spelling, action=action, default=None, help=flag.help)
    else:
        how: dict[str, Any] = {"type": flag.parse, "action": Each if name in OF_EACH_SCAN else "store"}
        parser.add_argument(spelling, metavar=flag.metavar, choices=flag.choices, help=flag.help, **how)


def add_group(parser: argparse.ArgumentParser, group: str) -> Any:
    added = parser.add_argument_group(_TITLES.get(group, group))
    for name in _names_in(group):
        add_flag(added, name)
    return added


def add_problem_options(parser: argparse.ArgumentParser) -> Any:
    """Returns the grid's group."""
    grid, penalty, beam, _ = (add_group(parser, group) for group in _PROBLEM)
    grid.add_argument("--shape", nargs="+", metavar="N", help="voxels along each axis")
    grid.add_argument("--voxel-size", nargs="+", metavar="MM", help="edges of a voxel")
    grid.add_argument("--grid-center", nargs="+", type=float, metavar="MM", help="position of the grid's centre")
    meaning = "find how the scanner differs from its description; or take that from jsct calibrate, for each scan"
    beam.add_argument("--calibrate", nargs="*", type=Path, metavar="FILE", help=meaning)
    penalty.add_argument(
        "--strength", type=float, action=Each, metavar="LAMBDA", help="the penalty's weight; 0 for none"
    )
    penalty.add_argument("--delta", type=float, action=Each, help="the difference in 1/mm above which edges are kept")
    penalty.add_argument("--neighbors", type=int, metavar="{6,26}", help="neighbours of a voxel (default: 6)")
    return grid


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def group_options(args: argparse.Namespace, *groups: str) -> dict[str, Any]:
    """Checked at once, so that a mistake costs no reading of a scan."""
    options = given(args, *_names_in(*groups))
    for name, value in options.items():
        if check := DECLARED[name].check:
            for own in _listed(value):
                check("--" + name.replace("_", "-"), own)
    return options


def problem_options(args: argparse.Namespace) -> dict[str, Any]:
    options = group_options(args, *_PROBLEM)
    if penalty := {name: _listed(value) for name, value in given(args, *_PENALTY).items()}:
        if len(counts := set(map(len, penalty.values())) - {1}) > 1:
            raise InputError("--strength and --delta are repeated unequally; expected each once, or once for each scan")
        each = [
            Penalty(**{name: own[n % len(own)] for name, own in penalty.items()}) for n in range(max(counts, default=1))
        ]
        options["penalty"] = each if each[1:] else each[0]
    if args.initial is not None:
        starts = [
            _read_volume(Path(own)) if _number_or_auto(own) is None else _number_or_auto(own)
            for own in _listed(args.initial)
        ]
        options["initial"] = starts if starts[1:] else starts[0]
    if args.calibrate is not None:
        from ...engine.calibration import load_calibration

        found = [load_calibration(path) for path in args.calibrate]
        options["calibrate"] = found if found[1:] else found[0] if found else True
    return options


def run_options(args: argparse.Namespace, *more_groups: str) -> dict[str, Any]:
    return group_options(args, "algorithm", *more_groups) | problem_options(args)


def _names_in(*groups: str) -> list[str]:
    return [name for name, declared in DECLARED.items() if declared.flag and declared.flag.group in groups]


def input_files(args: argparse.Namespace) -> list[Path]:
    """Those that the flags of the problem name."""
    starts = [Path(own) for own in _listed(args.initial) if own is not None and _number_or_auto(own) is None]
    return [*starts, *(args.calibrate or ())]


@dataclass(frozen=True)
class GridRequest:
    """What the flags say about the grid. The rest is chosen so that the grid covers the scanned region."""

    shape: tuple[int, ...] | None
    voxel_size: tuple[float, ...] | None
    center: tuple[float, ...] | None

    @classmethod
    def from_flags(cls, args: argparse.Namespace) -> "GridRequest":
        return cls(
            _per_axis("--shape", args.shape, checks.whole),
            _per_axis("--voxel-size", args.voxel_size, checks.positive),
            _per_axis("--grid-center", args.grid_center, checks.finite),
        )

    def of(self, scan: ScanData) -> Grid | None:
        """A scan on disk may have to be read for its geometry, so that is asked for only if it matters."""
        if self.shape and self.voxel_size:
            return Grid(self.shape, self.voxel_size, self.center or 0.0)
        return self(scan.geometry) if self.shape or self.voxel_size or self.center else None

    def one_slice(self, geometry: Geometry, z: float | None) -> Grid:
        grid = self(geometry) or default_grid(geometry)
        z = grid.coordinates()[0][grid.shape[0] // 2] if z is None else z
        return Grid((1, *grid.shape[1:]), grid.voxel_size, (checks.finite("--slice", z), *grid.center[1:]))

    def __call__(self, geometry: Geometry) -> Grid | None:
        if self.shape and self.voxel_size:
            return Grid(self.shape, self.voxel_size, self.center or 0.0)
        if not (self.shape or self.voxel_size or self.center):
            return None
        region = default_grid(geometry)
        extent = np.multiply(region.shape, region.voxel_size)
        voxel_size = self.voxel_size or ((extent / self.shape).tolist() if self.shape else region.voxel_size)
        shape = self.shape or np.maximum(np.round(extent / voxel_size), 1).tolist()
        return Grid(shape, voxel_size, self.center or region.center)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}. Choose another output") from None


def _per_axis(flag: str, words: list[Any] | None, check: Any) -> Any:
    if words is None:
        return None
    try:
        values = [float(part) for word in words for part in str(word).split(",")]
    except ValueError:
        raise InputError(f"{flag} is {' '.join(words)!r}; expected one number, or three as Z Y X") from None
    return checks.per_axis(flag, values[0] if len(values) == 1 else values, ("z", "y", "x"), check)


def _number_or_auto(text: str) -> float | str | None:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        return None


def _read_volume(path: Path) -> Any:
    from ...files.text import reading
    from ...io import load_maps, load_result
    from ...readers.result_hdf5 import kind_of

    if not path.is_file():
        raise InputError(f"--initial is {str(path)!r}; expected auto, a number, or a result or .npy file that exists")
    if path.suffix.lower() != ".npy":
        return load_maps(path) if kind_of(path) == "maps" else load_result(path).volume
    with reading(path):
        return np.load(path, mmap_mode="r")
