"""Named volumes on one grid: what the formats of other programs hold of a result, of maps or of objects."""

import hashlib
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..support import checks
from ..support.arrays import on_host
from ..support.lazy import LazyVolume, lazily
from .beam.maps import MapsData
from .beam.materials import material
from .grid import Grid
from .result import ResultData

MEASURES = ("attenuation", "electron_density", "z_effective")
QUANTITIES = (*MEASURES, "reliable")
DICOS_TYPES = {"attenuation": "MU", "electron_density": "DENSITY", "z_effective": "ZEFF"}
_ENERGY_KEV = 70.0


@dataclass(frozen=True, eq=False)
class Volumes:
    """They are on the host or on disk. `settings` are those of their run, as far as they are known."""

    grid: Grid
    channels: dict[str, Any]
    settings: dict[str, Any] = field(default_factory=dict)
    origin: str = ""  # tells one run from another, and is the same for all of its quantities

    @classmethod
    def of(cls, made: ResultData | MapsData, names: tuple[str, ...] = MEASURES) -> "Volumes":
        if isinstance(made, ResultData):
            return cls(made.grid, {"attenuation": as_floats(made.volume)}, made.settings, _origin(made, made.volume))
        voltages = (own.get("kvp") or 0 for own in (made.settings, *made.settings.get("scans", ())))
        settings = made.settings | {"energy_kev": energy_of(made), "kvp": max(voltages)}
        return cls(made.grid, {name: quantity_of(made, name) for name in names}, settings, _origin(made, made.light))

    @property
    def first(self) -> tuple[str, Any]:
        return next(iter(self.channels.items()))


def energy_of(maps: MapsData) -> float:
    return maps.settings.get("energy_kev") or _ENERGY_KEV


def water_at(energy_kev: float | None) -> float:
    """In 1/mm. For a result that does not know its energy, that at about 60 keV."""
    return float(material("water").attenuation(energy_kev)) if energy_kev else 0.02


def quantity_of(maps: MapsData, name: str) -> Any:
    return as_floats(maps.at(energy_of(maps)) if name == "attenuation" else getattr(maps, name))


def as_floats(volume: Any) -> Any:
    """On the host, unless it is on disk."""
    volume = volume if isinstance(volume, LazyVolume) else checks.host_array("the volume", volume)
    return lazily(partial(np.ascontiguousarray, dtype=np.float32), volume)


def _origin(made: ResultData | MapsData, volume: Any) -> str:
    middle = np.ascontiguousarray(on_host(volume[len(volume) // 2]), np.float32)
    return hashlib.sha256(repr((made.grid, made.history)).encode() + middle.tobytes()).hexdigest()
