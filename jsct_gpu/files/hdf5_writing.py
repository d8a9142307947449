"""Our own HDF5 files: checksummed, versioned and safe on a full disk."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._version import __version__
from ..support.lazy import LazyVolume, runs_of
from .versions import FORMAT_VERSIONS

_CHUNK_BYTES = 1 << 20


class _PatientFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one and may crash at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0


@contextmanager
def create(path: Path, kind: str) -> Iterator[h5py.File]:
    """A new file marked as our `kind` of file, with its version. A failed write raises OSError at the end."""
    version = FORMAT_VERSIONS[kind]
    with _PatientFile(path, "w+") as raw:
        try:
            # The 1.10 layout is the oldest in which all metadata has checksums.
            with h5py.File(raw, "w", libver=("v110", "v110")) as file:
                set_attributes(file, format=f"jsct-gpu {kind}", format_version=version, creator_version=__version__)
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


def fixed_text(text: str) -> np.ndarray:
    """Text of fixed length. HDF5 keeps the variable kind in a heap that has no checksum."""
    raw = text.encode()
    return np.array(raw, dtype=h5py.string_dtype(length=max(len(raw), 1)))


def set_attributes(item: h5py.HLObject, **attributes: Any) -> None:
    for name, value in attributes.items():
        item.attrs[name] = fixed_text(value) if isinstance(value, str) else value


def write_array(group: h5py.Group, name: str, array: Any, **attributes: Any) -> None:
    """Writes an array of one or more axes in checksummed chunks."""
    layout: dict[str, Any] = {}
    if array.size:
        chunks, room = [], max(_CHUNK_BYTES // array.dtype.itemsize, 1)
        for length in reversed(array.shape):
            chunks.append(math.ceil(length / math.ceil(length / room)))  # even parts, so the last is not padded
            room = max(room // length, 1)
        layout = {"chunks": tuple(reversed(chunks)), "fletcher32": True}
    if isinstance(array, LazyVolume):
        dataset, first = group.create_dataset(name, array.shape, array.dtype, **layout), 0
        for run in runs_of(array):
            dataset[first : (first := first + len(run))] = run
    else:
        dataset = group.create_dataset(name, data=array, **layout)
    set_attributes(dataset, **attributes)


def write_text(group: h5py.Group, name: str, text: str) -> None:
    write_array(group, name, fixed_text(text).reshape(1))
