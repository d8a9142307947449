"""Volumes in any format that we write, but for pictures. They stay on disk."""

import math
import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..files.atomic import extension
from ..files.text import printable, reading, require_file
from ..model.grid import Grid
from ..model.volumes import DICOS_TYPES, QUANTITIES, Volumes
from ..results import Maps, Result
from ..support.errors import InputError
from ..support.lazy import LazyVolume
from .frames import RawArray
from .images import open_pages
from .result_hdf5 import kind_of, open_maps, open_result

_NAMES = (*QUANTITIES, "labels")
_INCOMPLETE = re.compile(r"INCOMPLETE(?::.*? z = (\S+) to (\S+) mm)?")


def open_volumes(path: Path) -> Result | Maps | Volumes:
    """Only HDF5 has all of a result or of maps."""
    if (ending := extension(path)) not in _READERS:
        require_file(path)
        if (kind := kind_of(path)) not in ("result", "maps"):
            hint = " but a scan, which is yet to be reconstructed" * (kind == "scan")
            raise InputError(
                f"{printable(path)} is no volume{hint}; expected a result or maps in HDF5, or {', '.join(_READERS)}"
            )
        return open_result(path) if kind == "result" else open_maps(path)
    if ending != ".zarr" or not path.is_dir():
        require_file(path)
    with reading(path):
        return _READERS[ending](path)


def _volumes(
    path: Path, place: tuple[Any, Any, Any], names: list[str], read: Callable[..., Any], notes: str, **settings: Any
) -> Volumes:
    """`place` is the shape, the voxel's size and the first voxel's centre. `read` takes a channel and two slices."""
    shape, sizes, origin = place
    grid = Grid(list(shape), list(map(float, sizes)), (origin + np.subtract(shape, 1) / 2 * sizes).tolist())
    if mark := _INCOMPLETE.search(notes):
        settings["lost"] = [[float(mark[1]), float(mark[2])] if mark[1] else grid.coordinates()[0][[0, -1]].tolist()]

    def values(channel: int, dtype: type, first: int, stop: int) -> np.ndarray:
        with reading(path):
            return np.asarray(read(channel, first, stop), dtype).reshape(-1, *grid.shape[1:])

    kinds = {name: np.uint16 if name == "labels" else np.float32 for name in names}
    channels = {
        name: LazyVolume(grid.shape, kinds[name], partial(values, n, kinds[name])) for n, name in enumerate(names)
    }
    return Volumes(grid, channels, settings)


def _named(found: Any, count: int) -> list[str]:
    names = list(found or ())[:count]
    if len(set(names) & set(_NAMES)) == count:
        return names
    if count > 1:
        raise ValueError(f"it has {count} channels, and does not say what they are")
    return ["attenuation"]


def _read_tiff(path: Path) -> Volumes:
    with tifffile.TiffFile(path) as file:
        notes, page = file.imagej_metadata or {}, file.pages.first
        if notes.get("unit") != "mm":
            raise InputError(f"{printable(path)} does not give its voxels in mm, as ImageJ does. Is it a volume?")
        sizes = np.array([notes.get("spacing", 1.0), *(1 / own for own in page.resolution[::-1])])
        count, shape = notes.get("channels", 1), (notes.get("slices", 1), page.imagelength, page.imagewidth)
    origin = -sizes * [notes.get(f"{axis}origin", 0.0) for axis in "zyx"]

    def read(channel: int, first: int, stop: int) -> Any:
        with ExitStack() as files:
            pages, _ = open_pages(path, files)
            chosen = [slice(first * count + channel, stop * count, count)] * (len(pages.shape) > 2)
            return pages[*chosen, slice(None), slice(None)]

    labels = notes.get("Labels")
    names = _named([labels] if isinstance(labels, str) else labels, count)
    return _volumes(path, (shape, sizes, origin), names, read, str(notes.get("Info", "")))


def _read_nifti(path: Path) -> Volumes:
    import nibabel

    image: Any = nibabel.load(path, keep_file_open=True, mmap=False)
    sizes, notes = np.diag(image.affine)[:3], image.header["descrip"].item().decode(errors="replace")
    if len(image.shape) not in (3, 4) or sizes.min() <= 0 or not np.allclose(image.affine[:3, :3], np.diag(sizes)):
        raise InputError(f"{printable(path)} is no volume whose axes run along +x, +y and +z, as ours do")
    sizes, origin = (
        np.array([float(str(np.float32(own))) for own in values[2::-1]]) for values in (sizes, image.affine[:, 3])
    )
    names = _named(notes.removeprefix("INCOMPLETE; ").split(", "), (*image.shape, 1)[3])

    def read(channel: int, first: int, stop: int) -> Any:
        return image.dataobj[:, :, first:stop, *[channel] * (len(image.shape) > 3)].T

    return _volumes(path, (image.shape[2::-1], sizes, origin), names, read, notes)


def _read_zarr(path: Path) -> Volumes:
    import zarr

    group: Any = zarr.open_group(path, mode="r")
    own, level = group.attrs["jsct-gpu"], group.attrs["multiscales"][0]["datasets"][0]
    array, (scale, shift) = group[level["path"]], level["coordinateTransformations"]

    def read(channel: int, first: int, stop: int) -> Any:
        return array[*[channel] * (array.ndim > 3), first:stop]

    place = array.shape[-3:], np.array(scale["scale"][-3:]), np.array(shift["translation"][-3:])
    return _volumes(path, place, _named(own["channels"], len(own["channels"])), read, own["incomplete"])


def _read_dicom(path: Path) -> Volumes:
    import pydicom

    file = pydicom.dcmread(path, defer_size=1 << 16)
    if not str(file.get("SoftwareVersions")).startswith("jsct-gpu"):
        raise InputError(f"{printable(path)} was written by another program. Only our own DICOM and DICOS are read")
    shared, notes = file.SharedFunctionalGroupsSequence[0], str(file.ImageComments)
    measures, shape = shared.PixelMeasuresSequence[0], (int(file.NumberOfFrames), file.Rows, file.Columns)
    origin = file.PerFrameFunctionalGroupsSequence[0].PlanePositionSequence[0].ImagePositionPatient
    name = {kind: name for name, kind in DICOS_TYPES.items()}.get(file.ImageType[1]) or file.SeriesDescription
    water = re.search(r"water, (\S+)/mm", notes)
    step = float(water[1]) / 1000 if water else float(shared.PixelValueTransformationSequence[0].RescaleSlope)
    pixels = RawArray(path, path.stat().st_size - 2 * math.prod(shape), shape, np.dtype("<u2"))  # they come last
    if getattr(file.get_item("PixelData", keep_deferred=True), "value_tell", None) != pixels.offset:
        raise ValueError("some of its pixels are missing")

    def read(channel: int, first: int, stop: int) -> Any:
        return step * pixels[slice(first, stop), slice(None), slice(None)]

    place = shape, np.array([measures.SliceThickness, *measures.PixelSpacing], float), np.array(origin, float)[::-1]
    return _volumes(path, place, _named([name], 1), read, notes)


_READERS = {
    **dict.fromkeys((".tif", ".tiff"), _read_tiff),
    **dict.fromkeys((".nii", ".nii.gz"), _read_nifti),
    ".zarr": _read_zarr,
    **dict.fromkeys((".dcs", ".dcm"), _read_dicom),
}
