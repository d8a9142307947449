"""The energies in a beam, as the detector weighs them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ...support import checks
from ...support.errors import InputError
from .materials import HIGHEST_KEV, LOWEST_KEV
from .tube import INHERENT_MM, tube_photons

DETECTORS = ("integrating", "counting")
LEAST_TOP = 3.0  # keV; a table that ends below this is in MeV
_MOST_ENERGIES = 20_000


class Spectrum:
    """Each energy's share of the signal through air, as (energy,), or as (column, energy) behind a bowtie.

    For a detector that integrates energy, that is the number of photons times their energy. The attributes are
    read-only copies in order of energy, and each column's `weights` add up to 1.
    """

    def __init__(self, energies_kev: ArrayLike, weights: ArrayLike) -> None:
        energies = np.atleast_1d(checks.finite_array("energies_kev", energies_kev)).astype(np.float64)
        shares = np.atleast_1d(checks.finite_array("weights", weights)).astype(np.float64)
        _check_shapes(energies, shares)
        _check_weights(shares)
        _check_energies(energies, np.atleast_2d(shares).max(axis=0) > 0)
        order = np.argsort(energies, kind="stable")
        totals = shares.sum(axis=-1, keepdims=True)
        # Sums that are 1 but for rounding stay, so that a saved spectrum comes back bit for bit.
        shares = shares if np.allclose(totals, 1, rtol=0, atol=1e-12) else shares / totals
        self.energies_kev, self.weights = energies[order], np.ascontiguousarray(shares[..., order])
        self.energies_kev.flags.writeable = self.weights.flags.writeable = False

    @classmethod
    def tube(
        cls,
        kvp: float,
        *,
        filters: Mapping[str, float] | None = None,
        detector: str = "integrating",
        inherent_mm: float = INHERENT_MM,
    ) -> Spectrum:
        """A tungsten tube at `kvp` kilovolts. `filters` maps materials to millimetres.

        The `detector` is "integrating" (energy) or "counting" (photons). `inherent_mm` is the tube's own filtration,
        as aluminium: the default is that of a CT tube, and a microfocus tube has about 1.
        """
        energies, photons = tube_photons(kvp, {} if filters is None else filters, inherent_mm)
        integrating = checks.one_of("detector", detector, DETECTORS) == "integrating"
        return cls(energies, photons * energies if integrating else photons)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Spectrum)
            and np.array_equal(self.energies_kev, other.energies_kev)
            and np.array_equal(self.weights, other.weights)
        )

    def __hash__(self) -> int:
        return hash(self.energies_kev.tobytes())

    def __repr__(self) -> str:
        return f"<Spectrum: {describe(self)}>"


def describe(spectrum: Spectrum) -> str:
    table = np.atleast_2d(spectrum.weights)
    used, means = spectrum.energies_kev[table.any(axis=0)], table @ spectrum.energies_kev
    if len(used) == 1:
        return f"one energy, {used[0]:.4g} keV"
    mean = f"{means.min():.1f}" + (f" to {means.max():.1f}" if np.ptp(means) > 0.05 else "")
    columns = f" over {len(table)} columns" if len(table) > 1 else ""
    return f"{len(used)} energies from {used[0]:.4g} to {used[-1]:.4g} keV, with a mean of {mean} keV{columns}"


def fitting(spectrum: object, columns: int) -> Spectrum | None:
    """A scan's spectrum, once it is known to suit a detector that wide."""
    if spectrum is None:
        return None
    checked = checks.instance("spectrum", spectrum, Spectrum)
    if len(table := np.atleast_2d(checked.weights)) not in (1, columns):
        raise InputError(
            f"the spectrum has weights for {len(table)} columns, and the detector has {columns}; expected one list "
            "for all columns, or one for each"
        )
    return checked


def _check_shapes(energies: np.ndarray, shares: np.ndarray) -> None:
    if not energies.size or not shares.size:
        raise InputError("the spectrum is empty; expected at least one energy and its weight")
    if energies.ndim != 1 or len(energies) > _MOST_ENERGIES:
        raise InputError(f"energies_kev has shape {energies.shape}; expected a list of at most {_MOST_ENERGIES}")
    if shares.ndim > 2 or shares.shape[-1] != len(energies):
        hint = ". Transpose them" if shares.ndim == 2 and len(shares) == len(energies) else ""
        raise InputError(
            f"weights has shape {shares.shape}, and there are {len(energies)} energies; expected (energy,) or "
            f"(column, energy){hint}"
        )


def _check_weights(shares: np.ndarray) -> None:
    if shares.min() < 0:
        raise InputError(f"weights holds negative values, down to {shares.min():g}; expected shares of the signal")
    if not (lit := np.atleast_2d(shares).any(axis=1)).all():
        where = f" in column {np.argmin(lit)}" if lit.any() else ""
        raise InputError(f"weights are all zero{where}; expected at least one energy with some of the signal")


def _check_energies(energies: np.ndarray, used: np.ndarray) -> None:
    lowest, highest = energies[used].min(), energies[used].max()
    span = f"energies_kev runs from {lowest:g} to {highest:g}"
    if lowest <= 0 or energies.min() < 0:
        raise InputError(f"energies_kev goes down to {energies.min():g}; expected energies above 0, in keV")
    if highest < LEAST_TOP:
        raise InputError(f"{span}; expected keV. If these are MeV, multiply them by 1000")
    if highest > HIGHEST_KEV:
        raise InputError(f"{span}; expected keV, {LOWEST_KEV:g} to {HIGHEST_KEV:g}. If these are eV, divide by 1000")


def varies_by_column(spectrum: Spectrum | None) -> bool:
    return spectrum is not None and len(np.atleast_2d(spectrum.weights)) > 1


def of_columns(spectrum: Spectrum | None, columns: slice) -> Spectrum | None:
    if spectrum is None or not varies_by_column(spectrum) or len(spectrum.weights[columns]) == len(spectrum.weights):
        return spectrum
    return Spectrum(spectrum.energies_kev, spectrum.weights[columns])


def voltage_of(spectrum: Spectrum) -> float:
    """In kV: where its last bin with any signal ends."""
    energies = np.sort(spectrum.energies_kev[np.atleast_2d(spectrum.weights).any(axis=0)])
    return float(np.round(energies[-1] + (energies[-1] - energies[-2:][0]) / 2))
