"""What a decomposition returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...support import checks
from ...support.arrays import beside, module_of, on_host
from ...support.errors import InputError
from ...support.lazy import lazily
from ..grid import Grid
from ..result import PassRecord, library_versions
from .materials import Z_POWER, checked_energy, material

LEAST_DENSITY = 0.1  # of electrons, relative to water; Z is undefined below it
# They tie the heavy material's share to the power law for Z, which no two curves of attenuation follow exactly.
_LANDMARKS = ("polyethylene", "pmma", "water", "teflon", "aluminium", "pvc", "titanium", "iron", "copper", "Ge")


def mixtures(materials: tuple[str, str], energies_kev: Any) -> np.ndarray:
    """The matrix that takes attenuations at those energies to the densities of two materials, relative to solid."""
    return np.linalg.pinv(np.column_stack([material(name).attenuation(energies_kev) for name in materials]))


@dataclass(frozen=True, eq=False, repr=False)
class MapsData:
    """The fields of `Maps`, and what follows from them."""

    light: Any
    heavy: Any
    grid: Grid
    materials: tuple[str, str] = field(kw_only=True)
    energies_kev: tuple[float, ...] = field(kw_only=True)
    reliable: Any = field(default=None, kw_only=True)
    history: list[PassRecord] = field(default_factory=list, kw_only=True)
    settings: dict[str, Any] = field(default_factory=dict, kw_only=True)
    status: str = field(default="completed", kw_only=True)
    fit: dict[str, Any] = field(default_factory=dict, kw_only=True)
    versions: dict[str, str] = field(default_factory=library_versions, kw_only=True)

    def __post_init__(self) -> None:
        shape = checks.instance("grid", self.grid, Grid).shape
        if {getattr(volume, "shape", None) for volume in (self.light, self.heavy)} != {shape}:
            raise InputError(f"light and heavy are not both arrays of the grid's shape, {shape}")
        if self.reliable is None:
            with beside(self.light):
                object.__setattr__(self, "reliable", module_of(self.light).ones(shape, bool))
        elif getattr(self.reliable, "shape", None) != shape or self.reliable.dtype != bool:
            raise InputError(f"reliable is not an array of booleans of the grid's shape, {shape}")

    def at(self, energy_kev: float) -> Any:
        """The attenuation in 1/mm."""
        energy = checked_energy("energy_kev", energy_kev)
        return self._sum(*(float(material(name).attenuation(energy)) for name in self.materials))

    @cached_property
    def electron_density(self) -> Any:
        """Relative to water's."""
        return self._sum(*(material(name).electron_density for name in self.materials))

    @cached_property
    def z_effective(self) -> Any:
        """By the power law with the exponent 2.94. NaN where there is too little matter to tell."""
        electrons = np.array([material(name).electron_density for name in self.materials])
        known = sorted(map(material, _LANDMARKS), key=lambda matter: matter.z_effective)
        parts = electrons[:, None] * mixtures(self.materials, self.energies_kev)
        parts = parts @ np.column_stack([matter.attenuation(self.energies_kev) for matter in known])
        shares, powers = np.maximum.accumulate(parts[1] / parts.sum(axis=0)), [m.z_effective**Z_POWER for m in known]
        hydrogen = shares[0] - (powers[0] - 1) * (shares[2] - shares[0]) / (powers[2] - powers[0])

        def of(density: Any, heavies: Any) -> Any:
            z = np.full(density.shape, np.nan, np.float32)
            for plane, heavy, whole in zip(z, on_host(heavies), on_host(density), strict=True):
                enough = whole >= LEAST_DENSITY
                share = electrons[1] * heavy[enough] / whole[enough]
                plane[enough] = np.interp(share, [hydrogen, *shares], [1, *powers]) ** (1 / Z_POWER)
            with beside(density):
                return module_of(density).asarray(z)

        return lazily(of, self.electron_density, self.heavy)

    def _sum(self, light: float, heavy: float) -> Any:
        with beside(self.light):
            return lazily(lambda a, b: module_of(a).maximum(light * a + heavy * b, 0), self.light, self.heavy)

    def __repr__(self) -> str:
        return f"<Maps: {self.grid}, {len(self.history)} passes, {self.status}>"
