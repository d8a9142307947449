"""How a scanner differs from its description. docs/calibration.md says what each parameter means."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..support import checks
from ..support.errors import InputError

GROUPS = ("geometry", "views", "scatter", "spectrum")


class Parameter(NamedTuple):
    """At 0, the scanner is as it was described."""

    group: str
    meaning: str
    unit: str
    limits: tuple[float, float] = (-np.inf, np.inf)


PARAMETERS = {
    "axis": Parameter("geometry", "the axis's offset", "columns"),
    "height": Parameter("geometry", "the detector's height", "rows"),
    "tilt": Parameter("geometry", "the detector's tilt", "degrees", (-45, 45)),
    "rotation": Parameter("geometry", "the rotation's excess", "%", (-250, 50)),  # -200 turns the other way
    "feed": Parameter("geometry", "the feed's excess", "%", (-50, 100)),
    "column_drift": Parameter("views", "the drift over the scan", "columns"),
    "row_drift": Parameter("views", "the drift over the scan", "rows"),
    "single_scatter": Parameter("scatter", "single scatter", "%", (0, 100)),
    "multiple_scatter": Parameter("scatter", "multiple scatter", "%", (0, 100)),
    "voltage": Parameter("spectrum", "the voltage's excess", "%", (-25, 25)),
    "filtration": Parameter("spectrum", "the filtration's excess", "%", (-600, 600)),  # 100 log of a factor
    "bowtie": Parameter("spectrum", "the bowtie's excess", "%", (-100, 100)),
    "hardening": Parameter("spectrum", "the hardening curve's slope", "%", (0, 100)),
    "hardening_bend": Parameter("spectrum", "the hardening curve's bend", "%", (-50, 50)),
}
OF_A_SPECTRUM = ("voltage", "filtration", "bowtie")
OF_EACH_VIEW = {
    "column_shifts": Parameter("views", "each view's shift", "columns"),
    "row_shifts": Parameter("views", "each view's shift", "rows"),
    "beam": Parameter("views", "each view's I0", "%", (-90, 1000)),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class CalibrationData:
    """`values` has what was found. `errors` has a standard error for all that was tried, also if nothing was."""

    pixel_size: tuple[float, float]  # of the detector that it was made on, in whose rows and columns the values are
    depth: float  # the line integral that the hardening curve leaves as it is
    scan: str  # a digest of the scan that it was made on, to which alone the group "views" applies
    values: Mapping[str, float] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)
    of_views: Mapping[str, np.ndarray] = field(default_factory=dict)
    stated_aluminium: float = 0.0  # the millimetres that filter the beam as much as the spectrum's own filters do
    bowtie: np.ndarray = field(default_factory=lambda: np.zeros(0))  # millimetres more, at even steps across the fan

    @property
    def filtration(self) -> float:
        """Over the stated one. The parameter is its logarithm, since a beam answers to its first millimetre most."""
        return math.exp(self.values.get("filtration", 0.0) / 100)

    def as_settings(self) -> dict[str, Any]:
        """As JSON values."""
        return {
            "pixel_size": list(self.pixel_size),
            "depth": self.depth,
            "scan": self.scan,
            "values": dict(self.values),
            "errors": dict(self.errors),
            "of_views": {name: values.tolist() for name, values in self.of_views.items()},
            "stated_aluminium": self.stated_aluminium,
            "bowtie": self.bowtie.tolist(),
        }

    def __str__(self) -> str:
        lines = []
        for name, (_, meaning, unit, limits) in (PARAMETERS | OF_EACH_VIEW).items():
            error = self.errors.get(name)
            if name == "bowtie" and len(self.bowtie):
                lines.append(f"the bowtie, from the blank: up to {self.bowtie.max():.3g} mm of aluminium")
            if name == "filtration" and name in self.values:
                total, meaning = self.stated_aluminium * self.filtration, "the filtration"
                found = f"as {total:.3g} mm of aluminium, where the spectrum stated {self.stated_aluminium:.3g}"
                found += "" if error is None else f", to within {total * error / 100:.2g}"
            elif name in self.values:
                found = f"{self.values[name]:+.3g} {unit}" + ("" if error is None else f", to within {error:.2g}")
                found += ". It turns the other way" * (name == "rotation" and self.values[name] < -100)
            elif name in self.of_views:
                found = f"{np.std(self.of_views[name]):.2g} {unit} RMS" + (
                    "" if error is None else f", each to within {error:.2g}"
                )
            elif name == "voltage" and error is None and "filtration" in self.errors:
                found = "stays as given; only references of two materials tell it from the filtration"
            elif error is None:
                continue
            elif 3 * error > np.ptp(limits) / 2:
                found = "stays as given; this scan cannot decide it"
            else:
                found = f"stays as given; this scan shows nothing clear beyond about {3 * error:.2g} {unit}"
            lines.append(f"{meaning}: {found}")
        return "\n".join(lines) or "this scan can decide nothing that was asked, so all stays as given"


def checked_fields(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse of `as_settings`."""
    expected = CalibrationData.__dataclass_fields__.keys()
    if odd := sorted(map(str, settings.keys() ^ expected)):
        raise InputError(f"the calibration {'lacks' if odd[0] in expected else 'has the unknown key'} {odd[0][:40]!r}")
    values, errors, of_views = (
        _table(name, settings[name], known)
        for name, known in (("values", PARAMETERS), ("errors", PARAMETERS | OF_EACH_VIEW), ("of_views", OF_EACH_VIEW))
    )
    values = {name: checks.finite(name, value) for name, value in values.items()}
    of_views = {name: np.array(checks.finite_array(name, own), float, ndmin=1) for name, own in of_views.items()}
    for name, value in (values | of_views).items():
        low, high = (PARAMETERS | OF_EACH_VIEW)[name].limits
        if np.ndim(value) > 1 or np.any(value < low) or np.any(value > high):
            raise InputError(f"the calibration's {name} is out of range; expected numbers from {low:g} to {high:g}")
    return {
        "pixel_size": checks.per_axis("pixel_size", settings["pixel_size"], ("row", "column"), checks.positive),
        "depth": checks.positive("depth", settings["depth"]),
        "scan": checks.instance("scan", settings["scan"], str),
        "values": values,
        "errors": {name: checks.non_negative(name, error) for name, error in errors.items()},
        "of_views": of_views,
        "stated_aluminium": checks.non_negative("stated_aluminium", settings["stated_aluminium"]),
        "bowtie": np.array(
            [checks.non_negative("bowtie", mm) for mm in checks.instance("bowtie", settings["bowtie"], list)]
        ),
    }


def _table(name: str, table: Any, known: Mapping[str, Parameter]) -> Mapping[str, Any]:
    if not isinstance(table, Mapping) or not table.keys() <= known.keys():
        raise InputError(f"the calibration's {name} is no table of {', '.join(known)}")
    return table
