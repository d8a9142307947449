"""How a beam hardens in a volume. docs/method.md derives it.

Attenuation at any energy is that of a light material and a heavy one. A voxel holds their sum at the reference energy,
and its heavy part follows from that value, or from a second scan.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ..devices.likelihood import Beam
from ..model.beam.materials import Material, material
from ..model.beam.spectrum import Spectrum
from ..support.errors import InputError

_DEEPEST = 12.0  # line integral at the beam's mean energy; little is measured beyond
_LIGHT_REACH = 0.1  # of the way to the next material, a voxel is still all light: most plastics are denser than water
_ACCURACY = 1e-3  # of a transmission: under the noise of a ray with a million photons
_FEWEST_ENERGIES, _MOST_ENERGIES = 6, 24


class Ramp(NamedTuple):
    """`slope * max(x - knot, 0)` for the volume x of one of the scans. The heavy part is a sum of these."""

    scan: int
    knot: float
    slope: float


class Basis:
    """The materials in order of attenuation at `energy_kev`. The first is the light one, and the last the heavy one."""

    def __init__(self, names: Sequence[str], energy_kev: float) -> None:
        self.energy_kev = energy_kev
        self.names = sorted(names, key=lambda name: self._value(material(name)))
        self.materials = list(map(material, self.names))
        values = [self._value(each) for each in self.materials]
        if np.any(np.diff(values) < 0.02 * np.array(values[1:])):
            raise InputError(
                f"two of the materials ({', '.join(names)}) attenuate alike at {energy_kev:g} keV, so that one scan "
                "cannot tell them apart. Name only one of the two"
            )

    def curves(self, energies_kev: np.ndarray) -> np.ndarray:
        """What multiplies a voxel's value and its heavy part at each energy, as (2, energy)."""
        light, heavy = (
            self.materials[end].attenuation(energies_kev) / self._value(self.materials[end]) for end in (0, -1)
        )
        return np.stack([light, heavy - light])

    def ramps(self, spectrum: Spectrum) -> list[Ramp]:
        """Between two materials a voxel is a mixture of them; beyond the heaviest, that one packed more densely."""
        if len(self.materials) == 1:
            return []
        values = np.array([self._value(each) for each in self.materials])
        parts = [0.0, *(self._heavy_part(each, spectrum) for each in self.materials[1:-1]), values[-1]]
        values[0] += _LIGHT_REACH * (values[1] - values[0])
        slopes = np.append(np.diff(parts) / np.diff(values), 1.0)
        return [
            Ramp(0, knot, bend) for knot, bend in zip(values.tolist(), np.diff(slopes, prepend=0).tolist(), strict=True)
        ]

    def _value(self, matter: Material) -> float:
        return float(matter.attenuation(self.energy_kev))

    def _heavy_part(self, matter: Material, spectrum: Spectrum) -> float:
        """The one that fits its curve best over the energies that get through."""
        energies, weights = spectrum.energies_kev, hardened(spectrum, 2.0)
        light, excess = self.curves(energies)
        rest = matter.attenuation(energies) - self._value(matter) * light
        return float(np.sum(weights * excess * rest) / max(np.sum(weights * excess**2), 1e-30))


def softness_of(beam: Beam) -> float:
    """How much more a voxel's heavy part attenuates the beam than its light part does, over the latter."""
    depths = np.exp(-beam.curves[0] / (beam.weights.mean(axis=1) @ beam.curves[0]))  # behind a line integral of 1
    light, excess = beam.curves @ (beam.weights.mean(axis=1) * depths)
    return float(excess / light)


def inverted(ramps: Sequence[Ramp], softness: float) -> list[Ramp]:
    """With y = x + softness * ramps(x), x is y plus these ramps of y."""
    _, knots, bends = np.transpose(ramps)
    places = knots + softness * np.maximum(knots[:, None] - knots, 0) @ bends
    slopes = 1 / (1 + softness * np.cumsum(bends))
    return [Ramp(0, *each) for each in zip(places.tolist(), np.diff(slopes, prepend=1).tolist(), strict=True)]


def hardened(spectrum: Spectrum, depth: float) -> np.ndarray:
    """The mean weights behind the water that has that line integral."""
    weights, water = np.atleast_2d(spectrum.weights).mean(axis=0), material("water").attenuation(spectrum.energies_kev)
    length = 0.0
    for _ in range(8):
        passing = weights * np.exp(-water * length)
        length += (depth + np.log(passing.sum())) / np.average(water, weights=passing)
    return passing / passing.sum()


def effective_energy(spectrum: Spectrum, depth: float) -> float:
    """Where a little more iron, behind that depth of water, would attenuate as it does in the whole beam."""
    iron, energies = material("iron"), np.geomspace(8, 800, 400)
    value = hardened(spectrum, depth) @ iron.attenuation(spectrum.energies_kev)
    return float(np.interp(-np.log(value), -np.log(iron.attenuation(energies)), energies))


def beam_of(spectrum: Spectrum | None, basis: Basis | None, columns: int, photon: float) -> Beam:
    """With the few energies that give the same transmissions as the whole table."""
    if spectrum is None or basis is None:
        return Beam(np.ones((1, columns), np.float32), np.array([[1], [0]], np.float32), 0.0, photon)
    table = np.atleast_2d(spectrum.weights)
    used = table.max(axis=0) > 1e-9
    distinct, places = np.unique(table[:, used], axis=0, return_inverse=True)
    curves, weights = _fewer_energies(basis.curves(spectrum.energies_kev[used]), distinct)
    weights = np.broadcast_to(weights[places.ravel()], (columns, curves.shape[1]))
    return Beam(np.array(weights.T, np.float32, order="C"), np.array(curves, np.float32, order="C"), photon, photon)


def _fewer_energies(curves: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights.mean(axis=0)
    directions = curves[0] + np.array([[0.0], [0.3], [1.0]]) * curves[1]
    directions /= np.exp(np.log(directions) @ mean)[:, None]
    depths = _DEEPEST * np.linspace(0, 1, 25)[:, None, None] ** 2
    passing = np.exp(-depths * directions).reshape(-1, len(mean))
    passing /= (passing @ mean)[:, None]
    order, exact = scipy.linalg.qr(passing * np.sqrt(mean), mode="r", pivoting=True)[1], weights @ passing.T

    def fitted(chosen: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        found = scipy.optimize.nnls(passing[:, chosen] / wanted[:, None], np.ones(len(wanted)), maxiter=3000)[0]
        return found / found.sum()

    extremes = exact[[np.argmin(exact[:, -1]), np.argmax(exact[:, -1])]]
    for count in range(_FEWEST_ENERGIES, min(len(mean), _MOST_ENERGIES)):
        chosen = np.sort(order[:count])
        if all(np.abs(passing[:, chosen] @ fitted(chosen, each) / each - 1).max() < _ACCURACY for each in extremes):
            found = np.array([fitted(chosen, each) for each in exact])
            return curves[:, chosen[found.any(axis=0)]], found[:, found.any(axis=0)]
    return curves, weights
