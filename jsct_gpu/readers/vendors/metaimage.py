"""MetaImage (.mha, or .mhd with its raw file): the stack of projections that RTK reads and writes."""

import math
import re
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...files.text import printable, quoted, reading, require_file
from ...support import checks
from ...support.errors import InputError
from ..frames import RawArray

_MOST_HEADER_BYTES = 1 << 16
_TYPES = {"CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4"}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


@dataclass(frozen=True)
class MetaImage:
    """Pixel (row, column) lies at `origin + column * steps[0] + row * steps[1]` on the detector."""

    path: Path
    header: dict[str, str]
    start: int  # of the values, if they are in the same file
    shape: tuple[int, int, int]
    origin: np.ndarray
    steps: np.ndarray

    @cached_property
    def values(self) -> Any:
        header, shown = self.header, printable(self.path)
        name, kind = header["elementdatafile"], header.get("elementtype", "")
        if kind.removeprefix("MET_") not in _TYPES or header.get("elementnumberofchannels", "1") != "1":
            raise InputError(
                f"{shown} holds values of the type {quoted(kind)}, or several a pixel; expected one number"
            )
        if name.upper().startswith("LIST") or "%" in name or header.get("binarydata", "").lower() == "false":
            raise InputError(f"{shown} keeps its values as text or in a list of files, which is not supported")
        big = "true" in (header.get(key, "").lower() for key in ("binarydatabyteordermsb", "elementbyteordermsb"))
        dtype = np.dtype("<>"[big] + _TYPES[kind.removeprefix("MET_")])
        path, start = (self.path, self.start) if name.upper() == "LOCAL" else (self.path.parent / name, 0)
        require_file(path)
        size = math.prod(self.shape) * dtype.itemsize
        with reading(path):
            if header.get("compresseddata", "").lower() == "true":
                checks.require_host_memory(f"unpacking {shown}", 2 * size, "Store it without compression.")
                raw = zlib.decompressobj(32 + zlib.MAX_WBITS).decompress(path.read_bytes()[start:], size)
                return np.frombuffer(raw, dtype).reshape(self.shape)
            skipped = int(header.get("headersize", 0))
            values = RawArray(
                path, max(path.stat().st_size - size, 0) if skipped < 0 else start + skipped, self.shape, dtype
            )
            if path.stat().st_size > values.offset + size + 2:
                raise ValueError(
                    f"it is longer than its header's DimSize and ElementType, {self.shape[::-1]} of {kind}"
                )
            return values


def open_metaimage(path: Path) -> MetaImage:
    require_file(path)
    shown = printable(path)
    with reading(path), open(path, "rb") as file:
        end = re.search(rb"(?im)^\s*ElementDataFile\s*=[^\n]*(\n|\Z)", head := file.read(_MOST_HEADER_BYTES))
    if end is None:
        raise InputError(f"{shown} has no ElementDataFile; expected the header of a MetaImage")
    lines = (line.partition("=") for line in head[: end.end()].decode("utf-8-sig", errors="replace").split("\n"))
    header = {key.strip().lower(): value.strip() for key, _, value in lines}

    def numbers(default: list[float], *keys: str) -> np.ndarray:
        key = next((key for key in keys if key.lower() in header), keys[0])
        try:
            values = np.array(header[key.lower()].split() if key.lower() in header else default, float)
        except ValueError:
            values = np.zeros(0)
        if len(values) != len(default) or not np.all(np.abs(values) < 1e9):
            found = quoted(header.get(key.lower(), ""))
            raise InputError(f"{shown}: {key} is {found}; expected {len(default)} numbers, for a stack of projections")
        return values

    sizes, spacing = numbers([np.nan] * 3, "DimSize"), numbers([1] * 3, "ElementSpacing", "ElementSize")
    if np.any(sizes % 1) or sizes.min() < 1 or spacing[:2].min() <= 0:
        raise InputError(f"{shown}: DimSize or ElementSpacing is not above 0, or DimSize is not whole")
    directions = numbers(np.eye(3).ravel().tolist(), "TransformMatrix", "Rotation", "Orientation").reshape(3, 3)
    if np.abs(directions[:2, 2]).max() > 1e-6:
        raise InputError(f"{shown}: TransformMatrix mixes the views with the rows or columns, which is not supported")
    columns, rows, views = map(int, sizes)
    origin = numbers([0] * 3, "Offset", "Origin", "Position")[:2]
    return MetaImage(path, header, end.end(), (views, rows, columns), origin, directions[:2, :2] * spacing[:2, None])
