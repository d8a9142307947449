"""The algorithms by name, as the parts that they are made of. Importing this loads no device code."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Recipe:
    order: Literal["all", "cyclic", "random", "shuffled"]
    memory: Literal["none", "average", "snapshot"]  # of the subsets that a step does not visit
    step: Literal["jensen", "gradient", "curvature", "filter"]
    momentum: bool = False

    def __post_init__(self) -> None:
        if len({self.memory == "snapshot", self.step == "curvature", self.order == "shuffled"}) > 1:
            raise ValueError("a snapshot, the curvature's step and the shuffled order are vr-js's, and go together")

    @property
    def uses_subsets(self) -> bool:
        return self.order != "all"


ALGORITHMS = {
    "sa-js": Recipe("random", "average", "jensen"),
    "osa-js": Recipe("cyclic", "average", "jensen"),
    "os-js": Recipe("cyclic", "none", "jensen"),
    "full-js": Recipe("all", "none", "jensen"),
    "fast-js": Recipe("all", "none", "jensen", momentum=True),
    "sa-gd": Recipe("random", "average", "gradient"),
    "os-gd": Recipe("cyclic", "none", "gradient"),
    "full-gd": Recipe("all", "none", "gradient"),
    "vr-js": Recipe("shuffled", "snapshot", "curvature", momentum=True),
}
FBP = "fbp"  # which does not iterate
ONE_PASS = Recipe("cyclic", "none", "filter")
FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
