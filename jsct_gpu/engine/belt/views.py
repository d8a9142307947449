"""Successive views of one scan on their way from the source to the slabs, and the losses among them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...model.scan import ScanData

LONGEST_WAIT_MM = 1500  # for a bag's end, which bounds the memory. Little baggage is longer


class Loss(NamedTuple):
    reason: str
    view: int  # how many had arrived before it
    views: int = 0  # that arrived, and cannot be used
    z: tuple[float, float] | None = None  # in millimetres, from the last view before it to the first after it

    def __str__(self) -> str:
        where = "" if self.z is None else " from z = {:.5g} to {:.5g} mm".format(*sorted(self.z))
        return self.reason + where


@dataclass(eq=False)
class Views:
    """Without a `scan`, they are lost for a `reason`; with no reason either, there was nothing in them to solve."""

    scan: ScanData | None
    count: int
    reason: str = ""
    position: Any = None  # in the source, if it can be read again from here
    number: int = 0  # how many had arrived before them
    shadows: np.ndarray | None = None  # the deepest line integral in each (view, band of rows); 0 for empty belt
    masses: np.ndarray | None = None  # each view's mean line integral
    air: float = 0.0  # the line integral that air was taken to have before them
    encoder: tuple[float, float] | None = None  # the first view's z, and what was added to the encoder's readings
    losses: list[Loss] = field(default_factory=list)  # that came to light here
