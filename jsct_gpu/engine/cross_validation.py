"""`smoothing="auto"`: the factor with which the volume best predicts views that were left out of its fit."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..algorithms.fit import measure_misfits
from ..devices.discovery import ALL_GPUS
from ..model.catalog import FBP
from ..model.grid import Grid
from ..model.options import Options
from ..model.scan import ScanData
from ..support.errors import InputError, warn
from .driver import Driver
from .parts import Part, whole_part
from .parts.cutting import Cutter
from .plan import Plan, make_plan
from .still import at_rest

_LEFT_OUT = 8  # one view in so many: few enough for the rest to need about the same smoothing
_SLICES = 8  # from the object's middle stand for all
_DOUBLINGS = 4  # of the factor, each way; beyond those, the scan does not decide it
_NEARLY = 0.02  # of the misfit's square. Views hardly feel the noise that a weak penalty leaves, so a tie goes to more
_OF_THE_RUN = ("passes", "tolerance", "subsets", "subset_views", "initial", "track_objective", "checkpoint")
_log = logging.getLogger("jsct_gpu")


def with_smoothing(
    scans: Sequence[ScanData],
    grid: Grid | None,
    arguments: Sequence[Mapping[str, Any]],
    recorded: Sequence[Mapping[str, Any]] = (),
) -> list[dict[str, Any]]:
    """Each scan's arguments, with a number for "auto". The scans share it, so that they are blurred alike."""
    open_ = [isinstance(own.get("smoothing"), str) and Options(**own).smoothing == "auto" for own in arguments]
    open_ = [wanted and own.get("algorithm") != FBP for wanted, own in zip(open_, arguments, strict=True)]
    factors = [own.get("smoothing", 1.0) for own in recorded] or [1.0] * len(scans)
    if any(wanted and Options(**own).states_strength for wanted, own in zip(open_, arguments, strict=True)):
        warn("smoothing has no effect, since the penalty's strength is given. Give one of the two")
    elif any(open_) and not any(recorded):

        def planned(factor: float) -> Plan:
            plan = make_plan(scans, grid, _for_a_trial(arguments, open_, factor))
            device = plan.options.device if arguments[0].get("scheduler") is None else "auto"
            return plan.with_options(device="cuda" if device == ALL_GPUS else device)

        plan = planned(1.0)
        whole = whole_part(plan, scans, plan.grid, _for_a_trial(arguments, open_, 1.0))
        factors = [_best_factor(planned, _middle(plan, whole))] * len(scans)
        _log.info("views that were left out ask for a smoothing of %.2g", factors[0])
    each = zip(arguments, open_, factors, strict=True)
    return [{**own, "smoothing": factor} if wanted else dict(own) for own, wanted, factor in each]


def without_search(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """For what does not depend on the smoothing."""
    return {name: value for name, value in arguments.items() if name != "smoothing" or "auto" not in str(value)}


def _middle(plan: Plan, whole: Part) -> Part:
    if not all(isinstance(channel.options.projector, str) for channel in plan.channels):
        return whole
    cutter = Cutter(whole)
    cut = cutter.cut(cutter.solved[max(len(cutter.solved) - _SLICES, 0) // 2 :][:_SLICES])
    if len(cutter.solved) <= _SLICES or len(cut.chosen) < len(whole.rays):
        return whole
    return replace(part := cutter.part(cut).read(), rays=tuple(replace(rays, owned=None) for rays in part.rays))


def _for_a_trial(arguments: Sequence[Mapping[str, Any]], open_: list[bool], factor: float) -> list[dict[str, Any]]:
    kept = ({name: value for name, value in own.items() if name not in _OF_THE_RUN} for own in arguments)
    changes = ({"smoothing": factor} if wanted else {} for wanted in open_)
    return [own | changed | {"algorithm": "vr-js"} for own, changed in zip(kept, changes, strict=True)]


def _best_factor(planned: Callable[[float], Plan], part: Part) -> float:
    """The largest that predicts nearly as well as the best. It doubles or halves while that helps, and interpolates."""
    (fitted, judging), plan = _split(part), planned(1.0)

    @cache
    def loss(doublings: int) -> float:
        (driver := Driver(planned(2.0**doublings), fitted, plan.options.device)).require_room()
        with driver.solved():
            volumes = list(map(driver.backend.read_volume, driver.xs))
        del driver  # with its device's memory
        with at_rest(plan, judging, volumes) as driver:
            misfits = (measure_misfits(run.problem, run.predict(driver.xs)) for run in driver.runs)
            return sum(float(np.sum(found.of_views**2)) for found in misfits)

    at, step = 0, -1 if loss(-1) < loss(0) else 1
    while abs(at) < _DOUBLINGS and loss(at + step) < loss(at):
        at += step
    limit = (1 + _NEARLY) * loss(at)
    while at < _DOUBLINGS and loss(at + 1) <= limit:
        at += 1
    beyond = (limit - loss(at)) / (loss(at + 1) - loss(at)) if at < _DOUBLINGS else 0
    return float(f"{2 ** (at + beyond):.2g}")


def _split(part: Part) -> tuple[Part, Part]:
    """Without some views, and with only those. One is drawn from each run of views, since a stride may hit a subset."""
    halves = []
    for rays in part.rays:
        if (views := rays.scan.geometry.views) < 2 * _LEFT_OUT:
            raise InputError(f"smoothing is 'auto', which leaves views out, and there are only {views}. Give a number")
        starts, held = np.arange(0, views - _LEFT_OUT + 1, _LEFT_OUT), np.zeros((views, 1, 1), bool)
        held[starts + np.random.default_rng(0).integers(_LEFT_OUT, size=len(starts))] = True
        masks = (mask if rays.left_out is None else mask | rays.left_out for mask in (held, ~held))
        halves.append([replace(rays, left_out=mask) for mask in masks])
    fitted, judging = (replace(part, rays=rays) for rays in zip(*halves, strict=True))
    return fitted, judging
