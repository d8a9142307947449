"""A stack of projections as RTK reads it through ITK: MetaImage or NIfTI."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...files.atomic import extension
from ...files.text import printable, reading, require_file
from ...support.errors import InputError
from ..frames import require_numbers
from .metaimage import MetaImage, open_metaimage

METAIMAGES = (".mha", ".mhd")
STACKS = (*METAIMAGES, ".nii", ".nii.gz")
_MILLIMETRES_IN = {"meter": 1e3, "micron": 1e-3}


@dataclass(frozen=True)
class Nifti:
    """As a MetaImage, and its own values."""

    stored: Any  # as (column, row, view)
    shape: tuple[int, int, int]
    origin: np.ndarray
    steps: np.ndarray

    @property
    def values(self) -> "Nifti":
        return self

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.stored[window[::-1]]).T


def open_stack(path: Path) -> MetaImage | Nifti:
    if extension(path) in METAIMAGES:
        return open_metaimage(path)
    import nibabel

    require_file(path)
    with reading(path):
        image: Any = nibabel.load(path, mmap=False, keep_file_open=True)
        affine = image.affine[:3] * _MILLIMETRES_IN.get(image.header.get_xyzt_units()[0], 1.0)
    require_numbers(printable(path), image.get_data_dtype())
    if len(image.shape) != 3 or np.abs(affine[2, :2]).max() > 1e-6:
        raise InputError(f"{printable(path)} is no stack of projections, as (column, row, view) with its views along z")
    return Nifti(
        image.dataobj, image.shape[::-1], -affine[:2, 3], -affine[:2, :2].T
    )  # ITK's x and y point the other way
