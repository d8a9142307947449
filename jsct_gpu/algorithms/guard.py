"""What keeps vr-js from running away: the last snapshot that was sound, and how bold the steps from it may be."""

import math
from dataclasses import dataclass

from .monitor import remaining_moves

_ROUNDING = 1e-10  # of the objective; float32 projections leave about that much
_RUNAWAY = 4.0  # times the last cycle's move; momentum that is still building up makes less
_NEGLIGIBLE = 1e-3  # of the volume: moves under this rise and fall by chance
_POOR_START = 0.5  # a given volume whose first move is this share of it was no better than none


@dataclass
class Guard:
    """A move is the length of the way from the kept snapshot's volume to the current one."""

    momentum: float
    step: float
    start_on_trial: bool = False  # a given volume is taken to be near the optimum, until that proves wrong
    kept_objective: float | None = None
    last_move: float | None = None  # of the last whole cycle
    retreats: int = 0

    def allows_objective(self, value: float) -> bool:
        kept = self.kept_objective
        return kept is None or value <= kept + _ROUNDING * abs(kept)

    def allows_move(self, move: float, volume_length: float) -> bool:
        if not volume_length:
            return not math.isnan(move)
        if self.last_move is None:
            return move <= (_POOR_START if self.start_on_trial else _RUNAWAY) * volume_length
        return move <= max(_RUNAWAY * self.last_move, _NEGLIGIBLE * volume_length)

    def keep(self, objective: float, move: float) -> None:
        """A snapshot is kept. Its move is 0 after a retreat, and means nothing for the first one."""
        if self.kept_objective is not None:
            self.last_move, self.start_on_trial = move or self.last_move, False
        self.kept_objective = objective

    def judge_by_move(self, move: float, volume_length: float) -> None:
        """Where new data forbid comparing objectives. A sound run's cycles move ever less."""
        if self.last_move and move > max(self.last_move, _NEGLIGIBLE * volume_length):
            self.slow_down()
        self.last_move = move or self.last_move

    def slow_down(self) -> None:
        """Makes the steps half as long in effect."""
        self.retreats += 1
        if self.momentum > 0.25:
            self.momentum = max(2 * self.momentum - 1, 0.0)
        else:
            self.momentum, self.step = 0.0, self.step / 2

    def moves_to_come(self, move: float) -> float | None:
        """After a cycle that made `move`. A retreat shortens the moves without bringing the optimum nearer."""
        if move and not self.last_move:
            return None
        return remaining_moves(move, self.last_move or 1.0) * 2**self.retreats
