"""What is wrong with a scanner, and its scans are not told of."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.detector import pixel_size, shifted
from ..model.geometry import Geometry
from ..support import checks
from ..support.errors import InputError

_HALF_WIDTH = 0.15  # of the scatter's spread, in widths of the detector
_FARTHEST = 100  # columns


@dataclass(frozen=True)
class Flaws:
    scatter: float = 0.0
    misalignment: float = 0.0
    jitter: float = 0.0

    def __post_init__(self) -> None:
        if checks.non_negative("scatter", self.scatter) > 1:
            raise InputError(f"scatter is {self.scatter:g}; expected a share from 0 to 1, such as 0.02")
        for name, check in (("misalignment", checks.finite), ("jitter", checks.non_negative)):
            if abs(columns := check(name, getattr(self, name))) > _FARTHEST:
                raise InputError(f"{name} is {columns:g}; expected at most {_FARTHEST} columns")

    def true_geometry(self, stated: Geometry, stream: tuple[int, ...]) -> Geometry:
        if not (self.misalignment or self.jitter):
            return stated
        deviates = np.random.default_rng([stream[0], 0, 1, *stream[1:]]).standard_normal(stated.views)
        return shifted(stated, 0, (self.misalignment + self.jitter * deviates) * pixel_size(stated)[1])

    def with_scatter(self, blank: Any, integrals: np.ndarray) -> np.ndarray:
        """The mean counts. The spread is a Lorentzian, and so not the one that a calibration assumes."""
        primary = blank * np.exp(-integrals, dtype=np.float64)
        if not self.scatter:
            return primary
        places = np.linspace(0, 1 / _HALF_WIDTH, integrals.shape[2])
        spread = (places[1] / np.pi) / (1 + np.subtract.outer(places, places) ** 2)
        return primary + self.scatter * np.einsum(
            "vrc,cd->vrd", (primary * integrals).mean(axis=1, keepdims=True), spread
        )
