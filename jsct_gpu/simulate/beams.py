"""Real materials in a beam of many energies."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.beam.materials import Material, material
from ..model.beam.spectrum import Spectrum, fitting
from ..model.geometry import Geometry
from ..support import checks
from .items import ALUMINIUM, GLASS, STEEL
from .shapes import Shape
from .tracing import read_rays

ENERGY_KEV = 70.0  # of the shapes' attenuation
_BINS = 24
_SOLID = {STEEL: "iron", ALUMINIUM: "aluminium"}
_PACKED = {"water": "water", "drink": "water", "syrup": "water", "fruit": "water", "toiletry": "water"}
_PACKED |= {"oil": "polyethylene", "soap": "polyethylene", "sole": "pvc", "laptop board": "glass"}
_PACKED |= {"laptop battery": "aluminium", "battery": "iron"}


def of_real_matter(shapes: Sequence[Shape]) -> tuple[list[Shape], list[Material]]:
    """A bag's shapes, with what each is made of. Metal and water take their true attenuation; the rest keep theirs."""
    real, matter = [copy.copy(shape) for shape in shapes], []
    for shape in real:
        name = shape.name.rstrip("0123456789 ")
        if solid := _SOLID.get(shape.attenuation, "water" * (name == "water")):
            shape.attenuation = float(material(solid).attenuation(ENERGY_KEV))
        stuff = material(solid or _PACKED.get(name, "glass" if shape.attenuation == GLASS else "pmma"))
        matter.append(stuff.with_attenuation(shape.attenuation, ENERGY_KEV))
    return real, matter


def as_spectrum(name: str, value: Any, columns: int) -> Spectrum | None:
    """A number is a tube's voltage. Its table is made coarser, which is quicker to simulate."""
    if value is None or isinstance(value, Spectrum):
        return fitting(value, columns)
    fine = Spectrum.tube(checks.positive(name, value), filters={"Al": 3.0})
    weights, edges = np.histogram(fine.energies_kev, _BINS, weights=fine.weights)
    moments = np.histogram(fine.energies_kev, edges, weights=fine.weights * fine.energies_kev)[0]
    return Spectrum(moments[weights > 1e-9] / weights[weights > 1e-9], weights[weights > 1e-9])


def behind_bowtie(spectrum: Spectrum, thickness: float, columns: int) -> tuple[Spectrum, np.ndarray]:
    """With the share of the beam that each column gets. The aluminium is that thick at the fan's edges."""
    depths = np.outer(thickness * np.linspace(-1, 1, columns) ** 2, material("Al").attenuation(spectrum.energies_kev))
    weights = spectrum.weights * np.exp(-depths)
    return Spectrum(spectrum.energies_kev, weights), weights.sum(axis=1)


def hardened_integrals(
    shapes: Sequence[Shape], matter: Sequence[Material], spectrum: Spectrum, geometry: Geometry
) -> np.ndarray:
    """-log of each ray's transmission."""
    distinct = {(each.elements, each.mass_shares): each for each in matter if each.density}
    kinds = [list(distinct).index((each.elements, each.mass_shares)) if each.density else 0 for each in matter]
    energies, weights = spectrum.energies_kev, spectrum.weights.astype(np.float32)
    curves = np.array([each.attenuation(energies) / each.attenuation(ENERGY_KEV) for each in distinct.values()])

    def read(sums: np.ndarray) -> np.ndarray:
        passing = np.exp(np.einsum("...k,ke->...e", sums.astype(np.float32), -curves.astype(np.float32)))
        return -np.log(np.maximum(np.einsum("...e,...e->...", passing, weights), 1e-35))

    return read_rays(shapes, geometry, kinds, read)
