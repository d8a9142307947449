"""From what the options, the description and the file say of the beam, to the spectrum of the pixels that are read."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..files.text import as_path, quoted
from ..model.beam.spectrum import DETECTORS, Spectrum, fitting
from ..readers.spectra import read_spectrum
from ..support import checks
from ..support.errors import InputError
from . import selection
from .selection import Selection


def choose_spectrum(keys: Mapping[str, Any], recorded: Spectrum | None, columns: int | None = None) -> Spectrum | None:
    table, kvp, detector = (keys.get(name) for name in ("spectrum", "kvp", "detector_type"))
    if table is not None and kvp is not None:
        raise InputError("both spectrum and kvp are given. Give one of them")
    if kvp is not None:
        tube: dict[str, Any] = {"filters": _filters(keys.get("filters", {})), "detector": detector or DETECTORS[0]}
        if "inherent_mm" in keys:
            tube["inherent_mm"] = selection.number("inherent_mm", keys["inherent_mm"], checks.non_negative)
        return Spectrum.tube(selection.number("kvp", kvp, checks.positive), **tube)
    for name in ("filters", "inherent_mm", *["detector_type"] * (table is None)):
        if name in keys:
            raise InputError(f"{name} is given without the tube's voltage. Add kvp (--kvp), or leave it out")
    if table is None or (isinstance(table, str) and table == "none"):
        return recorded if table is None else None
    spectrum = table if isinstance(table, Spectrum) else read_spectrum(as_path("spectrum", table), columns)
    if detector is not None and checks.one_of("detector_type", detector, DETECTORS) == "integrating":
        return Spectrum(spectrum.energies_kev, spectrum.weights * spectrum.energies_kev)  # the table counts photons
    return spectrum


def as_read(spectrum: Spectrum | None, columns: int, part: Selection, flipped: bool) -> Spectrum | None:
    """`columns` is the stored detector's width."""
    if fitting(spectrum, columns) is None or spectrum is None or len(np.atleast_2d(spectrum.weights)) == 1:
        return spectrum
    weights = spectrum.weights[part.columns].reshape(part.shape[2], part.bins[1], -1).mean(axis=1)
    return Spectrum(spectrum.energies_kev, weights[::-1] if flipped else weights)


def _filters(value: Any) -> Any:
    """As text, `Al:3,Cu:0.1`."""
    if not isinstance(value, str):
        return value
    filters: dict[str, float] = {}
    for part in value.split(","):
        if not (found := re.fullmatch(r"\s*(.+?)\s*[:=]\s*(\d*\.?\d+)\s*(mm)?\s*", part)):
            raise InputError(f"filters is {quoted(value)}; expected materials with their millimetres, as Al:3,Cu:0.1")
        filters[found[1]] = filters.get(found[1], 0.0) + float(found[2])
    return filters
