"""Stacks of detector frames that are read piece by piece, whatever the order of their axes."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..files.text import printable, quoted, reading, require_file
from ..support import checks
from ..support.errors import InputError, MemoryLimitError

VIEW, ROW, COLUMN = 0, 1, 2
Order = tuple[int, ...]  # what each axis of a stored array is
MOST_FRAMES = 1 << 24
MOST_PIXELS = 1 << 28  # in one frame
_AXIS_WORDS = (r".*(theta|angle|rot|view|frame|proj|omega).*", r"y|z|v|.*(row|height|slice).*", r"x|u|.*(col|width).*")


@dataclass(frozen=True)
class Frames:
    """Some frames of `array`, which need only have a shape and take a tuple of slices."""

    name: str  # fit to be shown
    array: Any
    order: Order
    picked: np.ndarray | None = None  # ascending; None for all

    def __post_init__(self) -> None:
        stored = tuple(self.array.shape)
        if len(stored) != len(self.order) or 0 in stored:
            raise InputError(
                f"{self.name} has shape {stored}; expected {len(self.order)} axes, none of them empty, as "
                f"({order_text(self.order)})"
                + ". If one is of energy bins, save each bin by itself"
                * (len(stored) > 3)
            )
        if self._length(VIEW) > MOST_FRAMES or math.prod(self.frame_shape) > MOST_PIXELS:
            size = 4 * math.prod(stored)
            raise MemoryLimitError(
                f"{self.name} has shape {stored}, which needs {checks.size_text(size)} ({size} bytes) of host memory, "
                f"and {checks.size_text(checks.free_host_bytes())} is free. The limits are {MOST_FRAMES} frames and "
                f"{MOST_PIXELS} pixels in a frame. Check that the file is sound"
            )

    def __len__(self) -> int:
        return self._length(VIEW) if self.picked is None else len(self.picked)

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self._length(ROW), self._length(COLUMN)

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self), *self.frame_shape)

    def pick(self, indices: np.ndarray) -> Frames:
        return replace(self, picked=indices if self.picked is None else self.picked[indices])

    def transposed(self) -> Frames:
        return replace(self, order=tuple((VIEW, COLUMN, ROW)[axis] for axis in self.order))

    def read(self, indices: np.ndarray, rows: slice, columns: slice = slice(None)) -> np.ndarray:
        """A new float32 (view, row, column) array of the frames at the ascending `indices`."""
        indices = indices if self.picked is None else self.picked[indices]
        height, width = self.frame_shape
        frames = np.empty((len(indices), len(range(height)[rows]), len(range(width)[columns])), np.float32)
        steps, done = np.diff(indices), 0
        step = int(steps.min()) if steps.size else 1
        absent = tuple(axis for axis in (VIEW, ROW, COLUMN) if axis not in self.order)
        for run in np.split(indices, np.flatnonzero(steps != step) + 1):
            wanted = (slice(int(run[0]), int(run[-1]) + 1, step), rows, columns)
            with reading(self.name), np.errstate(over="ignore", invalid="ignore"):
                part = np.asarray(self.array[tuple(wanted[axis] for axis in self.order)])
                frames[done : done + len(run)] = np.expand_dims(part.transpose(np.argsort(self.order)), absent)
            done += len(run)
        return frames

    def _length(self, axis: int) -> int:
        return int(self.array.shape[self.order.index(axis)]) if axis in self.order else 1


def projections(name: str, array: Any, order: Order | None) -> Frames:
    """Without an `order`, three axes are (view, row, column), and two are the sinogram of one row."""
    return Frames(name, array, order or ((VIEW, COLUMN) if len(array.shape) == 2 else (VIEW, ROW, COLUMN)))


def frames_like(scan: Frames, name: str, array: Any, order: Order | None = None) -> Frames:
    """One or more frames of the same detector as `scan`. Without an `order`, the first one that fits is taken."""
    one_frame = tuple(axis for axis in scan.order if axis != VIEW)
    orders = [order] if order else [scan.order, one_frame, (VIEW, ROW, COLUMN), (ROW, COLUMN), (COLUMN,)]
    for candidate in orders:
        fits = len(candidate) == len(array.shape) and 0 not in array.shape
        if fits and (frames := Frames(name, array, candidate)).frame_shape == scan.frame_shape:
            return frames
    raise InputError(
        f"{name} has shape {tuple(array.shape)}; expected one or more frames of {scan.frame_shape[0]} rows and "
        f"{scan.frame_shape[1]} columns, like those of {scan.name}, read as ({order_text(scan.order)}). If that "
        "order is wrong, give the right one with --axes"
    )


def parse_order(name: str, text: str) -> Order:
    """Reads `theta:y:x` or `view,row,column`. A `.`, as NeXus writes it, is the next axis that is not named."""
    words = [word for word in re.split(r"""[\s:,;\[\]()'"]+""", text.lower()) if word]
    named = [next((axis for axis, form in enumerate(_AXIS_WORDS) if re.fullmatch(form, word)), None) for word in words]
    unnamed = (axis for axis in (VIEW, ROW, COLUMN) if axis not in named)
    order = [next(unnamed, None) if word == "." else axis for word, axis in zip(words, named, strict=True)]
    if not order or None in order or len(set(order)) < len(order):
        raise InputError(
            f"{name} is {quoted(text)}; expected the axes in their stored order, such as view,row,column or "
            "theta:y:x. Say the order with --axes"
        )
    return tuple(axis for axis in order if axis is not None)


def order_text(order: Order) -> str:
    return ", ".join(("view", "row", "column")[axis] for axis in order)


@dataclass(frozen=True)
class RawArray:
    """An uncompressed array in a file. Unlike a memory map, it takes no address space and survives a lost file."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool = False

    def __post_init__(self) -> None:
        require_numbers(printable(self.path), self.dtype)
        needed, found = self.offset + math.prod(self.shape) * self.dtype.itemsize, self.path.stat().st_size
        if found < needed:
            raise InputError(
                f"{printable(self.path)} is cut off: its header claims shape {self.shape}, which needs "
                f"{checks.size_text(needed)} ({needed} bytes), and it has {found} bytes. "
                f"{checks.size_text(checks.free_host_bytes())} of host memory is free. Copy or export it again"
            )

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        if self.fortran:
            return replace(self, shape=self.shape[::-1], fortran=False)[window[::-1]].T
        if len(self.shape) == 1:
            return replace(self, shape=(1, *self.shape))[slice(None), window[0]][0]
        wanted = [range(length)[part] for length, part in zip(self.shape, window, strict=True)]
        values = np.empty([len(part) for part in wanted], self.dtype)
        lines, line = wanted[1], math.prod(self.shape[2:])
        with open(self.path, "rb") as file:
            for place, index in enumerate(wanted[0]):
                file.seek(self.offset + (index * self.shape[1] + lines[0]) * line * self.dtype.itemsize)
                span = np.fromfile(file, self.dtype, (lines[-1] - lines[0] + 1) * line)
                span = span.reshape(lines[-1] - lines[0] + 1, *self.shape[2:])
                values[place] = span[(slice(None, None, lines.step), *window[2:])]
        return values


@dataclass(frozen=True)
class Calibrated:
    """An array whose file says that its values stand for `scale * value + offset`."""

    stored: Any
    scale: float
    offset: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        return self.scale * self.stored[window].astype(np.float64) + self.offset


def open_npy(path: Path) -> RawArray:
    require_file(path)
    with reading(path), open(path, "rb") as file:
        formats = np.lib.format
        header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
        shape, fortran, dtype = header(file)
        array = RawArray(path, file.tell(), shape, dtype, fortran)
        if min(shape, default=0) < 0 or path.stat().st_size != array.offset + math.prod(shape) * dtype.itemsize:
            raise ValueError(f"its size does not match the shape in its header, {shape}")
        return array


def read_npy(path: Path) -> np.ndarray:
    """A small array, such as a list of angles, as float64."""
    array = open_npy(path)
    checks.require_host_memory(printable(path), 16 * math.prod(array.shape), "Is it the right file?")
    with reading(path), np.errstate(invalid="ignore"):
        return np.load(path).astype(np.float64)


def require_numbers(name: str, dtype: np.dtype | None) -> None:
    if dtype is None or dtype.kind not in "buif":
        raise InputError(f"{name} holds {printable(dtype)} values; expected real numbers")
