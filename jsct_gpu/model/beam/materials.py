"""Materials by name or formula, with their cross sections from xraylib."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...support import checks
from ...support.errors import InputError

LOWEST_KEV, HIGHEST_KEV = 1.0, 800.0  # xraylib's tables end there
Z_POWER = 2.94
_WATER_ELECTRONS = 10 / 18.0153  # mol/cm^3
_NAMED = {
    "water": "H2O:1",
    "polyethylene": "C2H4:0.94",
    "pmma": "C5H8O2:1.19",
    "pvc": "C2H3Cl:1.38",
    "teflon": "C2F4:2.2",
    "glass": "Si25Na9Ca3O58:2.5",
    "bone": "H47C18N4O38P5Ca8:1.92",
    "aluminium": "Al",
    "aluminum": "Al",
    "titanium": "Ti",
    "iron": "Fe",
    "steel": "Fe",
    "copper": "Cu",
    "tin": "Sn",
    "tungsten": "W",
    "lead": "Pb",
}


@dataclass(frozen=True)
class Material:
    elements: tuple[int, ...]
    mass_shares: tuple[float, ...]
    density: float  # g/cm^3

    def attenuation(self, energies_kev: ArrayLike) -> np.ndarray:
        """In 1/mm, coherent scatter included."""
        import xraylib

        energies = np.clip(np.asarray(energies_kev, np.float64), LOWEST_KEV, HIGHEST_KEV)
        by_element = [[xraylib.CS_Total(z, energy) for z in self.elements] for energy in energies.ravel().tolist()]
        return (np.array(by_element) @ self.mass_shares * self.density / 10).reshape(energies.shape)

    def with_attenuation(self, value: float, energy_kev: float) -> "Material":
        """The same matter, packed more or less densely."""
        return replace(self, density=self.density * value / float(self.attenuation(energy_kev)))

    @property
    def electron_density(self) -> float:
        """Relative to water's."""
        return float(self._electrons.sum()) * self.density / _WATER_ELECTRONS

    @property
    def z_effective(self) -> float:
        return float(np.average(np.power(self.elements, Z_POWER), weights=self._electrons) ** (1 / Z_POWER))

    @property
    def _electrons(self) -> np.ndarray:
        import xraylib

        return np.multiply(self.mass_shares, [z / xraylib.AtomicWeight(z) for z in self.elements])


def material(text: Any, name: str = "the material") -> Material:
    """A common name, an element's symbol, or `FORMULA:DENSITY` in g/cm^3."""
    if not isinstance(text, str):
        raise InputError(f"{name} is {text!r}; expected a name such as 'water', 'Al' or 'CaCO3:2.7'")
    return _parsed(text.strip(), name)


@cache
def _parsed(text: str, name: str) -> Material:
    import xraylib

    formula, _, density = _NAMED.get(text.lower(), text).partition(":")
    try:
        parsed = xraylib.CompoundParser(formula.strip() if formula.isascii() and formula.isprintable() else "")
        elements = tuple(parsed["Elements"])
        xraylib.CS_Total(max(elements), 70.0)
        if not density and len(elements) > 1:
            raise InputError(f"{name} is {text!r}, whose density is not known. Add it in g/cm3, as in 'CaCO3:2.7'")
        value = float(density) if density else xraylib.ElementDensity(elements[0])
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        nearest = difflib.get_close_matches(text.lower()[:99], _NAMED, n=1)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Or one of {', '.join(_NAMED)}"
        raise InputError(
            f"{name} is {text[:60]!r}; expected an element such as 'Al', or a formula and its density in g/cm3 such "
            f"as 'CaCO3:2.7'. {hint}"
        ) from None
    if checks.positive(f"the density of {text!r}", value) > 25:
        raise InputError(f"{name} is {text!r}; expected its density in g/cm3, and not in kg/m3")
    return Material(elements, tuple(parsed["massFractions"]), value)


def checked_names(name: str, value: Any) -> list[str]:
    """A list of materials, or text with commas between them."""
    names = value.split(",") if isinstance(value, str) else value
    if not isinstance(names, Sequence) or not names:
        raise InputError(f"{name} is {value!r}; expected a list of one or more, such as ['water', 'aluminium', 'iron']")
    for text in names:
        material(text, f"one of the {name.lstrip('-')}")
    return [text.strip() for text in names]


def checked_energy(name: str, value: Any) -> float:
    if not LOWEST_KEV <= (energy := checks.positive(name, value)) <= HIGHEST_KEV:
        raise InputError(
            f"{name} is {energy:g}; expected keV, from {LOWEST_KEV:g} to {HIGHEST_KEV:g}. Is it in "
            f"{'MeV' if energy < LOWEST_KEV else 'eV'}?"
        )
    return energy
