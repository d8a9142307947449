"""What every algorithm offers to the loop that runs it."""

from abc import ABC, abstractmethod
from typing import Any

from ..devices.backend import Array
from ..model.options import Options
from .monitor import estimate_distance
from .problem import Problem


class Optimizer(ABC):
    """`x` is the current volume. Between passes, the whole state is `saved_volumes`, `saved_values` and the table."""

    x: Array
    fresh: Array  # takes each backprojection; zeros between passes
    saved_volumes: tuple[str, ...] = ("x",)
    needs_image = False  # whether `prepare` needs one

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.backend, self.options = problem, problem.backend, options

    @property
    @abstractmethod
    def chosen(self) -> dict[str, float]:
        """What it worked out for itself, for the result's settings."""

    @property
    def steps_in_a_pass(self) -> float:
        """The voxel updates of a pass, each counted as often as momentum repeats it."""
        return self.problem.subset_count

    @property
    def steps_next(self) -> bool:
        """Whether the next pass may move the volume."""
        return True

    def prepare(self, image: Array) -> None:  # noqa: B027 (some need nothing)
        """The precomputation that takes the counts, and may use up `image`, their FBP. Before any `run_pass`."""

    @abstractmethod
    def run_pass(self, index: int) -> bool:
        """One forward and one back projection of every view. False if it only prepared for later steps."""

    def accept_new_data(self) -> bool:
        """Whether the counts and the blank may change before the next pass. If so, it takes it that they do."""
        return True

    def distance(self, changes: list[float]) -> float | None:
        """The estimated RMS distance to the optimum, given the RMS change in each pass that took steps."""
        return estimate_distance(changes)

    def saved_values(self) -> dict[str, Any]:
        """As JSON values."""
        return {}

    def restore_values(self, values: dict[str, Any]) -> None:  # noqa: B027 (most have none)
        """The reverse of `saved_values`."""

    @staticmethod
    @abstractmethod
    def volume_count(options: Options, volume_size: int) -> int: ...
