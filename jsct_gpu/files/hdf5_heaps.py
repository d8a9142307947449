"""A guard against damaged global heaps, on which the HDF5 library loops for ever and cannot be interrupted.

The heaps hold text of variable length and the mappings of virtual datasets, and have no checksum. So all that we
may read from them is first read through a Python file, which checks each heap before the library gets it.
"""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_args

import h5py

from ..support.errors import InputError
from .text import printable

TextAttribute = Literal[
    "format", "status", "beam", "axes", "units", "unit", "definition", "transformation_type", "material"
]
_SIGNATURE = b"GCOL\x01"
_HEADER = 16  # bytes, of a heap and of each object in it


class _GuardedFile(io.FileIO):
    damaged = False
    length_bytes = 8

    def readinto(self, buffer: Any) -> int | None:
        start = self.tell()
        if self.read(len(_SIGNATURE)) == _SIGNATURE and not self._is_sound(start):
            self.damaged = True
            raise OSError("damaged heap")
        self.seek(start)
        return super().readinto(buffer)

    def _is_sound(self, start: int) -> bool:
        """Whether the heap's objects follow one another up to its end."""
        place, end = start + _HEADER, start + self._header(start)[1]
        while place + _HEADER <= end:
            index, size = self._header(place)
            step = _HEADER + -(-size // 8) * 8 if index else size  # object 0 is the free space, header included
            if step < _HEADER or place + step > end:
                return False
            place += step
        return True

    def _header(self, place: int) -> tuple[int, int]:
        self.seek(place)
        raw = self.read(_HEADER)
        return int.from_bytes(raw[:2], "little"), int.from_bytes(raw[8 : 8 + self.length_bytes], "little")


def check_heaps(path: Path) -> list[str]:
    """Returns the files that `path` links to. Any other damage is left for the reader to meet and report."""
    linked: list[str] = []
    with _GuardedFile(path) as raw:
        with suppress(Exception), h5py.File(raw, "r") as file:
            raw.length_bytes = file.id.get_create_plist().get_sizes()[1]
            _read_heaps(file["/"], linked)
        if raw.damaged:
            raise InputError(f"cannot read {printable(path)}: its store of text is damaged. Copy or export it again")
    return linked


def _read_heaps(root: h5py.Group, linked: list[str]) -> None:
    waiting, seen = [root], {root}
    while waiting:
        item = waiting.pop()
        for attribute in get_args(TextAttribute):
            with suppress(Exception):
                if h5py.h5a.exists(item.id, attribute.encode()):
                    item.attrs[attribute]
        with suppress(Exception):
            if isinstance(item, h5py.Dataset) and item.dtype.kind == "O" and not item.is_virtual and item.size == 1:
                item[()]
            for name in item if isinstance(item, h5py.Group) else ():
                with suppress(Exception):
                    link = item.get(name, getlink=True)
                    if isinstance(link, h5py.ExternalLink):
                        linked.append(link.filename)
                    elif isinstance(link, h5py.HardLink):
                        child = item[name]  # opening a virtual dataset reads its mappings
                        if child not in seen:
                            waiting.append(child)
                        if isinstance(child, h5py.Group):  # groups can hold themselves
                            seen.add(child)
