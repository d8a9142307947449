"""What a driver returns, and how it becomes a `Result` or `Maps`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..model.beam.maps import mixtures
from ..model.calibration import CalibrationData
from ..model.grid import Grid
from ..model.result import PassRecord
from ..results import Maps, Result
from ..support import checks
from ..support.errors import DivergenceError, warn
from ..support.lazy import LazyVolume, lazily
from .diagnosis.wording import CALIBRATE, CALIBRATED
from .energies import Energies
from .settings import joined_settings

Stretch = tuple[float, float]  # of z, in millimetres


class Account(NamedTuple):
    """Of one scan's run."""

    history: list[PassRecord]
    settings: dict[str, Any]
    fit: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Solution:
    """For each scan, a volume on `grid` and its account. Volumes are on the host, or on disk."""

    grid: Grid
    volumes: tuple[Any, ...]
    accounts: tuple[Account, ...]
    energies: Energies | None
    status: str = "converged"
    complaint: str = ""
    lost: list[list[float]] | None = None  # on a belt: the stretches of z whose views are missing
    unmatched: tuple[Stretch, ...] = ()  # where something is, and only some of the scans see it
    reliable: Any = None  # with several energies, where the rays tell the composition; None for all
    squares: list[float] | None = None  # of volumes on disk: the sum of each one's

    @property
    def passes(self) -> int:
        return len(self.accounts[0].history)

    def sums(self) -> list[float]:
        """Of each volume's squares."""
        each = ((float(np.square(plane, dtype=np.float64).sum()) for plane in volume) for volume in self.volumes)
        return self.squares or list(map(sum, each))

    def with_calibrations(self, applied: Sequence[CalibrationData | None]) -> "Solution":
        """Each scan's goes into its settings."""
        accounts = list(self.accounts)
        for index, ((history, settings, fit), calibration) in enumerate(zip(accounts, applied, strict=True)):
            if calibration:
                fit = fit | {"warning": fit["warning"].replace(CALIBRATE, CALIBRATED)} if "warning" in fit else fit
                accounts[index] = Account(history, settings | {"calibrate": calibration.as_settings()}, fit)
        return replace(self, accounts=tuple(accounts))

    def with_settings(self, **more: Any) -> "Solution":
        return replace(self, accounts=tuple(own._replace(settings=own.settings | more) for own in self.accounts))

    def presented(self, cuda_index: int | None = None) -> Any:
        """As a Result or Maps, on that GPU. Raises, or warns of, whatever is wrong with it."""
        accounts = (self if self.lost is None else self.with_settings(lost=self.lost)).accounts
        made: Result | Maps
        if (energies := self.energies) is None:
            made = Result(in_kind(self.volumes[0], cuda_index), self.grid, status=self.status, **accounts[0]._asdict())
        else:
            histories, settings, fits = map(list, zip(*accounts, strict=True))
            light, heavy = (
                in_kind(lazily(partial(_weighted, row), *self.volumes), cuda_index)
                for row in mixtures(energies.materials, energies.of_scans).tolist()
            )
            passes = zip(*histories, strict=False)  # a run that diverges leaves the others a pass short
            made = Maps(
                light,
                heavy,
                self.grid,
                materials=energies.materials,
                energies_kev=energies.of_scans,
                reliable=in_kind(self._reliable(), cuda_index),
                history=[replace(each[0], seconds=sum(record.seconds for record in each)) for each in passes],
                settings=joined_settings(settings) | {"energy_kev": energies.of_maps},
                status=self.status,
                fit={"scans": fits},
            )
        if self.status == "diverged":
            raise DivergenceError(self.complaint, made)
        for low, high in self.unmatched:
            warn(f"only some of the scans see z = {low:.5g} to {high:.5g} mm, so the maps there are wrong or empty")
        for complaint in filter(None, (self.complaint, *(own.fit.get("warning") for own in accounts))):
            warn(complaint)
        return made

    def _reliable(self) -> Any:
        z, known = self.grid.coordinates()[0], np.ones((self.grid.shape[0], 1, 1), bool)
        for low, high in (*self.unmatched, *(self.lost or ())):
            known[np.abs(z - np.clip(z, low, high)) < self.grid.voxel_size[0] / 2] = False
        everywhere = np.broadcast_to(known, self.grid.shape)
        if self.reliable is None:
            return everywhere.copy()
        return lazily(np.logical_and, self.reliable, everywhere, dtype=bool)


def _weighted(weights: list[float], *volumes: np.ndarray) -> Any:
    return sum(weight * volume for weight, volume in zip(weights, volumes, strict=True))


def stretch_of(grid: Grid) -> Stretch:
    z = grid.coordinates()[0]
    return float(z[0]), float(z[-1])


def in_kind(volume: Any, cuda_index: int | None) -> Any:
    return volume if cuda_index is None or isinstance(volume, LazyVolume) else checks.on_cuda(volume, cuda_index)
