"""Our own result files."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import h5py

from ..files import hdf5
from ..files.text import PathLike, as_path, printable, reading
from ..model.errors import InputError
from ..model.grid import Grid
from ..model.result import PassRecord, Result

_COLUMNS = [field.name for field in dataclasses.fields(PassRecord)]
_OPTIONAL = [field.name for field in dataclasses.fields(PassRecord) if field.default is None]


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
        hdf5.check_version(file)
        volume, attributes = hdf5.read_array(file, "volume"), file["volume"].attrs
        history, settings, versions = _history(file), _table(file, "settings"), _table(file, "versions")
        try:
            grid = Grid(volume.shape, attributes["voxel_size_mm"], attributes["center_mm"])
            status = hdf5.attribute_text(file, "status") or ""
            return Result(volume, grid, history=history, settings=settings, status=status, versions=versions)
        except InputError as error:
            raise InputError(f"{printable(path)}: {error}") from None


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
