"""Our own files of results and of maps."""

import dataclasses
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from ..files import hdf5
from ..files.text import PathLike, as_path, blaming, printable, reading
from ..model.grid import Grid
from ..model.result import PassRecord
from ..results import Maps, Result
from ..support.errors import InputError
from ..support.lazy import LazyVolume, lazily

_COLUMNS = [field.name for field in dataclasses.fields(PassRecord)]
_HINTS = {
    "scan": ". It is a scan: read it with load_scan",
    "result": ". It is a result: read it with load_result",
    "maps": ". It holds maps: read it with load_maps",
}
_OPTIONAL = [field.name for field in dataclasses.fields(PassRecord) if field.default is None]


def kind_of(path: Path) -> str | None:
    """What one of our own files holds."""
    if not hdf5.is_hdf5(path):
        return None
    with hdf5.open_file(path) as file, reading(path):
        return hdf5.own_kind(file)


def load_result(path: PathLike) -> Result:
    """Reads a result that was saved as HDF5."""
    return open_result(as_path("the result", path), hdf5.read_array)


def load_maps(path: PathLike) -> Maps:
    """Reads the maps of a decomposition that were saved as HDF5."""
    return open_maps(as_path("the maps", path), hdf5.read_array)


def _on_disk(file: h5py.File, name: str) -> LazyVolume:
    hdf5.check_written(dataset := hdf5.dataset(file, name))
    return LazyVolume(dataset.shape, dataset.dtype, partial(hdf5.read_slices, Path(file.filename).absolute(), name))


def open_result(path: Path, read: Callable[[h5py.File, str], Any] = _on_disk) -> Result:
    with _opened(path, "result", "is not a result") as file:
        volume, account = read(file, "volume"), _account(file)
        with blaming(path):
            return Result(volume, _grid(file["volume"]), **account)


def open_maps(path: Path, read: Callable[[h5py.File, str], Any] = _on_disk) -> Maps:
    with _opened(path, "maps", "does not hold the maps") as file:
        light, heavy, account = read(file, "light"), read(file, "heavy"), _account(file)
        first, second = (hdf5.attribute_text(file[name], "material") or "" for name in ("light", "heavy"))
        energies = tuple(file.attrs["energies_kev"].tolist())
        if hdf5.check_version(file) > 1:
            account["reliable"] = lazily(lambda values: values != 0, read(file, "reliable"), dtype=bool)
        with blaming(path):
            return Maps(light, heavy, _grid(file["light"]), materials=(first, second), energies_kev=energies, **account)


@contextmanager
def _opened(path: Path, kind: str, denial: str) -> Iterator[h5py.File]:
    with hdf5.open_file(path) as file, reading(path):
        if (found := hdf5.own_kind(file)) != kind:
            raise InputError(f"{printable(path)} {denial} of jsct-gpu{_HINTS.get(found or '', '')}")
        hdf5.check_version(file)
        yield file


def _grid(volume: h5py.Dataset) -> Grid:
    return Grid(volume.shape, volume.attrs["voxel_size_mm"], volume.attrs["center_mm"])


def _account(file: h5py.File) -> dict[str, Any]:
    tables = {name: _table(file, name) for name in ("settings", "versions", *["fit"] * ("fit" in file))}
    return tables | {"history": _history(file), "status": hdf5.attribute_text(file, "status") or ""}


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
