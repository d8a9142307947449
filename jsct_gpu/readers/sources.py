"""Opening whatever a path names: a scan, or the flats, darks, mask or angles that go with one."""

import os
import posixpath
import re
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..files import hdf5
from ..files.text import as_path, printable, quoted, reading, require_file
from ..support import checks
from ..support.errors import InputError
from . import exchange, frames, image_names, images, nexus
from . import hdf5_fields as fields
from .angles import Angles, read_angles
from .frames import Frames, Order
from .recording import Recording, spread
from .vendors import Vendor, companions

_FILE_AND_DATASET = re.compile(r"(.+\.(?:h5|hdf5?|nxs?|hdf)):(.+)", re.IGNORECASE)
_SINOGRAM = re.compile(r"(^|/)sino(gram)?s?/|(?<![a-z])sino(gram)?s?(?![a-z])[^/]*$", re.IGNORECASE)
_HDF5_EXTENSIONS = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")


class Sources:
    """Opens a scan's files, and keeps them open in `files`. A dataset's bare name is sought in the scan's own file."""

    def __init__(self, scan: Path, files: ExitStack, energy_bin: int | None = None) -> None:
        self._scan, self._files, self._bin = scan, files, energy_bin

    def recording(self, data: str | None, order: Order | None, vendor: Vendor | None = None) -> Recording:
        """A `vendor`'s file knows which images in a folder are the projections."""
        path = self._scan
        if self._bin is not None and (vendor or _is_hdf5(path) or path.suffix.lower() == ".npy"):
            raise InputError(f"energy_bin chooses among the pages of TIFFs, and {printable(path)} is of another format")
        if vendor is not None and (os.path.isdir(path) or path == vendor.path or path == vendor.stack):
            if data is not None or order is not None:
                raise InputError(
                    f"{printable(vendor.path)} says how the images are stored. Leave out --data and --axes"
                )
            return vendor.recording(path if os.path.isdir(path) else path.parent)
        if _is_hdf5(path):
            with reading(path):
                return _read_hdf5(self._open(path), data, order)
        if data is not None:
            require_file(path)
            raise InputError(f"--data names a dataset, and {printable(path)} is not an HDF5 file. Leave it out")
        if _is_folder(path):
            return self._read_folder(path, order)
        kind = "NumPy array" if path.suffix.lower() == ".npy" else "stack of images"
        return Recording(kind, frames.projections(printable(path), self._array(path), order))

    def frames(self, name: str, source: Any, scan: Frames) -> list[Frames]:
        """Frames of the scan's detector. A list of sources, or names that say before and after, give several sets."""
        if isinstance(source, list | tuple) and source and all(_is_path(part) for part in source):
            return [found for part in source for found in self.frames(name, part, scan)]
        if not _is_path(source):
            return [frames.frames_like(scan, name, checks.host_array(name, source))]
        path, dataset = self._locate(name, source)
        if _is_hdf5(path):
            with reading(path):
                file = self._open(path)
                return [
                    fields.read_frames_like(scan, file, dataset or _only_array(file, 2, f"FILE:DATASET for {name}"))
                ]
        if not _is_folder(path):
            return [frames.frames_like(scan, printable(path), self._array(path))]
        if not (paths := image_names.in_order(image_names.list_images(path))):
            raise InputError(f"{name} is {quoted(path, 300)}, which holds or matches no image")
        return [self._stack(scan, part) for part in image_names.before_and_after(paths)]

    def angles(self, source: Any) -> Angles:
        if not _is_path(source):
            return _listed_angles("angles", checks.host_array("angles", source))
        path, dataset = self._locate("angles", source)
        if _is_hdf5(path):
            with reading(path):
                file = self._open(path)
                return fields.read_angles(file, dataset or _only_array(file, 1, "FILE:DATASET for angles"))
        if path.suffix.lower() == ".npy":
            return _listed_angles(printable(path), frames.read_npy(path))
        return read_angles(path)

    def _open(self, path: Path) -> h5py.File:
        return self._files.enter_context(hdf5.open_file(path))

    def _locate(self, name: str, source: Any) -> tuple[Path, str | None]:
        path = as_path(name, source)
        if os.path.lexists(path) or image_names.is_pattern(path):
            return path, None
        if found := _FILE_AND_DATASET.fullmatch(os.fspath(source)):
            return Path(found[1]), found[2]
        return (self._scan, os.fspath(source)) if not path.suffix and _is_hdf5(self._scan) else (path, None)

    def _array(self, path: Path) -> Any:
        if path.suffix.lower() == ".npy":
            return frames.open_npy(path)
        require_file(path)
        if path.suffix.lower() not in images.EXTENSIONS:
            raise InputError(
                f"{printable(path)} is of no known format; expected HDF5, NeXus, TIFF, PNG, .npy or a folder of images"
            )
        return images.open_image(path, self._files, self._bin)

    def _stack(self, scan: Frames, paths: list[Path]) -> Frames:
        array = self._array(paths[0]) if len(paths) == 1 else images.open_images(paths, self._bin)
        return frames.frames_like(scan, printable(paths[0]), array)

    def _read_folder(self, path: Path, order: Order | None) -> Recording:
        folder = image_names.sort_folder(path)
        series = folder.projections
        if order is None and _SINOGRAM.search(f"{series.paths[0].parent.name}/{series.paths[0].stem}"):
            raise InputError(
                f"the images are named like sinograms ({printable(series.paths[0])}), and would be read as "
                "projections. If each is the sinogram of one row, use --axes row,view,column (or row,column,view); if "
                "they are projections, --axes view,row,column"
            )
        stack = frames.projections(printable(path), images.open_images(series.paths, self._bin), order)
        recording = Recording("folder of images", stack)
        if stack.order[0] == frames.VIEW:
            series.report_gaps()
            recording.slots, recording.names = series.slots(), series
            recording.slot_count = int(recording.slots[-1]) + 1
        elif series.slots()[-1] >= len(series.paths):
            raise InputError(f"the numbers of the images in {printable(path)} have a gap. Restore the missing ones")
        flats = [self._stack(stack, part) for part in image_names.before_and_after(folder.flats)]
        recording.flats = spread(flats, len(stack))
        recording.darks = [self._stack(stack, part) for part in image_names.before_and_after(folder.darks)]
        if folder.ignored:
            names = ", ".join(printable(stray.name) for stray in folder.ignored[:4])
            recording.ignored.append(
                f"{len(folder.ignored)} other images ({names}{', ...' * (len(folder.ignored) > 4)})"
            )
        return recording


def files_behind(sources: Iterable[Any]) -> list[Path]:
    """Every file and folder that reading these sources may draw on. What cannot be read is left to the reader."""
    found: list[Path] = []
    for source in sources:
        if isinstance(source, list | tuple):
            found += files_behind(filter(_is_path, source))
        elif _is_path(source):
            with suppress(InputError):
                path = as_path("an input", source)
                found += [*_images_behind(path), *companions(path)]
    return found


def _images_behind(path: Path) -> list[Path]:
    if image_names.is_pattern(path):
        return image_names.list_images(path)
    if os.path.isdir(path):
        folders = [path, *(folder for folder in image_names.subfolders(path) if image_names.list_images(folder))]
        return [path, *(image for folder in folders for image in image_names.list_images(folder))]
    if not os.path.exists(path) and (found := _FILE_AND_DATASET.fullmatch(str(path))):
        path = Path(found[1])
    return [path, *hdf5.linked_files(path)] if hdf5.is_hdf5(path) else [path]


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path) or image_names.is_pattern(path)


def _is_hdf5(path: Path) -> bool:
    return (path.suffix.lower() in _HDF5_EXTENSIONS and not os.path.isdir(path)) or hdf5.is_hdf5(path)


def _listed_angles(name: str, values: np.ndarray) -> Angles:
    if not values.size or values.size != max(values.shape, default=1):
        raise InputError(f"{name} has shape {values.shape}; expected one number for each view")
    return Angles(name, values.ravel())


def _read_hdf5(file: h5py.File, data: str | None, order: Order | None) -> Recording:
    kind, shown = hdf5.own_kind(file), printable(file.filename)
    if kind == "scan" and data is None and order is None:
        return exchange.read_own(file)
    if kind is not None:
        fix = "Leave out --data and --axes" if kind == "scan" else "Give the scan that it came from"
        raise InputError(f"{shown} is a {printable(kind)} of jsct-gpu. {fix}")
    item = hdf5.find(file, data or "/")
    if isinstance(item, h5py.Group):
        return _read_group(item, order)
    name = data or ""
    stack = fields.read_projections(file, name, order)
    for _, entry in nexus.find_entries(file):
        if nexus.holds(entry, item):
            return nexus.read_entry(entry, order, data=name, data_in=file)
    folder, last = posixpath.split(name.rstrip("/"))
    if last == "data" and {"data_white", "theta"} & set(file[folder or "/"]):
        return exchange.read_exchange(file[folder or "/"], order)
    return Recording("HDF5", stack)


def _read_group(group: h5py.Group, order: Order | None) -> Recording:
    if hdf5.find(group, "exchange/data") is not None:
        return exchange.read_exchange(group["exchange"], order)
    if exchange.is_plain(group):
        return exchange.read_plain(group, order)
    entries = nexus.find_entries(group)
    if len(entries) > 1:
        names = ", ".join(printable(posixpath.join(group.name, name)) for name, _ in entries[:8])
        raise InputError(f"{hdf5.describe(group)} holds {len(entries)} scans. Choose one with --data: {names}")
    if entries:
        return nexus.read_entry(entries[0][1], order)
    if isinstance(hdf5.find(group, "data"), h5py.Dataset):
        return exchange.read_exchange(group, order)
    return Recording("HDF5", fields.read_projections(group, _only_array(group, 3, "--data"), order))


def _only_array(group: h5py.Group, axes: int, flag: str) -> str:
    """The name of the one dataset with at least this many axes."""
    names = [name for name, _ in hdf5.links(group)]
    fitting = [name for name in names if len(getattr(hdf5.get(group, name), "shape", None) or ()) >= axes]
    if len(fitting) == 1:
        return fitting[0]
    for name in () if fitting else names:
        hdf5.find(group, name)  # a broken link is the likeliest cause, and this names it
    raise InputError(
        f"{hdf5.describe(group)} does not say which dataset to read. Name it with {flag}. {hdf5.list_arrays(group)}"
    )
