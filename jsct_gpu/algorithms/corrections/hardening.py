"""Beam hardening and a background, which the model holds. They only need it linearized anew now and then."""

from collections.abc import Sequence

from ...devices.backend import Array
from ..expected_counts import ExpectedCounts
from . import Correction


class Hardening(Correction):
    passes: tuple[int, ...] = (0, 2, 6, 10)

    def update(self, model: ExpectedCounts, x: Array, xs: Sequence[Array], spare: Array, done: int) -> None:
        model.linearize(x, xs, spare)


class SharedHardening(Hardening):
    """Where the heavy part is a difference of energies, an update mends only part of the error. So none is skipped."""

    passes, every = (0, 1, 2), 4


class SoftHardening(Hardening):
    """Far below the volume's energy, heavy matter attenuates so much that each update would overshoot the last."""

    passes, every = (0, 1, 2), 4

    def __init__(self, softness: float, *, given_start: bool) -> None:
        self._softness, self._given_start = softness, given_start

    def update(self, model: ExpectedCounts, x: Array, xs: Sequence[Array], spare: Array, done: int) -> None:
        if self._given_start and not done:
            model.linearize(x, xs, spare)
        else:
            model.linearize_alike(x, self._softness, spare)
