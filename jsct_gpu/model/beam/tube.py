"""The photons of a tungsten tube: Kramers' law and the K lines, behind filters. docs/beams.md says how well it fits."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...support import checks
from ...support.errors import InputError
from .materials import HIGHEST_KEV, material

INHERENT_MM = 7.4  # of aluminium: what the anode, the window and the housing of a CT tube absorb
_K_EDGE = 69.525
_K_LINES = {57.98: 0.29, 59.32: 0.5, 67.2: 0.165, 69.1: 0.045}  # keV, and each one's share
_K_YIELD, _K_GROWTH = 12.3, 1.63  # in keV of the continuum, and its power of the overvoltage
_LOWEST_KVP, _MOST_BINS = 10, 160


def tube_photons(kvp: Any, filters: Any, inherent_mm: Any) -> tuple[np.ndarray, np.ndarray]:
    """Energies in keV, and the photons at each in any unit."""
    if not _LOWEST_KVP <= (kvp := checks.positive("kvp", kvp)) <= HIGHEST_KEV:
        raise InputError(f"kvp is {kvp:g}; expected the tube's voltage in kV, from {_LOWEST_KVP} to {HIGHEST_KEV:g}")
    if not isinstance(filters, Mapping):
        raise InputError(f"filters is {filters!r}; expected materials with their millimetres, such as {{'Al': 3.0}}")
    edges = np.linspace(3, kvp, min(math.ceil(kvp - 3), _MOST_BINS) + 1)
    energies = (edges[1:] + edges[:-1]) / 2
    photons = (kvp / energies - 1) * np.diff(edges)
    if kvp > _K_EDGE:
        lines = _K_YIELD * (kvp / _K_EDGE - 1) ** _K_GROWTH * np.array(list(_K_LINES.values()))
        energies, photons = np.append(energies, list(_K_LINES)), np.append(photons, lines)
    depth = material("Al").attenuation(energies) * checks.non_negative("inherent_mm", inherent_mm)
    for name, thickness in filters.items():
        depth += material(name, "a filter").attenuation(energies) * checks.non_negative(f"the filter {name}", thickness)
    if depth.min() > 30:
        raise InputError(f"the filters let nothing through at {kvp:g} kV; expected their thicknesses in millimetres")
    return energies, photons * np.exp(-depth)
