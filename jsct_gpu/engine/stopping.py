"""When a run has converged: once a measured quantity is below a fixed limit. docs/method.md has the reasons."""

from collections.abc import Sequence

from .plan import Plan
from .run import Run

_SETTLED = 1e-4  # of the image's RMS, for each step
_PASSES = 3  # a cycle of vr-js, within which momentum swings the image; and single passes in a random order are uneven
_SETTLED_MIXTURE = 0.02  # of the attenuation, in its heavy part over a cycle: about 0.5% of electron density to come
_CYCLE = 4  # passes, from one update of the hardening to the next


def excess(plan: Plan, runs: Sequence[Run]) -> float | None:
    """That quantity over its limit, for the scan that is furthest off. None while it cannot be told."""
    found = [_excess(plan, run) for run in runs]
    if plan.energies and all(run.options.model_error for run in runs):
        found.append(_excess_of_mixture(plan, runs))
    return None if None in found else max(value or 0.0 for value in found)


def status(plan: Plan, runs: Sequence[Run]) -> str | None:
    """None while the run goes on."""
    if (value := excess(plan, runs)) is not None and value <= 1:
        return "converged"
    if len(runs[0].history) < plan.most_passes:
        return None
    return "unconverged" if plan.may_converge else "completed"


def _excess(plan: Plan, run: Run) -> float | None:
    if not plan.may_converge or not run.history or run.waiting:
        return None
    if (tolerance := run.options.tolerance) is not None:
        distance = run.history[-1].distance
        return distance and distance / tolerance
    if len(latest := run.relative_changes[-_PASSES:]) < _PASSES:
        return None
    return sum(latest) / _PASSES / run.optimizer.steps_in_a_pass / _SETTLED


def _excess_of_mixture(plan: Plan, runs: Sequence[Run]) -> float | None:
    """Close spectra make the heavy part a small difference, which still drifts when each volume seems settled."""
    if len(runs[0].masses) <= _CYCLE:
        return None
    moved = [run.masses[-1] - run.masses[-1 - _CYCLE] for run in runs]
    return max(
        abs(sum(ramp.slope * moved[ramp.scan] for ramp in channel.ramps)) / (run.masses[-1] or 1.0) / _SETTLED_MIXTURE
        for channel, run in zip(plan.channels, runs, strict=True)
    )
