"""Results as HDF5: the one format that keeps everything and can be read back."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..model.errors import InputError
from ..model.grid import Grid
from ..model.result import PassRecord, Result
from . import hdf5
from .hdf5_writing import create, set_attributes, write_array, write_text
from .text import PathLike, as_path, printable, reading

FORMAT_VERSION = 1
_COLUMNS = [field.name for field in dataclasses.fields(PassRecord)]
_OPTIONAL = [field.name for field in dataclasses.fields(PassRecord) if field.default is None]


def write_hdf5(path: Path, result: Result, volume: np.ndarray) -> None:
    grid = result.grid
    with create(path, "result", FORMAT_VERSION) as file:
        set_attributes(file, status=result.status)
        write_array(
            file,
            "volume",
            volume,
            units="1/mm",
            axes="z:y:x",
            voxel_size_mm=grid.voxel_size,
            center_mm=grid.center,
            element_size_um=np.multiply(grid.voxel_size, 1000),  # where Fiji and ilastik look
        )
        write_text(file, "settings", json.dumps(result.settings, default=_plain))
        write_text(file, "versions", json.dumps(result.versions))
        history = file.create_group("history")
        for name in _COLUMNS:
            values = [getattr(record, name) for record in result.history]
            write_array(history, name, np.array(values, dtype=np.int64 if name == "passes" else np.float64))


def is_result(path: Path) -> bool:
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.open_file(path) as file, reading(path):
        return hdf5.own_kind(file) == "result"


def load_result(path: PathLike) -> Result:
    """Reads a result that was saved as HDF5."""
    path = as_path("the result", path)
    with hdf5.open_file(path) as file, reading(path):
        if (kind := hdf5.own_kind(file)) != "result":
            hint = ". It is a scan: read it with load_scan" if kind == "scan" else ""
            raise InputError(f"{printable(path)} is not a result of jsct-gpu{hint}")
        hdf5.check_version(file, FORMAT_VERSION)
        volume, attributes = hdf5.read_array(file, "volume"), file["volume"].attrs
        history, settings, versions = _history(file), _table(file, "settings"), _table(file, "versions")
        try:
            grid = Grid(volume.shape, attributes["voxel_size_mm"], attributes["center_mm"])
            status = hdf5.attribute_text(file, "status") or ""
            return Result(volume, grid, history=history, settings=settings, status=status, versions=versions)
        except InputError as error:
            raise InputError(f"{printable(path)}: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(f"settings holds a {type(value).__name__}; expected only JSON values")


def _table(file: h5py.File, name: str) -> dict[str, Any]:
    table = json.loads(hdf5.dataset_text(file, name) or "null")
    if not isinstance(table, dict):
        raise InputError(f"{printable(file.filename)} has no {name} as a JSON object. It is damaged")
    return table


def _history(file: h5py.File) -> list[PassRecord]:
    names = [name for name in _COLUMNS if name not in _OPTIONAL or f"history/{name}" in file]
    columns = [hdf5.read_array(file, f"history/{name}").tolist() for name in names]
    rows = (zip(names, row, strict=True) for row in zip(*columns, strict=True))
    return [
        PassRecord(**{name: value for name, value in row if name not in _OPTIONAL or not math.isnan(value)})
        for row in rows
    ]
