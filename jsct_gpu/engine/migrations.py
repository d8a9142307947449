"""Bringing what an older checkpoint holds up to the current format."""

from itertools import takewhile
from typing import Any


def migrated(version: int, job: dict[str, Any], state: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    if version < 2:
        job = job | {"model_error": 0.0, "skip_air": False, "trim": [[0, 0]] * 3}
        job |= {"metal_above": 0.0, "energy_kev": None, "materials": None, "rings": False}
        state = state | {"visible_changes": [], "renewals": 0, "log_gains": None}
        state |= _vr_js_from_version_1(state) if "agenda" in state else {}
    if version < 3:
        job = job | {"edge_above": 0.0}
        state = state | {"relative_changes": state["visible_changes"], "updates": state["renewals"], "waiting": False}
        state["masses"] = []
        if "schedule" in state:
            schedule = dict(state["schedule"])
            schedule["curvature_updated"] = schedule.pop("curvature_renewed")
            # The rays' weights under a model error were others, so that objective cannot be compared with ours.
            guard = state["guard"] | ({"kept_objective": None} if job["model_error"] else {})
            state |= {"schedule": schedule, "guard": guard}
    return job, state


def stored_name(version: int, volume: str) -> str:
    return "renewed_at" if version < 3 and volume == "linearized_at" else volume


def _vr_js_from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """It listed the passes to come by name. Only the opening's short cycles were listed ahead of their snapshots."""
    agenda = state["agenda"]
    schedule = {
        "approaches": agenda.count("approach"),
        "short_cycles": agenda.count("snapshot"),
        "steps_left": len(list(takewhile("steps".__eq__, agenda))),
        "cycles": int(state["kept_objective"] is not None and "approach" not in agenda),
        "curvature_renewed": state["kept_objective"] is not None and "curvature" not in agenda,
    }
    if not agenda and state["kept_objective"] is None:  # only the analytic start has run
        schedule |= {"approaches": 1, "short_cycles": 1}
    guard = {name: state[name] for name in ("momentum", "step", "kept_objective", "last_move", "retreats")}
    return {"schedule": schedule, "guard": guard | {"start_on_trial": state["warm"]}}
