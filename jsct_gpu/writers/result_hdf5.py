"""Results as HDF5: the one format that keeps everything and can be read back."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..files.hdf5_writing import create, set_attributes, write_array, write_text
from ..model.beam.maps import MapsData
from ..model.grid import Grid
from ..model.result import PassRecord, ResultData
from ..model.volumes import as_floats
from ..support.errors import InputError
from .marks import incompleteness


def write_hdf5(path: Path, result: ResultData) -> None:
    with create(path, "result") as file:
        write_volume(file, "volume", as_floats(result.volume), result.grid, "1/mm")
        write_account(file, result)


def write_volume(file: h5py.File, name: str, volume: Any, grid: Grid, units: str) -> None:
    write_array(
        file,
        name,
        volume,
        units=units,
        axes="z:y:x",
        voxel_size_mm=grid.voxel_size,
        center_mm=grid.center,
        element_size_um=np.multiply(grid.voxel_size, 1000),  # where Fiji and ilastik look
    )


def write_account(file: h5py.File, made: ResultData | MapsData) -> None:
    """How it was made."""
    set_attributes(file, status=made.status)
    if mark := incompleteness(made):
        set_attributes(file, incomplete=mark)
    for name in ("settings", "versions", "fit"):
        write_text(file, name, json.dumps(getattr(made, name), default=_plain))
    history = file.create_group("history")
    for name in (field.name for field in dataclasses.fields(PassRecord)):
        values = [getattr(record, name) for record in made.history]
        write_array(history, name, np.array(values, dtype=np.int64 if name == "passes" else np.float64))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(f"settings holds a {type(value).__name__}; expected only JSON values")
