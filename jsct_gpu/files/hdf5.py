"""Reading HDF5 with care: missing links and sources are named, and nothing large is read unchecked."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers Blosc, LZ4, bitshuffle and Zstandard)
import numpy as np

from ..support import checks
from ..support.errors import InputError
from .hdf5_heaps import TextAttribute, check_heaps
from .text import decode, printable, quoted, reading, require_file
from .versions import FORMAT_VERSIONS

_MOST_LINKS = 16
_MOST_TEXT_BYTES = 1 << 26


def is_hdf5(path: Path) -> bool:
    with reading(path):
        return os.path.isfile(path) and bool(h5py.is_hdf5(path))


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    require_file(path)
    with reading(path):
        _check_heaps(path, set())
        try:
            file = h5py.File(path, "r")
        except BlockingIOError:
            raise InputError(f"{printable(path)} is open for writing in another program. Let that finish") from None
    with file:
        yield file


def describe(item: h5py.HLObject) -> str:
    return printable(f"{item.file.filename}:{item.name}")


def own_kind(file: h5py.File) -> str | None:
    """What one of our files holds ("scan", "result"); None for anyone else's."""
    mark = attribute_text(file, "format") or ""
    return mark.removeprefix("jsct-gpu ") if mark.startswith("jsct-gpu ") else None


def check_version(file: h5py.File) -> int:
    """The format version of one of our files, if this release reads it."""
    shown, newest = printable(file.filename), FORMAT_VERSIONS[str(own_kind(file))]
    version = checks.whole(f"{shown}: format_version", file.attrs.get("format_version"))
    if version > newest:
        raise InputError(
            f"{shown} has format version {version}, which is newer than this release of jsct-gpu reads "
            f"(up to {newest}). Upgrade jsct-gpu"
        )
    return version


def find(group: h5py.Group, name: str, depth: int = 0) -> Any:
    """The group or dataset at `name`; None if there is none. A broken link on the way is an error."""
    item = group.file if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        link = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
        if link is None:
            return None
        try:
            item = item[part]
        except (KeyError, OSError, RuntimeError):
            _explain_link(item, part, link, depth)
            raise
    return item


def get(group: h5py.Group, name: str | bytes) -> Any:
    """The group or dataset at `name`; None if there is none, or a link to it is broken."""
    try:
        return group.get(name)
    except (OSError, RuntimeError):  # a loop of links, or a linked file that cannot be read
        return None


def dataset(group: h5py.Group, name: str, depth: int = 0) -> h5py.Dataset:
    """The dataset of numbers at `name`, once all that it is made of is known to be there."""
    item = find(group, name, depth)
    if not isinstance(item, h5py.Dataset):
        raise InputError(f"{printable(group.file.filename)} has no dataset {quoted(name, 200)}. {list_arrays(group)}")
    if item.shape is None or item.dtype.kind not in "buif":
        raise InputError(f"{describe(item)} holds {printable(item.dtype)} values; expected numbers")
    if item.chunks:
        size = math.prod(item.chunks) * item.dtype.itemsize
        checks.require_host_memory(f"one chunk of {describe(item)}", 2 * size, "Store it in smaller chunks.")
    if item.is_virtual:
        _check_sources(item, depth)
    layout = item.id.get_create_plist()
    for code, _, _, label in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{describe(item)} is compressed with filter {code} ({quoted(decode(label))}), which is not "
                "installed. Point HDF5_PLUGIN_PATH at it, or store the data without it"
            )
    return item


def check_written(item: h5py.Dataset) -> None:
    if item.size and not item.is_virtual and not item.external and not item.id.get_storage_size():
        raise InputError(f"{describe(item)} has shape {item.shape} but was never written. Export it again")


def read_array(group: h5py.Group, name: str) -> np.ndarray:
    item = dataset(group, name)
    size = math.prod(item.shape) * (item.dtype.itemsize + 4)
    checks.require_host_memory(f"{describe(item)}, of shape {item.shape},", size, "Check that the file is sound.")
    check_written(item)
    return np.asarray(item[()])


def attribute_text(item: h5py.HLObject, name: TextAttribute) -> str | None:
    return _text(item.attrs[name]) if name in item.attrs else None


def dataset_text(group: h5py.Group, name: str) -> str | None:
    item = find(group, name)
    if not isinstance(item, h5py.Dataset) or item.size != 1 or item.dtype.itemsize > _MOST_TEXT_BYTES:
        return None
    return _text(item[()])


def unit_of(item: h5py.Dataset) -> str | None:
    return attribute_text(item, "units") or attribute_text(item, "unit") or None


def links(group: h5py.Group) -> list[tuple[str, Any]]:
    """Every link below `group` in its own file, with its path."""
    names: list[bytes] = []
    group.id.links.visit(names.append)
    return [(name.decode(errors="replace"), group.get(name, getlink=True)) for name in names]


def list_arrays(group: h5py.Group) -> str:
    """A sentence that names the file's largest arrays, to choose from."""
    items = ((name, get(group.file, name)) for name, _ in links(group.file))
    arrays = [(item.size, name, item.shape) for name, item in items if isinstance(item, h5py.Dataset) and item.shape]
    largest = [printable(f"/{name} {shape}") for _, name, shape in sorted(arrays, reverse=True)[:6]]
    return f"Its largest arrays are {', '.join(largest)}" if largest else "It holds no array"


def linked_files(path: Path) -> list[Path]:
    """`path` and every file that it draws on, as far as that can be read."""
    found = [Path(os.path.realpath(path))]
    for current in found:  # grows as links are met
        with suppress(InputError), open_file(current) as file, reading(current):
            for name, link in links(file):
                targets = [link.filename] if isinstance(link, h5py.ExternalLink) else []
                if isinstance(link, h5py.HardLink) and isinstance(item := get(file, name), h5py.Dataset):
                    targets = [entry[0] for entry in item.external or ()]
                    targets += [source for source, _, _ in _sources(item)] if item.is_virtual else []
                located = dict.fromkeys(Path(os.path.realpath(_locate(current, target))) for target in targets)
                found.extend(target for target in located if target not in found)
    return found


def files_of(item: h5py.Dataset) -> list[Path]:
    """The one that it lies in, and those behind it if it is virtual."""
    sources = _sources(item) if item.is_virtual else []
    return [Path(item.file.filename), *(_locate(item.file.filename, own[0], "HDF5_VDS_PREFIX") for own in sources)]


def _check_heaps(path: Path, seen: set[str]) -> None:
    """HDF5 follows external links by itself, so their files are checked too."""
    if (real := os.path.realpath(path)) not in seen and os.path.isfile(path) and os.access(path, os.R_OK):
        seen.add(real)
        for target in check_heaps(path):
            _check_heaps(_locate(path, target), seen)


def _text(value: Any) -> str | None:
    parts = value.ravel().tolist() if isinstance(value, np.ndarray) else [value]
    if not all(isinstance(part, str | bytes) for part in parts):
        return None
    # h5py hands on bytes that are not UTF-8, such as a Latin-1 µ, as surrogates.
    raw = (part.encode(errors="surrogateescape") if isinstance(part, str) else part for part in parts)
    return ":".join(decode(part.rstrip(b"\0")).strip() for part in raw)


def _locate(file: str | Path, target: str, variable: str = "HDF5_EXT_PREFIX") -> Path:
    """Where HDF5 looks for a file that `file` refers to; if it is nowhere, where it ought to be."""
    here, wanted = Path(file), Path(target)
    if target == ".":
        return here
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(here.parent)).split(os.pathsep)
    folders: list[str | Path] = [*filter(None, prefixes), here.parent, ".", Path(os.path.realpath(here)).parent]
    places = [Path(folder, wanted.name if wanted.is_absolute() else wanted) for folder in folders]
    return next(filter(os.path.exists, [wanted] * wanted.is_absolute() + places), here.parent / wanted)


@contextmanager
def _open_target(owner: str, path: Path, depth: int) -> Iterator[h5py.File]:
    if depth > _MOST_LINKS:
        raise InputError(f"{owner} is part of a loop of links. Export the file again")
    if not os.path.exists(path):
        raise InputError(
            f"{owner} needs the file {printable(path)}, which is missing. Put it there, or beside the file that "
            "refers to it"
        )
    with open_file(path) as file, reading(path):
        yield file


def _explain_link(group: h5py.Group, name: str, link: Any, depth: int) -> None:
    owner = printable(f"{group.file.filename}:{group.name.rstrip('/')}/{name}")
    if isinstance(link, h5py.HardLink):
        return
    external = isinstance(link, h5py.ExternalLink)
    path = _locate(group.file.filename, link.filename if external else ".")
    with _open_target(owner, path, depth) as file:
        if find(file if external else group, link.path, depth + 1) is None:
            raise InputError(f"{owner} links to {printable(f'{path}:{link.path}')}, which is missing")


def _sources(item: h5py.Dataset) -> list[tuple[str, str, int]]:
    """Each distinct file and dataset behind a virtual dataset, and the number of its last mapping."""
    layout = item.id.get_create_plist()
    names = {
        (layout.get_virtual_filename(number), layout.get_virtual_dsetname(number)): number
        for number in range(layout.get_virtual_count())
    }
    # "%b" stands for a series of files that ends wherever one is missing, and "%%" for "%".
    return [
        (file.replace("%%", "%"), name.replace("%%", "%"), number)
        for (file, name), number in names.items()
        if "%b" not in (file + name).replace("%%", "")
    ]


def _check_sources(item: h5py.Dataset, depth: int) -> None:
    """HDF5 reads a missing source as zeros, without a word."""
    owner, layout = f"the virtual dataset {describe(item)}", item.id.get_create_plist()
    for target, sources in groupby(sorted(_sources(item)), key=lambda source: source[0]):
        with _open_target(owner, _locate(item.file.filename, target, "HDF5_VDS_PREFIX"), depth) as file:
            for _, name, number in sources:
                source = dataset(file, name, depth + 1)
                check_written(source)
                space = layout.get_virtual_vspace(number)
                if not _is_unlimited(space) and source.size < (needed := space.get_select_npoints()):
                    raise InputError(
                        f"{owner} takes {needed} values from {describe(source)}, which has only {source.size}. "
                        "That file is incomplete"
                    )


def _is_unlimited(space: Any) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, count, block = space.get_regular_hyperslab()
    return h5py.h5s.UNLIMITED in count + block


def read_slices(path: Path, name: str, first: int, stop: int) -> np.ndarray:
    """The file is open only meanwhile."""
    with open_file(path) as file, reading(path):
        return np.asarray(file[name][first:stop])
