"""Beam hardening and a background, which the model holds. They only need it linearized anew now and then."""

from collections.abc import Sequence

from ...devices.backend import Array
from ..expected_counts import ExpectedCounts
from . import Correction


class Hardening(Correction):
    passes = (0, 2, 6, 10)

    def update(self, model: ExpectedCounts, x: Array, xs: Sequence[Array], spare: Array, done: int) -> None:
        model.linearize(x, xs, spare)
