"""Results as HDF5: the one format that keeps everything and can be read back."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..files.hdf5_writing import create, set_attributes, write_array, write_text
from ..model.errors import InputError
from ..model.result import PassRecord, Result


def write_hdf5(path: Path, result: Result, volume: np.ndarray) -> None:
    grid = result.grid
    with create(path, "result") as file:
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
        for name in (field.name for field in dataclasses.fields(PassRecord)):
            values = [getattr(record, name) for record in result.history]
            write_array(history, name, np.array(values, dtype=np.int64 if name == "passes" else np.float64))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(f"settings holds a {type(value).__name__}; expected only JSON values")
