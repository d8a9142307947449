"""How far a run still has to go, from how much each pass changes the volume."""

import math

LEAST_STEPS = 4  # to compare the changes with those at half the passes, and not with the first
_SLOWEST_DECAY = 0.25  # of the distance, as a power of the passes; it keeps the sum finite where changes stall
_FASTEST_RATIO, _SLOWEST_RATIO = 0.4, 0.9  # of a cycle's move to the last: less is a fast start, and more is chance
_ROOM = 1.5  # for that ratio to grow, as the slowest parts of the image are left


def estimate_distance(changes: list[float]) -> float | None:
    """The sum of the changes still to come, if they go on falling as the power of the pass number that fits them.

    Where they fall geometrically, that errs a little on the safe side.
    """
    if changes and changes[-1] == 0:
        return 0.0
    if len(changes) < LEAST_STEPS:
        return None
    now, then = recent(changes, len(changes)), recent(changes, len(changes) // 2)
    if not 0 < now < math.inf or then == 0:
        return None
    decay = math.log(then / now) / math.log(len(changes) / (len(changes) // 2)) - 1
    return now * len(changes) / max(decay, _SLOWEST_DECAY)


def remaining_moves(move: float, move_before: float) -> float:
    """The sum of a geometric series of moves."""
    ratio = min(max(move / move_before, _FASTEST_RATIO), _SLOWEST_RATIO)
    return _ROOM * move * ratio / (1 - ratio)


def expected_passes(done: int, excess: float | None, most: int) -> int:
    """For a progress bar: assumes that what the stopping rule measures, now `excess` times its limit, falls as
    the passes to the power 1.5."""
    if excess is None:
        return min(most, max(done + 1, 20))
    return min(most, max(done, math.ceil(done * excess ** (2 / 3))))


def recent(changes: list[float], count: int) -> float:
    """The mean of the last quarter of the first `count`, since a random order makes single passes uneven."""
    last = changes[count - max(count // 4, 1) : count]
    return sum(last) / len(last)
