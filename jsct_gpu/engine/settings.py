"""From a call's arguments, and from settings that an earlier run recorded, to the arguments for each scan."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from ..model.options import DECLARED, OF_EACH_SCAN, REPORTED, is_record
from ..model.penalty import Penalty
from ..support.errors import InputError

_PENALTY = tuple(part.name for part in fields(Penalty))
# These name something that settings cannot hold.
_STAND_INS = {"initial": ("volume",), "prior": ("function",), "projector": ("matrix", "operator")}


def for_each_scan(arguments: Mapping[str, Any], scans: int) -> list[dict[str, Any]]:
    """A result's whole `settings` may be among the arguments. With several scans, some options may be lists."""
    each = [dict(arguments) for _ in range(scans)]
    for name in OF_EACH_SCAN if scans > 1 else ():
        values = arguments.get(name)
        if isinstance(values, list | tuple) and not (name == "initial" and values and np.ndim(values[0]) == 2):
            if len(values) != scans:
                raise InputError(f"{name} has {len(values)} values; expected one, or one for each of the {scans} scans")
            each = [own | {name: value} for own, value in zip(each, values, strict=True)]
    if len(recorded := arguments.get("of_scans", [{}] * scans)) != scans:
        raise InputError(f"the settings are those of {len(recorded)} scans, and {scans} are given")
    return [_as_options(dict(settings) | own) for settings, own in zip(recorded, each, strict=True)]


def _as_options(settings: dict[str, Any]) -> dict[str, Any]:
    for name, words in _STAND_INS.items():
        if isinstance(value := settings.get(name), str) and value in words:
            raise InputError(f"{name} is {value!r}, which settings cannot hold. Give that {value} as {name} again")
    options = {name: value for name, value in settings.items() if name not in REPORTED}
    if is_record(settings):
        options.setdefault("edge_above", 0.0)  # older runs had none
    if "strength" in settings and options.get("penalty") is None:
        options["penalty"] = Penalty(*(settings[name] for name in _PENALTY))
    if len(lists := settings.get("subset_views", ())) and settings.get("subsets") == len(lists):
        options["subsets"] = lists
    return options


def resumed(given: Mapping[str, Any], recorded: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments `given`, with `recorded` settings in place of whatever they leave to a default."""
    if not recorded:
        return dict(given)
    recorded = {"edge_above": 0.0, **recorded}
    penalty = vars(given["penalty"]) if given.get("penalty") else {}
    parts = {name: recorded[name] for name in _PENALTY if penalty.get(name) is None}
    left = {
        name: recorded[name]
        for name, declared in DECLARED.items()
        if name in recorded and recorded[name] not in _STAND_INS.get(name, ())
        if (value := given.get(name)) is None or (isinstance(value, str) and value == declared.default == "auto")
    }
    return {**given, **left, "penalty": Penalty(**penalty | parts)}


def joined_settings(each: list[dict[str, Any]]) -> dict[str, Any]:
    """Of several scans: what they share, and under "scans" the rest."""
    shared = {name: value for name, value in each[0].items() if all(own.get(name) == value for own in each)}
    return shared | {"scans": [{name: own[name] for name in own if name not in shared} for own in each]}
