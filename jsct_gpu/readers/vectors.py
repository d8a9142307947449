"""Lists of 12 numbers a view: the source, the detector's centre, the column step and the row step."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..files.tables import read_table
from ..files.text import printable
from ..support import checks
from ..support.errors import InputError
from .frames import read_npy

_TRIPLES = (r"s|src|source|ray", r"d|det(ector)?|(det(ector)?)?cent(er|re)", r"u|col(umn)?(step)?", r"v|row(step)?")
_TITLES = [re.compile(rf"(({triple}){axis}|{axis}({triple}))(mm)?") for triple in _TRIPLES for axis in "xyz"]


def read_vectors(source: Any) -> np.ndarray:
    if not isinstance(source, Path):
        name, vectors = "vectors", checks.host_array("vectors", source)
    elif source.suffix.lower() == ".npy":
        name, vectors = printable(source), read_npy(source)
    else:
        table = read_table(source, columns=12)
        name, vectors = printable(source), table.values[:, _places(table.titles) or slice(None)]
    if vectors.shape[1:] == (13,) and vectors[0, 0] in (0, 1) and np.all(np.diff(vectors[:, 0]) == 1):
        vectors = vectors[:, 1:]  # the views are numbered
    if vectors.shape[1:] != (12,):
        raise InputError(f"{name} has shape {vectors.shape}; expected a line of 12 numbers for each view, and no other")
    return vectors


def _places(titles: list[str]) -> list[int] | None:
    """Where each of the 12 stands, if the titles name them all."""
    words = [re.sub(r"[\W_]", "", title.lower()) for title in titles]
    found = [[place for place, word in enumerate(words) if title.fullmatch(word)] for title in _TITLES]
    return [places[0] for places in found] if all(len(places) == 1 for places in found) else None
