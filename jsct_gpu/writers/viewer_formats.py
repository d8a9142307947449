"""Volumes for viewers: TIFF that ImageJ scales, and NIfTI."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..model.result import ResultData
from ..support.errors import InputError
from .marks import incompleteness
from .picture import grey_window

_DESCRIPTION = "linear attenuation in 1/mm"


def write_tiff(path: Path, result: ResultData, volume: np.ndarray, *, names: Sequence[str] = (_DESCRIPTION,)) -> None:
    """`volume` has a first axis more if there are several `names`."""
    grid, several = result.grid, len(names) > 1
    depth, height, width = grid.voxel_size
    low, high = grey_window([volume])
    looks: dict[str, Any] = (
        {"Labels": [*names] * grid.shape[0], "mode": "grayscale"} if several else {"min": low, "max": high}
    )
    looks |= {"Info": mark} if (mark := incompleteness(result)) else {}
    # ImageJ puts pixel i at (i - origin) * size.
    origins = {f"{axis}origin": -at / size for axis, at, size in zip("zyx", grid.origin, grid.voxel_size, strict=True)}
    if not 1e-9 < min(width, height) <= max(width, height) < 1e9:
        raise InputError(f"voxel_size is {grid.voxel_size} mm, which TIFF cannot hold; expected 1e-9 to 1e9")
    with warnings.catch_warnings():
        # Past 4 GB the slices follow a single header, as they do in ImageJ's own files.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        tifffile.imwrite(
            path,
            volume.swapaxes(0, 1) if several else volume,
            imagej=True,
            resolution=(1 / width, 1 / height),
            metadata={"axes": "ZCYX" if several else "ZYX", "unit": "mm", "spacing": depth, **origins, **looks},
        )


def write_nifti(path: Path, result: ResultData, volume: np.ndarray, *, names: Sequence[str] = (_DESCRIPTION,)) -> None:
    import nibabel

    affine = np.diag([*result.grid.voxel_size[::-1], 1.0])
    affine[:3, 3] = result.grid.origin[::-1]
    # NIfTI-1, which more viewers read, keeps each length in 16 bits.
    image = (nibabel.Nifti1Image if max(volume.shape) < 1 << 15 else nibabel.Nifti2Image)(volume.T, affine)
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = "INCOMPLETE; " * bool(incompleteness(result)) + ", ".join(names)
    image.header["cal_min"], image.header["cal_max"] = grey_window([volume])
    image.to_filename(path)
