"""Spectra in files: a table of energies and weights, or the group `spectrum` of an HDF5 file."""

import logging
import re
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from ..files import hdf5
from ..files.tables import Table, read_table
from ..files.text import blaming, printable, reading, require_file
from ..model.beam.materials import HIGHEST_KEV
from ..model.beam.spectrum import LEAST_TOP, Spectrum
from ..support.errors import InputError
from .frames import read_npy

_ENERGY = re.compile(r"(?i)^\W*((photon\W*)?energ(y|ie|ies)|e|[km]?ev)(\W|_)*(in\W+)?([km]?ev)?\W*$")
_KEV_IN = {"ev": 1e-3, "kev": 1.0, "mev": 1e3}
_UNIT = re.compile(r"(?i)(?<![a-z/])(?<!per )([km]?ev)(?![a-z^-])")
_WHOLE = re.compile(r"(?i)photon|fluence|flux|total|weight|count|intensit|spectrum|signal|share|^\W*n\b")
_PART = re.compile(r"(?i)char|brems|line|err|sigma|std|uncert|unfilt|norm|cumul|%")
_FEW = 8  # columns of weights, up to which they are no bowtie's
_MOST_LINES, _MOST_BYTES = 25_000, 1 << 24


def spectrum_in(group: h5py.Group) -> Spectrum | None:
    if hdf5.find(group, "spectrum") is None:
        return None
    energies, weights = (hdf5.read_array(group, f"spectrum/{name}") for name in ("energies_kev", "weights"))
    with blaming(hdf5.describe(group["spectrum"])):
        return Spectrum(energies, weights)


def read_spectrum(path: Path, columns: int | None = None) -> Spectrum:
    """`columns` is the detector's width, if it is known."""
    shown = printable(path)
    if hdf5.is_hdf5(path):
        with hdf5.open_file(path) as file, reading(path):
            if (found := spectrum_in(file)) is None:
                raise InputError(f"{shown} has no datasets spectrum/energies_kev and spectrum/weights")
            return found
    if path.suffix.lower() == ".npy":
        values, titles, remarks = read_npy(path), [], ""
    else:
        table = _table(path)
        values, titles, remarks = table.values, table.titles, table.remarks
    if values.ndim != 2 or values.shape[1] < 2:
        raise InputError(f"{shown} has shape {values.shape}; expected a line for each energy: keV, and then its weight")
    place = next((place for place, title in enumerate(titles) if _ENERGY.match(title)), 0)
    energies, weights = values[:, place], np.delete(values, place, axis=1).T
    if len(energies) > 3 and not titles and np.array_equal(energies, np.arange(len(energies)) + min(energies[0], 1)):
        if len(weights) == 2 and np.all(np.diff(weights[0]) > 0):  # the lines are numbered
            energies, weights = weights[0], weights[1:]
    elif len(weights) == 2 and place == 1 and np.all(np.diff(weights[0]) == 1):
        weights = weights[1:]
    if (
        len(weights) > 1 and len(energies) > 2 and np.allclose(weights[0][:-1], energies[1:], rtol=1e-4)
    ):  # the bins' edges
        energies, weights = (energies + weights[0]) / 2, weights[1:]
    if 1 < len(weights) <= _FEW and len(weights) != columns:
        weights = _the_spectrum(shown, weights, [*titles[:place], *titles[place + 1 :]][-len(weights) :])
    if len(steps := np.sign(np.diff(energies))) and abs(steps.sum()) < len(steps):
        line = int(np.argmax(steps != (np.sign(steps.sum()) or 1))) + 1
        raise InputError(
            f"{shown}: the energy {energies[line]:g} follows {energies[line - 1]:g}; expected each energy once and in "
            "order, in the first column"
        )
    with blaming(path):
        return Spectrum(
            energies * _unit(titles[place] if titles else "", remarks, energies),
            weights[0] if len(weights) == 1 else weights,
        )


def _unit(title: str, remarks: str, energies: np.ndarray) -> float:
    """In keV. The remarks may speak of other things too, so they count only if the energies cannot be in keV."""
    units = {unit.lower() for unit in _UNIT.findall(title)}
    if not units and not LEAST_TOP <= energies.max() <= HIGHEST_KEV:
        units = {unit.lower() for unit in _UNIT.findall(remarks)} - {"kev"}
    return _KEV_IN[units.pop()] if len(units) == 1 else 1.0


def _the_spectrum(shown: str, columns: np.ndarray, titles: list[str]) -> np.ndarray:
    """Programs write its parts, or its errors, beside it."""
    named = [place for place, title in enumerate(titles) if _WHOLE.search(title) and not _PART.search(title)]
    parts = np.all(columns[1:] <= columns[0] * (1 + 1e-4)) and (
        np.mean(columns[1:] == 0) > 0.4 or np.allclose(columns[1:].sum(axis=0), columns[0], rtol=1e-3)
    )
    if len(named) != 1 and not parts:
        raise InputError(
            f"{shown} has {len(columns)} columns beside the energies; expected one, or one for each of the detector's "
            "columns. Keep only the spectrum's, or title it photons"
        )
    place = named[0] if len(named) == 1 else 0
    logging.getLogger("jsct_gpu").info(
        "of the %d columns of weights in %s, number %d is taken", len(columns), shown, place + 1
    )
    return columns[place : place + 1]


def _table(path: Path) -> Table:
    """Two columns are assumed only if that is needed, to settle a comma or to pass over a column of remarks."""
    require_file(path)
    with reading(path):
        if path.stat().st_size > _MOST_BYTES or max(map(path.read_bytes().count, b"\n\r")) > _MOST_LINES:
            raise InputError(
                f"{printable(path)} has more than {_MOST_LINES} lines or {_MOST_BYTES >> 20} MB, which no spectrum "
                "needs. Is it the right file? If so, sum it into wider bins"
            )
    with suppress(InputError):
        if (table := read_table(path, counted=True)).values.shape[1] > 1:
            return table
    return read_table(path, columns=2, counted=True)
