"""Writing a belt's views as they come: to a growing HDF5 file, or as numbered pieces in a folder."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import count
from pathlib import Path

import h5py
import numpy as np

from ..files.atomic import atomic_path, check_output, extension
from ..files.text import printable
from ..files.versions import END_OF_BELT
from ..model.scan import ScanData
from ..support.errors import InputError
from .scan_hdf5 import save_scan

Write = Callable[[ScanData], None]


def belt_writer(path: Path, *, overwrite: bool) -> AbstractContextManager[Write]:
    return (_growing_file if extension(path) in (".h5", ".hdf5", ".hdf") else _folder)(path, overwrite)


@contextmanager
def _folder(folder: Path, overwrite: bool) -> Iterator[Write]:
    folder.mkdir(parents=True, exist_ok=True)
    earlier = [*folder.glob("piece-[0-9]*.h5"), *folder.glob(END_OF_BELT)]
    if earlier and not overwrite:
        raise InputError(f"{printable(folder)} already holds a belt. Choose another, or replace it with --overwrite")
    for path in earlier:
        path.unlink()
    numbers = count(1)
    yield lambda piece: save_scan(piece, folder / f"piece-{next(numbers):06}.h5")
    (folder / END_OF_BELT).touch()


@contextmanager
def _growing_file(path: Path, overwrite: bool) -> Iterator[Write]:
    check_output(path, overwrite=overwrite)
    with ExitStack() as stack:
        files: list[h5py.File] = []

        def write(piece: ScanData) -> None:
            if not files:
                with atomic_path(path, overwrite=overwrite) as temporary:  # a reader never sees it half made
                    _start(temporary, piece)
                files.append(stack.enter_context(_reopened(path)))  # Windows renames no file that is open
            for name, values in (("counts", piece.counts), ("vectors", piece.geometry.vectors)):
                item = files[0][name]
                item.resize(len(item) + len(values), axis=0)
                item[-len(values) :] = values
                item.flush()

        yield write


def _reopened(path: Path) -> h5py.File:
    """With no lock, which a reader that is already waiting would refuse it."""
    file = h5py.File(os.fspath(path), "r+", libver="latest", locking=False)
    file.swmr_mode = True
    return file


def _start(path: Path, piece: ScanData) -> None:
    with h5py.File(os.fspath(path), "w", libver="latest") as file:
        _describe(file, piece)


def _describe(file: h5py.File, piece: ScanData) -> None:
    for name, frame, kind in (("counts", piece.geometry.detector_shape, np.float32), ("vectors", (12,), np.float64)):
        file.create_dataset(name, (0, *frame), kind, maxshape=(None, *frame), chunks=(16, *frame), fillvalue=np.nan)
    file["blank"] = piece.blank[0]
    file.attrs["detector_radius"] = piece.geometry.detector_radius or 0.0
    if piece.spectrum is not None:
        file["spectrum/energies_kev"], file["spectrum/weights"] = piece.spectrum.energies_kev, piece.spectrum.weights
