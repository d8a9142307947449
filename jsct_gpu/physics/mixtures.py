"""The mixtures that matter can be, in terms of a voxel's attenuation and the heavy material's part of that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.beam.maps import mixtures
from ..model.beam.materials import material

# No common matter has a lower Z than polyethylene. Past copper, K-edges keep the ratio of two energies from rising.
_LIGHTEST, _HEAVIEST = "polyethylene", "copper"
_DENSEST_LIGHT = "Al2O3:4"  # sapphire. No solid is so dense with a lower Z, nor is any on the way from it to iron


class Bounds(NamedTuple):
    """A voxel's `whole` attenuation has a heavy part from `max(least whole, min(slope whole + offset, dense whole))`
    to `most whole`. `solid` is the attenuation of solid iron, or of the basis's own dense material."""

    least: float
    most: float
    slope: float
    offset: float
    dense: float
    solid: float


def possible_mixtures(basis: tuple[str, str], energies_kev: Sequence[float]) -> Bounds:
    """At the highest of those energies. The basis is always possible, so a caller can name stranger matter."""
    at_top = np.array([float(material(name).attenuation(max(energies_kev))) for name in basis])

    def place(name: str) -> tuple[float, float]:
        light, heavy = at_top * (mixtures(basis, energies_kev) @ material(name).attenuation(energies_kev))
        return float(light + heavy), float(heavy / (light + heavy))

    shares = [place(name)[1] for name in (_LIGHTEST, _HEAVIEST, *basis)]
    corner, its_share = place(_DENSEST_LIGHT)
    dense = [(whole, share) for whole, share in map(place, ("iron", *basis)) if whole > corner]
    slope = min((whole * share - corner * its_share) / (whole - corner) for whole, share in dense)
    solid, share = min(dense, key=lambda each: each[1])
    return Bounds(min(shares), max(shares), slope, (its_share - slope) * corner, share, solid)
