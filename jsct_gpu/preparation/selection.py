"""Options that are numbers or ranges, given as such or as text, and the part of a scan that they select."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..files.text import quoted
from ..readers.frames import Frames
from ..support import checks
from ..support.errors import InputError

T = TypeVar("T")


def number(name: str, value: Any, check: Callable[[str, Any], T], also: str = "") -> T:
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            raise InputError(f"{name} is {quoted(value)}; expected a number{also}") from None
    return check(name, value)


def pair(name: str, value: Any, check: Callable[[str, Any], T]) -> tuple[T, ...]:
    """One value for rows and one for columns."""
    if isinstance(value, str):
        parts = [number(name, part, checks.finite, ", or two as ROW,COLUMN") for part in value.split(",")]
        value = parts[0] if len(parts) == 1 else parts
    return checks.per_axis(name, value, ("row", "column"), check)


def span(name: str, value: Any, length: int) -> range:
    """A slice, a range or `START:STOP:STEP`. Unlike a slice, it may not reach past the end."""
    if value is None:
        return range(length)
    shown = quoted(value)
    if isinstance(value, str) and re.fullmatch(r"(-?\d{1,12})?:(-?\d{1,12})?(:\d{0,12})?", value.strip()):
        value = slice(*(int(part) if part else None for part in value.strip().split(":")))
    parts: Any = (value.start, value.stop, value.step) if isinstance(value, slice | range) else (value, "")
    if not all(part is None or isinstance(part, int | np.integer) for part in parts) or (
        parts[2] is not None and parts[2] < 1
    ):
        raise InputError(f"{name} is {shown}; expected a slice or START:STOP[:STEP], counted from 0, without STOP")
    chosen = range(length)[slice(*parts)]
    if not chosen or any(abs(part or 0) > length for part in parts[:2]):
        raise InputError(f"{name} is {shown}, and there are {length}; expected at least one, within 0:{length}")
    return chosen


@dataclass(frozen=True)
class Selection:
    """The rays to read. Rows and columns are counted as they are stored, and fill whole bins."""

    views: np.ndarray
    rows: slice
    columns: slice
    bins: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, int, int], views: Any, rows: Any, bins: Any) -> "Selection":
        height = span("rows", rows, shape[1])
        if height.step != 1:
            raise InputError(f"rows is {quoted(rows)}; expected START:STOP with no step. To thin them, use --bin")
        sizes = pair("bin", 1 if bins is None else bins, checks.whole)
        if sizes[0] == sizes[1]:  # a fan beam's few rows should not stand in the way
            sizes = (min(sizes[0], len(height)), sizes[1])
        if sizes[0] > len(height) or sizes[1] > shape[2]:
            raise InputError(f"bin is {sizes[0]} x {sizes[1]}, more than the {len(height)} x {shape[2]} pixels")
        picked = span("views", views, shape[0])
        return cls(
            np.arange(picked.start, picked.stop, picked.step),
            slice(height.start, height.stop - len(height) % sizes[0]),
            slice(0, shape[2] - shape[2] % sizes[1]),
            sizes,
        )

    @property
    def window(self) -> tuple[int, int]:
        """The rows and columns before binning."""
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.views), self.window[0] // self.bins[0], self.window[1] // self.bins[1]

    def read(self, frames: Frames, views: np.ndarray) -> np.ndarray:
        """The window of those frames. An axis of length 1 holds for all."""
        count, rows, columns = frames.shape
        chosen = (self.rows if rows > 1 else slice(None), self.columns if columns > 1 else slice(None))
        return frames.read(views if count > 1 else np.zeros(1, np.int64), *chosen)

    def narrowed(self, views: np.ndarray, rows: slice, columns: slice, bins: tuple[int, ...] = (1, 1)) -> "Selection":
        """Those of its views and of its binned pixels, binned further. What fills no bin is dropped."""
        sizes, spans = np.multiply(self.bins, bins).tolist(), []
        for own, some, size, more, count in zip(
            (self.rows, self.columns), (rows, columns), self.bins, bins, self.shape[1:], strict=True
        ):
            kept = range(count)[some]
            spans.append(slice(first := own.start + kept.start * size, first + len(kept) // more * more * size))
        return Selection(self.views[views], spans[0], spans[1], tuple(sizes))

    def binned(self, frames: np.ndarray) -> np.ndarray:
        _, rows, columns = self.shape
        # One axis at a time, and the short one by einsum: many times faster than a sum over both.
        lines = frames.reshape(-1, rows, self.bins[0], columns * self.bins[1]).sum(axis=2, dtype=np.float32)
        return np.einsum("vrck->vrc", lines.reshape(-1, rows, columns, self.bins[1]))
