"""Writing the maps of a decomposition: whole as HDF5, for viewers, or as a picture in screening's colours."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import atomic_path, extension
from ..files.hdf5_writing import create, set_attributes
from ..files.text import PathLike, printable
from ..model.beam.maps import LEAST_DENSITY, MapsData
from ..model.result import ResultData
from ..support import checks
from ..support.arrays import on_host
from ..support.errors import InputError
from .marks import incompleteness
from .picture import draw_planes, write_png
from .result_hdf5 import write_account, write_hdf5, write_volume
from .results import check_result_output, choose_format

_MEASURES = ("attenuation", "electron_density", "z_effective")
QUANTITIES = (*_MEASURES, "reliable")
_CLASSES = {"organic": (1.0, 0.55, 0.0), "light inorganic": (0.1, 0.7, 0.2), "metal": (0.1, 0.3, 0.95)}
_UNKNOWN = (0.15, 0.15, 0.15)
_CLASS_Z = (9.5, 10.5, 17.0, 19.0)  # where one colour fades into the next
_ENERGY_KEV = 70.0


def save_maps(
    maps: MapsData, path: PathLike, *, overwrite: bool = False, quantity: str | None = None, **options: Any
) -> None:
    """TIFF and NIfTI hold the _MEASURES as channels, or one `quantity`. DICOS holds the attenuation."""
    checks.instance("maps", maps, MapsData)
    check_maps_output(path, overwrite=overwrite, quantity=quantity, **options)
    (chosen, checked), ending = choose_format(Path(path), options), extension(Path(path))
    with atomic_path(path, overwrite=overwrite) as temporary:
        if chosen.write is write_hdf5:
            _write_whole(temporary, maps)
        elif ending == ".png":
            _draw(temporary, maps)
        else:
            names = QUANTITIES[:1] if ending == ".dcs" else (quantity,) if quantity else _MEASURES
            volumes = [_quantity(maps, name) for name in names]
            result = ResultData(
                volumes[0], maps.grid, settings={"energy_kev": _energy(maps), "lost": maps.settings.get("lost")}
            )
            checked |= {} if ending == ".dcs" else {"names": names}
            chosen.write(temporary, result, np.stack(volumes) if volumes[1:] else volumes[0], **checked)


def check_maps_output(
    path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = (), quantity: str | None = None, **options: Any
) -> None:
    """Raises now what `save_maps` would raise after the run."""
    check_result_output(path, overwrite=overwrite, inputs=inputs, **options)
    endings = (".tif", ".tiff", ".nii", ".nii.gz", *[".dcs"] * (quantity == QUANTITIES[0]))
    if (
        quantity is not None
        and checks.one_of("quantity", quantity, QUANTITIES)
        and extension(Path(path)) not in endings
    ):
        raise InputError(f"quantity applies to TIFF and NIfTI outputs, not to {printable(path)}. Leave it out")


def output_check(scans: int) -> Callable[..., None]:
    """For what comes of that many scans."""
    return check_maps_output if scans > 1 else check_result_output


def colours(z_effective: np.ndarray, strength: np.ndarray, reliable: np.ndarray) -> np.ndarray:
    """RGB that is white where `strength` is 0. Matter too thin to have a Z is taken as organic."""
    stops = np.repeat(list(_CLASSES.values()), (1, 2, 1), axis=0)
    hue = np.stack([np.interp(np.nan_to_num(z_effective), _CLASS_Z, channel) for channel in stops.T], axis=-1)
    return np.where(reliable[..., None], 1 - np.clip(strength, 0, 1)[..., None] * (1 - hue), _UNKNOWN)


def _energy(maps: MapsData) -> float:
    return maps.settings.get("energy_kev") or _ENERGY_KEV


def _quantity(maps: MapsData, name: str) -> np.ndarray:
    return np.asarray(on_host(maps.at(_energy(maps)) if name == "attenuation" else getattr(maps, name)), np.float32)


def _write_whole(path: Path, maps: MapsData) -> None:
    with create(path, "maps") as file:
        for name in ("light", "heavy", *_MEASURES):  # the last three are only for other programs
            write_volume(file, name, _quantity(maps, name), maps.grid, "1/mm" if name == "attenuation" else "1")
        write_volume(file, "reliable", on_host(maps.reliable).astype(np.uint8), maps.grid, "1")
        for name, matter in zip(("light", "heavy"), maps.materials, strict=True):
            set_attributes(file[name], material=matter)
        set_attributes(file, energies_kev=maps.energies_kev)
        write_account(file, maps)


def _draw(path: Path, maps: MapsData) -> None:
    from matplotlib.patches import Patch

    density, z, reliable = _quantity(maps, "electron_density"), _quantity(maps, "z_effective"), on_host(maps.reliable)

    def paint(title: str, cut: int) -> tuple[str, np.ndarray]:
        index = maps.grid.shape[cut] // 2
        if title == "Slice":
            place = f"at {'zyx'[cut]} = {maps.grid.coordinates()[cut][index]:.4g} mm"
            return place, colours(z.take(index, cut), density.take(index, cut) / 1.3, reliable.take(index, cut))
        densest = np.expand_dims(density.argmax(axis=cut), cut)
        own_z, most = (np.take_along_axis(volume, densest, cut).squeeze(cut) for volume in (z, density))
        return f"along {'zyx'[cut]}", colours(own_z, most / 2, np.all(reliable | (density < LEAST_DENSITY), axis=cut))

    figure, _ = draw_planes(["Slice", "Densest voxel"], maps.grid, paint)
    legend = [
        Patch(color=colour, label=name) for name, colour in (_CLASSES | {"composition unknown": _UNKNOWN}).items()
    ]
    figure.legend(handles=legend, loc="outside lower center", ncols=4, frameon=False)
    write_png(path, figure, incompleteness(maps))
