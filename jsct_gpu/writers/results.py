"""Writing a result, maps or any named volumes in the format that the output's extension names."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..files.atomic import atomic_path, check_output, extension
from ..files.hdf5_writing import create
from ..files.text import PathLike, as_path, printable, quoted
from ..model.beam.maps import MapsData
from ..model.result import ResultData
from ..model.volumes import DICOS_TYPES, MEASURES, QUANTITIES, Volumes
from ..support import checks
from ..support.errors import InputError
from .dicom import check_identifier, write_dicom
from .dicos import write_dicos
from .maps import draw_maps, write_maps
from .ome_zarr import write_zarr
from .picture import check_slice, check_window, draw_volumes
from .result_hdf5 import write_hdf5, write_volume
from .viewer_formats import write_nifti, write_tiff

Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Format:
    extensions: tuple[str, ...]
    write: Callable[..., None]  # (path, volumes, **options)
    options: Mapping[str, Check] = field(default_factory=dict)
    quantities: tuple[str, ...] = QUANTITIES  # of maps, that it can hold alone
    usual: tuple[str, ...] = MEASURES  # that it holds of maps otherwise


def _write_result(path: Path, volumes: Volumes) -> None:
    if "attenuation" in volumes.channels:
        write_hdf5(path, ResultData(volumes.channels["attenuation"], volumes.grid, settings=volumes.settings))
        return
    with create(path, "volumes") as file:  # for other programs
        for name, volume in volumes.channels.items():
            write_volume(file, name, volume, volumes.grid, "1")


_OF_DICOM: dict[str, Check] = {"water": checks.positive, "bag_id": check_identifier}
_HDF5 = Format((".h5", ".hdf5", ".hdf"), _write_result, quantities=())
_PICTURE = Format((".png",), draw_volumes, {"window": check_window, "slice": check_slice})
_FORMATS = (
    _HDF5,
    Format((".tif", ".tiff"), write_tiff),
    Format((".nii", ".nii.gz"), write_nifti),
    Format((".zarr",), write_zarr),
    Format((".dcs",), write_dicos, _OF_DICOM, tuple(DICOS_TYPES), MEASURES[:1]),
    Format((".dcm",), write_dicom, _OF_DICOM, usual=MEASURES[:1]),
    _PICTURE,
)


def save_result(result: ResultData, path: PathLike, *, overwrite: bool = False, **options: Any) -> None:
    """Writes `result` whole or not at all, as HDF5, TIFF, NIfTI, OME-Zarr, DICOS, DICOM or a PNG of slices.

    DICOS and DICOM take `water`, the attenuation of water in 1/mm, and `bag_id`. A picture takes the `window` from
    black to white, and the `slice`'s z, or a (z, y, x) point, in millimetres.
    """
    save(checks.instance("result", result, ResultData), path, overwrite=overwrite, **options)


def save_maps(
    maps: MapsData, path: PathLike, *, overwrite: bool = False, quantity: str | None = None, **options: Any
) -> None:
    """HDF5 holds everything, and any other format one `quantity`.

    Without one, TIFF, NIfTI and OME-Zarr hold three channels, DICOS and DICOM the attenuation, and a PNG is in colour.
    """
    save(checks.instance("maps", maps, MapsData), path, overwrite=overwrite, quantity=quantity, **options)


def save(made: ResultData | MapsData | Volumes, path: PathLike, *, overwrite: bool = False, **options: Any) -> None:
    chosen, checked = _chosen(as_path("the output", path), options, of_maps=not isinstance(made, ResultData))
    names = (quantity,) if (quantity := checked.pop("quantity", None)) else chosen.usual
    if isinstance(made, Volumes) and quantity:
        made = Volumes(
            made.grid, {quantity: made.channels[checks.one_of("quantity", quantity, made.channels)]}, made.settings
        )
    with atomic_path(path, overwrite=overwrite) as temporary:
        if isinstance(made, Volumes):
            chosen.write(temporary, made, **checked)
        elif chosen is _HDF5:
            write_maps(temporary, made) if isinstance(made, MapsData) else write_hdf5(temporary, made)
        elif chosen is _PICTURE and isinstance(made, MapsData) and not quantity:
            draw_maps(temporary, made, **checked)
        else:
            chosen.write(temporary, Volumes.of(made, names), **checked)


def check_result_output(
    path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = (), **options: Any
) -> None:
    """Raises now what `save_result` would raise after the run, and refuses to replace one of `inputs`."""
    check_output(path, overwrite=overwrite, inputs=inputs)
    _chosen(Path(path), options, of_maps=False)


def check_maps_output(path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = (), **options: Any) -> None:
    """Likewise, for `save_maps`."""
    check_output(path, overwrite=overwrite, inputs=inputs)
    _chosen(Path(path), options, of_maps=True)


def output_check(scans: int) -> Callable[..., None]:
    """For what comes of that many scans."""
    return check_maps_output if scans > 1 else check_result_output


def shared_out(paths: list[Path], options: Mapping[str, Any]) -> list[dict[str, Any]]:
    """For each output, the options of its format. One that none of them takes goes to all, which then refuse it."""
    taken = [{*own.options, *["quantity"] * bool(own.quantities)} for own in map(_format_of, paths)]
    return [
        {name: options[name] for name in options if name in own or not any(name in other for other in taken)}
        for own in taken
    ]


def for_one_bag(options: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Among several bags, an identifier that is given gets the name of each one's file."""
    name = printable(path.name[: -len(extension(path))]).replace("\\", "").strip()
    if options.get("bag_id") is None:
        return dict(options)
    return {**options, "bag_id": f"{options['bag_id']}-{name}".encode()[-64:].decode(errors="ignore").strip()}


def _format_of(path: Path) -> Format:
    if chosen := next((known for known in _FORMATS if extension(path) in known.extensions), None):
        return chosen
    endings = ", ".join(ending for known in _FORMATS for ending in known.extensions)
    raise InputError(
        f"the output {printable(path)} has the extension {quoted(extension(path))}; expected one of {endings}"
    )


def _chosen(path: Path, options: dict[str, Any], *, of_maps: bool) -> tuple[Format, dict[str, Any]]:
    chosen, given = _format_of(path), {name: value for name, value in options.items() if value is not None}
    known = sorted({*(name for own in _FORMATS for name in own.options), *["quantity"] * of_maps})
    for name, value in given.items():
        if checks.one_of("the option", name, known) == "quantity":
            owners = [own for own in _FORMATS if checks.one_of(name, value, QUANTITIES) in own.quantities]
        else:
            owners = [own for own in _FORMATS if name in own.options]
        if chosen not in owners:
            endings = ", ".join(own.extensions[0] for own in owners)
            raise InputError(f"{name} applies to {endings} outputs, not to {printable(path)}. Leave it out")
    return chosen, {
        name: chosen.options[name](name, value) if name in chosen.options else value for name, value in given.items()
    }
