"""The maps of a decomposition: whole as HDF5, or as a picture in screening's colours."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.hdf5_writing import create, set_attributes
from ..model.beam.maps import LEAST_DENSITY, MapsData
from ..model.volumes import MEASURES, quantity_of
from ..support.arrays import on_host
from ..support.lazy import lazily, runs_of
from .marks import incompleteness
from .picture import draw_planes, indices_at, plane_of, write_png
from .result_hdf5 import write_account, write_volume

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLASSES = {"organic": (1.0, 0.55, 0.0), "light inorganic": (0.1, 0.7, 0.2), "metal": (0.1, 0.3, 0.95)}
UNKNOWN = (0.15, 0.15, 0.15)
CLASS_Z = (9.5, 10.5, 17.0, 19.0)  # where one colour fades into the next
_WINDOW = 0.0, 1.3  # of electron density, from white to a slice's full colour


def colours(z_effective: np.ndarray, strength: np.ndarray, reliable: np.ndarray) -> np.ndarray:
    """RGB that is white where `strength` is 0. Matter too thin to have a Z is taken as organic."""
    stops = np.repeat(list(CLASSES.values()), (1, 2, 1), axis=0)
    hue = np.stack([np.interp(np.nan_to_num(z_effective), CLASS_Z, channel) for channel in stops.T], axis=-1)
    return np.where(reliable[..., None], 1 - np.clip(strength, 0, 1)[..., None] * (1 - hue), UNKNOWN)


def write_maps(path: Path, maps: MapsData) -> None:
    with create(path, "maps") as file:
        for name in ("light", "heavy", *MEASURES):  # the last three are only for other programs
            write_volume(file, name, quantity_of(maps, name), maps.grid, "1/mm" if name == "attenuation" else "1")
        reliable = lazily(partial(np.asarray, dtype=np.uint8), on_host(maps.reliable), dtype=np.uint8)
        write_volume(file, "reliable", reliable, maps.grid, "1")
        for name, matter in zip(("light", "heavy"), maps.materials, strict=True):
            set_attributes(file[name], material=matter)
        set_attributes(file, energies_kev=maps.energies_kev)
        write_account(file, maps)


def draw_maps(path: Path, maps: MapsData, **looks: Any) -> None:
    write_png(path, figure_of_maps(maps, **looks), incompleteness(maps))


def figure_of_maps(maps: MapsData, window: tuple[float, float] = _WINDOW, slice: Any = None) -> "Figure":
    from matplotlib.patches import Patch

    volumes = quantity_of(maps, "electron_density"), quantity_of(maps, "z_effective"), on_host(maps.reliable)
    indices, (low, high) = indices_at(maps.grid, slice), window

    def paint(title: str, cut: int) -> tuple[str, np.ndarray]:
        if title == "Slice":
            density, z, reliable = (plane_of(volume, cut, indices[cut]) for volume in volumes)
            place = f"at {'zyx'[cut]} = {maps.grid.coordinates()[cut][indices[cut]]:.4g} mm"
            return place, colours(z, (density - low) / (high - low), reliable)
        each = (_densest(cut, *runs) for runs in zip(*map(runs_of, volumes), strict=True))
        found = [np.concatenate(parts) for parts in zip(*each, strict=True)]
        density, z, reliable = (own.squeeze(cut) for own in _densest(cut, *found))
        return f"along {'zyx'[cut]}", colours(z, (density - low) / (high - low) * _WINDOW[1] / 2, reliable)

    figure, _ = draw_planes(["Slice", "Densest voxel"], maps.grid, paint)
    legend = [Patch(color=colour, label=name) for name, colour in (CLASSES | {"composition unknown": UNKNOWN}).items()]
    figure.legend(handles=legend, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _densest(axis: int, density: np.ndarray, z: np.ndarray, reliable: np.ndarray) -> tuple[np.ndarray, ...]:
    at = np.expand_dims(density.argmax(axis=axis), axis)
    known = np.all(reliable | (density < LEAST_DENSITY), axis=axis, keepdims=True)
    return np.take_along_axis(density, at, axis), np.take_along_axis(z, at, axis), known
