"""The words by which every format says that a bag from a belt is not whole."""

from ..model.beam.maps import MapsData
from ..model.result import ResultData
from ..model.volumes import Volumes


def incompleteness(made: ResultData | MapsData | Volumes) -> str:
    """Empty for a whole one."""
    if not (lost := made.settings.get("lost")):
        return ""
    low, high = min(ends[0] for ends in lost), max(ends[1] for ends in lost)
    return f"INCOMPLETE: cut, or views lost, within z = {low:.6g} to {high:.6g} mm"
