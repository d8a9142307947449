"""Spectra in files: a table of energies and weights, or the group `spectrum` of an HDF5 file."""

import re
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from ..files import hdf5
from ..files.tables import Table, read_table
from ..files.text import blaming, printable, reading
from ..model.beam.spectrum import Spectrum
from ..support.errors import InputError
from .frames import read_npy

_ENERGY = re.compile(r"(?i)^\W*(energ(y|ies)|e|[km]?ev)(\W|_)*([km]?ev)?\W*$")


def spectrum_in(group: h5py.Group) -> Spectrum | None:
    if hdf5.find(group, "spectrum") is None:
        return None
    energies, weights = (hdf5.read_array(group, f"spectrum/{name}") for name in ("energies_kev", "weights"))
    with blaming(hdf5.describe(group["spectrum"])):
        return Spectrum(energies, weights)


def read_spectrum(path: Path) -> Spectrum:
    shown = printable(path)
    if hdf5.is_hdf5(path):
        with hdf5.open_file(path) as file, reading(path):
            if (found := spectrum_in(file)) is None:
                raise InputError(f"{shown} has no datasets spectrum/energies_kev and spectrum/weights")
            return found
    if path.suffix.lower() == ".npy":
        values, titles = read_npy(path), []
    else:
        table = _table(path)
        values, titles = table.values, table.titles
    if values.ndim != 2 or values.shape[1] < 2:
        raise InputError(f"{shown} has shape {values.shape}; expected a line for each energy: keV, and then its weight")
    place = next((place for place, title in enumerate(titles) if _ENERGY.match(title)), 0)
    energies, weights = values[:, place], np.delete(values, place, axis=1).T
    if len(energies) > 3 and not titles and np.array_equal(energies, np.arange(len(energies)) + min(energies[0], 1)):
        if len(weights) == 2 and np.all(np.diff(weights[0]) > 0):  # the lines are numbered
            energies, weights = weights[0], weights[1:]
    elif len(weights) == 2 and place == 1 and np.all(np.diff(weights[0]) == 1):
        weights = weights[1:]
    if len(steps := np.sign(np.diff(energies))) and abs(steps.sum()) < len(steps):
        line = int(np.argmax(steps != (np.sign(steps.sum()) or 1))) + 1
        raise InputError(
            f"{shown}: the energy {energies[line]:g} follows {energies[line - 1]:g}; expected each energy once and in "
            "order, in the first column"
        )
    with blaming(path):
        return Spectrum(energies, weights[0] if len(weights) == 1 else weights)


def _table(path: Path) -> Table:
    """Two columns are assumed only if that is needed, to settle a comma or to pass over a column of remarks."""
    with suppress(InputError):
        if (table := read_table(path)).values.shape[1] > 1:
            return table
    return read_table(path, columns=2)
