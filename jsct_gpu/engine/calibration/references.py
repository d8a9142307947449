"""Known matter in a scan, named by its material and a point in it."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ...model.beam.materials import material
from ...model.grid import Grid
from ...support import checks
from ...support.errors import InputError
from ..defaults import ENERGY_KEV, MATERIALS

_NEAR = 2  # voxels from the point, within which a core must lie
_ALIKE = 1.25  # the factor within which a reference takes the place of one of the usual materials
_FARTHEST = 3.0  # the factor by which a wrong label could misread it; beyond that, the point lies in something else


class Reference(NamedTuple):
    material: str
    point: tuple[float, ...]

    def __str__(self) -> str:
        return f"the reference {self.material} at z, y, x = {', '.join(f'{mm:g}' for mm in self.point)} mm"


def checked_references(references: Any) -> list[Reference]:
    listed = list(references) if isinstance(references, Iterable) else [references]
    if not all(isinstance(own, list | tuple) and len(own) == 2 and np.ndim(own[1]) == 1 for own in listed):
        raise InputError(
            f"references is {str(references)[:80]}; expected a list of materials, each with a point in it in "
            "millimetres, such as [('water', (z, y, x))]"
        )
    for name, _ in listed:
        material(name, "a reference")
    axes = ("z", "y", "x")
    return [
        Reference(name.strip(), checks.per_axis("a reference's point", at, axes, checks.finite)) for name, at in listed
    ]


def materials_with(references: Sequence[Reference]) -> list[str]:
    """One energy reads only the materials that it is told of rightly."""
    chosen: dict[str, float] = {}
    for name in (*(own.material for own in references), *MATERIALS):
        value = float(material(name).attenuation(ENERGY_KEV))
        if all(not 1 / _ALIKE < value / other < _ALIKE for other in chosen.values()):
            chosen[name] = value
    return list(chosen)


def voxels_of(reference: Reference, volume: np.ndarray, grid: Grid, labels: np.ndarray) -> np.ndarray:
    """The flat indices of the core that holds its point."""
    index = np.rint((np.subtract(reference.point, grid.origin)) / grid.voxel_size).astype(int)
    if np.any(index < 0) or np.any(index >= grid.shape):
        spans = ", ".join(f"{axis[0]:.4g} to {axis[-1]:.4g}" for axis in grid.coordinates())
        raise InputError(f"{reference} lies outside the grid, which spans {spans} mm")
    distances, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    if not labels.any() or distances[*index] > _NEAR:
        raise InputError(
            f"{reference} lies in no even solid. Check the point; the solid must be some "
            f"{6 * grid.voxel_size[2]:.2g} mm across"
        )
    return np.flatnonzero(labels == labels[*nearest[:, *index]])


def check_value(reference: Reference, values: np.ndarray, energy_kev: float | None) -> None:
    ratio = float(np.median(values) / material(reference.material).attenuation(energy_kev)) if energy_kev else 1.0
    if not 1 / _FARTHEST < ratio < _FARTHEST:
        raise InputError(
            f"{reference} attenuates {ratio:.2g} times as much as that material, which no spectrum explains. Check the "
            "point, and the pixel size"
        )
