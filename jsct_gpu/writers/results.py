"""Writing a result in the format that the output's extension names."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import atomic_path, check_output, extension
from ..files.text import PathLike, as_path, printable, quoted
from ..model.result import ResultData
from ..support import checks
from ..support.errors import InputError
from . import dicos
from .marks import incompleteness
from .picture import draw_slices
from .result_hdf5 import write_hdf5
from .viewer_formats import write_nifti, write_tiff


@dataclass(frozen=True)
class Format:
    extensions: tuple[str, ...]
    write: Callable[..., None]  # (path, result, its volume on the host, **options)
    options: Mapping[str, Callable[[str, Any], Any]] = field(default_factory=dict)  # each with its check


def _write_picture(path: Path, result: ResultData, volume: np.ndarray) -> None:
    draw_slices(path, {"": volume}, result.grid, incompleteness(result))


_FORMATS = (
    Format((".h5", ".hdf5", ".hdf"), write_hdf5),
    Format((".tif", ".tiff"), write_tiff),
    Format((".nii", ".nii.gz"), write_nifti),
    Format((".dcs",), dicos.write_dicos, {"water": checks.positive, "bag_id": dicos.check_identifier}),
    Format((".png",), _write_picture),
)


def save_result(result: ResultData, path: PathLike, *, overwrite: bool = False, **options: Any) -> None:
    """Writes `result` whole or not at all, as HDF5, TIFF, NIfTI, DICOS or a PNG of slices.

    DICOS takes `water`, the attenuation of water in 1/mm, and `bag_id`.
    """
    checks.instance("result", result, ResultData)
    chosen, checked = choose_format(as_path("the output", path), options)
    with atomic_path(path, overwrite=overwrite) as temporary:
        volume = checks.host_array("the volume", result.volume).astype(np.float32, order="C", copy=False)
        chosen.write(temporary, result, volume, **checked)


def check_result_output(
    path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = (), **options: Any
) -> None:
    """Raises now what `save_result` would raise after the run, and refuses to replace one of `inputs`."""
    check_output(path, overwrite=overwrite, inputs=inputs)
    choose_format(Path(path), options)


def choose_format(path: Path, options: dict[str, Any]) -> tuple[Format, dict[str, Any]]:
    chosen = next((known for known in _FORMATS if extension(path) in known.extensions), None)
    if chosen is None:
        endings = ", ".join(ending for known in _FORMATS for ending in known.extensions)
        raise InputError(
            f"the output {printable(path)} has the extension {quoted(extension(path))}; expected one of {endings}"
        )
    owners = {name: known for known in _FORMATS for name in known.options}
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        owner = owners[checks.one_of("the option", name, owners)]
        if owner is not chosen:
            raise InputError(f"{name} applies to {owner.extensions[0]} outputs, not to {printable(path)}. Leave it out")
    return chosen, {name: chosen.options[name](name, value) for name, value in given.items()}
