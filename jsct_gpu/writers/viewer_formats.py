"""Volumes for viewers: TIFF that ImageJ scales, and NIfTI."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..model.volumes import Volumes
from ..support.errors import InputError
from ..support.lazy import planes_of, runs_of
from .marks import incompleteness
from .picture import grey_window

ATTENUATION = "linear attenuation in 1/mm"
_MOST_IN_A_TIFF = (1 << 32) - (1 << 25)  # bytes of pixels, beside the pages' headers


def write_tiff(path: Path, volumes: Volumes) -> None:
    grid, names, (name, first) = volumes.grid, list(volumes.channels), volumes.first
    depth, height, width = grid.voxel_size
    looks: dict[str, Any] = {"Labels": names * grid.shape[0], "mode": "grayscale"}
    if not names[1:]:
        looks = dict(zip(("min", "max"), grey_window([first]), strict=True))
        looks |= {"Labels": names * grid.shape[0]} if name != "attenuation" else {}
    looks |= {"Info": mark} if (mark := incompleteness(volumes)) else {}
    # ImageJ puts pixel i at (i - origin) * size.
    origins = {f"{axis}origin": -at / size for axis, at, size in zip("zyx", grid.origin, grid.voxel_size, strict=True)}
    if not 1e-9 < min(width, height) <= max(width, height) < 1e9:
        raise InputError(f"voxel_size is {grid.voxel_size} mm, which TIFF cannot hold; expected 1e-9 to 1e9")
    planes = zip(*map(planes_of, volumes.channels.values()), strict=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*nonconformant BigTIFF ImageJ")  # Fiji opens it through Bio-Formats
        tifffile.imwrite(
            path,
            (plane for each in planes for plane in each),
            shape=(grid.shape[0], *[len(names)] * bool(names[1:]), *grid.shape[1:]),
            dtype=first.dtype,
            imagej=True,
            bigtiff=len(names) * grid.size * first.dtype.itemsize > _MOST_IN_A_TIFF,
            resolution=(1 / width, 1 / height),
            metadata={"axes": "ZCYX" if names[1:] else "ZYX", "unit": "mm", "spacing": depth, **origins, **looks},
        )


def write_nifti(path: Path, volumes: Volumes) -> None:
    import nibabel
    from nibabel.openers import Opener

    grid, names, (_, first) = volumes.grid, list(volumes.channels), volumes.first
    affine = np.diag([*grid.voxel_size[::-1], 1.0])
    affine[:3, 3] = grid.origin[::-1]
    # NIfTI-1, which more viewers read, keeps each length in 16 bits.
    header: Any = (nibabel.Nifti1Header if max(grid.shape) < 1 << 15 else nibabel.Nifti2Header)()
    header.set_data_shape((*grid.shape[::-1], *[len(names)] * bool(names[1:])))
    header.set_data_dtype(first.dtype)
    header.set_qform(affine, code="scanner")
    header.set_sform(affine, code="scanner")
    header.set_xyzt_units("mm")
    words = ATTENUATION if names == ["attenuation"] else ", ".join(names)
    header["descrip"] = "INCOMPLETE; " * bool(incompleteness(volumes)) + words
    header["cal_min"], header["cal_max"] = grey_window([first])
    with Opener(str(path), "wb") as file:
        header.write_to(file)
        for run in (run for volume in volumes.channels.values() for run in runs_of(volume)):
            file.write(run.tobytes())
