"""`find_objects`: what is in a volume. It measures, and judges no threat. docs/objects.md has the method."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from ..model.beam.maps import MapsData
from ..model.grid import Grid
from ..model.result import ResultData
from ..model.volumes import Volumes, quantity_of, water_at
from ..support import checks
from ..support.arrays import on_host
from ..support.errors import InputError
from ..writers.marks import incompleteness
from .listing import FoundObject, Objects
from .segmenting import around, segment

__all__ = ["FoundObject", "Objects", "find_objects", "objects_in"]
_BYTES_OF_A_VOXEL = 64
_MOSTLY = 0.9  # of an object's core must be reliable


def find_objects(
    source: ResultData | MapsData, *, least_density: float = 0.45, least_ml: float = 0.5, water: float | None = None
) -> Objects:
    """The solids, liquids and sheets in maps or in a result, the largest first; but not the case, nor the clothes.

    Matter that attenuates less than `least_density` times water is left out, and so is anything under `least_ml`.
    `water` is its attenuation in 1/mm: by default that at the result's energy, or 0.02.
    """
    if not isinstance(source, ResultData | MapsData):
        raise InputError(f"source is a {type(source).__name__}; expected a jsct_gpu.Result or Maps")
    return objects_in(source, least_density=least_density, least_ml=least_ml, water=water)


def objects_in(
    source: ResultData | MapsData | Volumes,
    *,
    least_density: float = 0.45,
    least_ml: float = 0.5,
    water: float | None = None,
) -> Objects:
    grid = source.grid
    least = (
        checks.positive("least_density", least_density),
        checks.non_negative("least_ml", least_ml) / _millilitres(grid),
    )
    checks.require_host_memory("finding objects", _BYTES_OF_A_VOXEL * grid.size, "Use larger voxels, or a region.")
    volumes = source if isinstance(source, Volumes) else Volumes.of(source, ("attenuation",))
    if "attenuation" not in volumes.channels:
        raise InputError(f"the volume holds {volumes.first[0]}; expected attenuation, or maps in HDF5")
    water = water_at(volumes.settings.get("energy_kev")) if water is None else checks.positive("water", water)
    attenuation = np.nan_to_num(np.asarray(volumes.channels["attenuation"]), posinf=0, neginf=0)
    labels, cores, kinds = segment(attenuation / np.float32(water), *least)
    measures: dict[str, np.ndarray] = {}
    if isinstance(source, MapsData):
        measures = {name: np.asarray(quantity_of(source, name)) for name in ("electron_density", "z_effective")}
        measures["reliable"] = np.asarray(on_host(source.reliable))
    found = [
        _measured(label, kinds[label - 1], box, labels, cores[box], grid, attenuation, measures)
        for label, box in enumerate(ndimage.find_objects(labels), 1)
    ]
    lost = source.settings.get("lost") or ()
    found = [
        own.doubted() if any(low <= own.box[1][0] and high >= own.box[0][0] for low, high in lost) else own
        for own in found
    ]
    return Objects(found, labels, source, incompleteness(source))


def _millilitres(grid: Grid) -> float:
    return math.prod(grid.voxel_size) / 1000


def _measured(
    label: int,
    kind: str,
    box: tuple[slice, ...],
    labels: np.ndarray,
    cores: np.ndarray,
    grid: Grid,
    attenuation: np.ndarray,
    measures: dict[str, np.ndarray],
) -> FoundObject:
    """Values are those of its core, where it has one. Without one, blur has mixed them with what lies around."""
    inside = labels[box] == label
    core = inside & cores if (inside & cores).any() else inside
    corner, volume = np.array([own.start for own in box]), np.count_nonzero(inside) * _millilitres(grid)

    def place(index: Any) -> tuple[float, float, float]:
        z, y, x = (grid.origin + (corner + index) * np.array(grid.voxel_size)).tolist()
        return z, y, x

    facts: dict[str, Any] = {"attenuation": float(attenuation[box][core].mean()), "reliable": core is not inside}
    if measures:
        density, z = float(measures["electron_density"][box][core].mean()), measures["z_effective"][box][core]
        z = z[np.isfinite(z)] if np.isfinite(z).any() else np.zeros(1)
        facts |= {"electron_density": density, "mass_g": density * volume}
        facts |= {"z_effective": float(np.median(z)), "z_spread": float(z.std())}
        facts["reliable"] &= bool(measures["reliable"][box][core].mean() >= _MOSTLY)
        if not facts["reliable"]:
            facts["mass_g"] = _with_its_blur(measures["electron_density"], labels, label, box) * _millilitres(grid)
    ends = place(-0.5), place(np.array(inside.shape) - 0.5)
    return FoundObject(
        label=label, kind=kind, center=place(ndimage.center_of_mass(inside)), box=ends, volume_ml=volume, **facts
    )


def _with_its_blur(values: np.ndarray, labels: np.ndarray, label: int, box: tuple[slice, ...]) -> float:
    """Blur lowers a small thing's values but keeps their sum, once what lies around it is taken off."""
    values, labels = values[box := around(box, 2)], labels[box]
    blurred, wider = (ndimage.maximum_filter(labels == label, size) & (labels == 0) for size in (3, 5))
    floor = np.median(values[wider & ~blurred]) if (wider & ~blurred).any() else 0.0
    return float(values[labels == label].sum() + max(np.sum(values[blurred] - floor), 0))
