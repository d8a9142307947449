"""What the volume tells about the data. Each kind of correction has a file, and acts on the expected counts."""

from collections.abc import Sequence

from ...devices.backend import Array
from ..expected_counts import ExpectedCounts


class Correction:
    """It keeps its state in the model, which checkpoints save. A `spare` volume comes and goes as zeros."""

    needs_image = False  # whether `prepare` looks at it
    passes: tuple[int, ...] = ()  # before which it needs an update; vr-js takes one before 0, 1, 2, 6, 10, ...
    every = 8  # passes between the later ones: two cycles of vr-js
    awaited = False  # whether a run must not end before those, since what it mends hardly counts in a pass's change

    def prepare(self, model: ExpectedCounts, image: Array, spare: Array) -> None:
        """Once, before the first step. `image` is the filtered backprojection."""

    def update(self, model: ExpectedCounts, x: Array, xs: Sequence[Array], spare: Array, done: int) -> None:
        """After `done` passes of the optimizer. `x` is this scan's volume, and `xs` are those of all energies."""


def next_update(corrections: Sequence[Correction], made: int) -> float:
    """The pass before which it is due. All are updated together, since each update costs a projection."""
    if not (first := sorted({index for correction in corrections for index in correction.passes})):
        return float("inf")
    every = min(correction.every for correction in corrections)
    return first[made] if made < len(first) else first[-1] + (made - len(first) + 1) * every
