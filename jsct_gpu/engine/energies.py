"""How scans at several energies are tied together. docs/method.md has the method."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..model.beam.maps import mixtures
from ..model.beam.materials import material
from ..model.options import Options
from ..model.scan import ScanData
from ..physics.hardening import Basis, Ramp, effective_energy
from ..support.errors import InputError
from .defaults import ENERGY_KEV, MATERIALS

DEPTH = 3.5  # the line integral behind which a beam's energy is taken; there, the heavy part matters least
_LEAST_CONTRAST = 1.08  # between the scans, in the heavy material's attenuation over the light one's


@dataclass(frozen=True)
class Energies:
    """Each scan has a volume at its own energy. Together those give the densities of two materials."""

    materials: tuple[str, str]
    of_scans: tuple[float, ...]  # keV
    of_maps: float  # where their attenuation is written

    @classmethod
    def of(cls, scans: Sequence[ScanData], asked: Options) -> "Energies":
        energies = []
        for index, scan in enumerate(scans):
            if scan.spectrum is None:
                raise InputError(f"scan {index} (counted from 0) has no spectrum. Give each scan its own")
            energies.append(effective_energy(scan.spectrum, DEPTH))
        light, *others = Basis(asked.materials or MATERIALS, ENERGY_KEV).names
        if not others:
            raise InputError(f"materials is only {light!r}; expected a light one and a heavy one, such as water,iron")
        ratios = material(others[-1]).attenuation(energies) / material(light).attenuation(energies)
        if ratios.max() < _LEAST_CONTRAST * ratios.min():
            raise InputError(
                f"the spectra are too alike to separate {light} from {others[-1]}: their effective energies are "
                f"{' and '.join(f'{energy:.1f}' for energy in energies)} keV. Use two such as 80 and 140 kV"
            )
        return cls((light, others[-1]), tuple(energies), asked.energy_kev or ENERGY_KEV)

    def ramps(self, scan: int) -> tuple[Ramp, ...]:
        """That give the heavy part of this scan's volume from all the volumes."""
        slopes = mixtures(self.materials, self.of_scans)[1] * material(self.materials[1]).attenuation(
            self.of_scans[scan]
        )
        return tuple(Ramp(other, 0.0, slope) for other, slope in enumerate(slopes.tolist()))

    @property
    def hardest(self) -> int:
        """The scan whose rays are least starved and least hardened."""
        return self.of_scans.index(max(self.of_scans))

    def from_hardest(self, scan: int) -> float:
        """The factor that takes the light material's attenuation from that scan's energy to this one's."""
        return self.from_maps(scan) / self.from_maps(self.hardest)

    def from_maps(self, scan: int) -> float:
        """The factor that takes the light material's attenuation from the maps' energy to this scan's."""
        here, there = material(self.materials[0]).attenuation([self.of_scans[scan], self.of_maps])
        return float(here / there)
