"""Pictures of volumes: three slices each, on one grey scale."""

import warnings
from collections.abc import Callable, Mapping
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from ..files.atomic import atomic_path
from ..files.text import PathLike, printable
from ..model.grid import Grid
from ..model.volumes import Volumes, as_floats
from ..support import checks
from ..support.errors import InputError
from .marks import incompleteness

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Name, the axis that is cut, and the axes that run up and across.
_PLANES = (("axial", 0, 1, 2), ("coronal", 1, 2, 0), ("sagittal", 2, 1, 0))
_UPRIGHT_PLANES = (("axial", 0, 1, 2), ("coronal", 1, 0, 2), ("sagittal", 2, 0, 1))


def save_slices(path: PathLike, volumes: Mapping[str, Any], grid: Grid, *, overwrite: bool = False) -> None:
    """Writes a PNG with the middle axial, coronal and sagittal slices of each titled volume, side by side."""
    with atomic_path(path, overwrite=overwrite) as temporary:
        write_png(temporary, figure_of_slices(volumes, grid))


def draw_volumes(path: Path, volumes: Volumes, **looks: Any) -> None:
    name, volume = volumes.first
    write_png(path, figure_of_slices({"": volume}, volumes.grid, name, **looks), incompleteness(volumes))


def figure_of_slices(
    volumes: Mapping[str, Any],
    grid: Grid,
    name: str = "attenuation",
    window: tuple[float, float] | None = None,
    slice: Any = None,
) -> "Figure":
    arrays = {title: as_floats(volume) for title, volume in volumes.items()}
    if {array.shape for array in arrays.values()} != {grid.shape}:
        raise InputError(f"expected at least one volume, each of the grid's shape, {grid.shape}")
    (low, high), indices = window or grey_window(list(arrays.values())), indices_at(grid, slice)

    def paint(title: str, cut: int) -> tuple[str, np.ndarray]:
        place = f"at {'zyx'[cut]} = {grid.coordinates()[cut][indices[cut]]:.4g} mm"
        return place, plane_of(arrays[title], cut, indices[cut])

    figure, image = draw_planes(list(arrays), grid, paint, cmap="gray", vmin=low, vmax=high)
    label = "attenuation (1/mm)" if name == "attenuation" else name
    figure.colorbar(image, ax=figure.axes, label=label, location="bottom", extend="max", aspect=40)
    return figure


def check_window(name: str, value: Any) -> tuple[float, float]:
    low, high = checks.per_axis(name, value, ("low", "high"), checks.finite)
    if not low < high:
        raise InputError(f"{name} is {value!r}; expected the values that are black and white, the lower first")
    return low, high


def check_slice(name: str, value: Any) -> tuple[float, ...]:
    values = np.ravel(checks.finite_array(name, value)).tolist()
    if len(values) not in (1, 3):
        raise InputError(f"{name} has {len(values)} values; expected z, or a point as (z, y, x), in millimetres")
    return tuple(values)


def indices_at(grid: Grid, point: tuple[float, ...] | None) -> list[int]:
    """Of the voxel there. The axes that it leaves out are cut in the middle."""
    indices = [length // 2 for length in grid.shape]
    for axis, (place, places) in enumerate(zip(point or (), grid.coordinates(), strict=False)):
        indices[axis] = int(np.argmin(np.abs(places - place)))
        if abs(places[indices[axis]] - place) > grid.voxel_size[axis] * 0.501:
            raise InputError(
                f"the slice at {'zyx'[axis]} = {place:g} mm lies outside the volume; expected "
                f"{places[0]:.5g} to {places[-1]:.5g}"
            )
    return indices


def plane_of(volume: Any, axis: int, index: int) -> np.ndarray:
    return np.asarray(volume[(np.s_[:],) * axis + (index,)])


def draw_planes(
    titles: list[str], grid: Grid, paint: Callable[[str, int], tuple[str, np.ndarray]], **looks: Any
) -> tuple["Figure", Any]:
    """Three panels for each title, and the last image. `paint` gives the place and the plane across an axis."""
    from matplotlib.figure import Figure

    lengths = np.multiply(grid.shape, grid.voxel_size)
    edges = [(center - length / 2, center + length / 2) for center, length in zip(grid.center, lengths, strict=True)]
    # A bag is longer than it is high, and fills the page best lying down.
    planes = _PLANES if lengths[0] > lengths[1] else _UPRIGHT_PLANES
    shapes = [lengths[up] / lengths[across] for _, _, up, across in planes]
    heights = np.clip(shapes, 0.15, 1.2)
    figure = Figure(figsize=(5.2 * len(titles) + 0.4, 4.5 * heights.sum() + 3.0), layout="constrained")
    panels = figure.subplots(3, len(titles), squeeze=False, height_ratios=heights)
    for column, title in zip(panels.T, titles, strict=True):
        for panel, (name, cut, up, across), shape in zip(column, planes, shapes, strict=True):
            where, plane = paint(title, cut)
            image = panel.imshow(
                plane if up < across else plane.swapaxes(0, 1),
                origin="lower",
                extent=(*edges[across], *edges[up]),
                aspect="equal" if shape > 0.05 else "auto",  # a slice or two would be too thin to see
                **looks,
            )
            place = f"{name} {where}"
            panel.set_title(f"{printable(title)}: {place}" if title else place, fontsize=10, parse_math=False)
            panel.set(xlabel=f"{'zyx'[across]} (mm)", ylabel=f"{'zyx'[up]} (mm)")
    return figure, image


def write_png(path: Path | BinaryIO, figure: "Figure", warning: str = "", dots: int = 110) -> None:
    if warning:
        figure.suptitle(warning.replace(": ", "\n", 1), color="red", fontsize=10)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a title in a script that the font lacks
        figure.savefig(path, format="png", dpi=dots, metadata={"Warning": warning or None})


def png_of(figure: "Figure", warning: str = "") -> bytes:
    """For a notebook."""
    write_png(picture := BytesIO(), figure, warning, dots=70)
    return picture.getvalue()


def grey_window(volumes: list[Any]) -> tuple[float, float]:
    """Black and white levels that show the bulk of the matter, and let a little metal saturate."""
    samples = [volume[tuple(slice(None, None, n // 128 + 1) for n in volume.shape)].ravel() for volume in volumes]
    values = np.concatenate(samples).astype(np.float64)
    values = values[np.isfinite(values) & (values > 0)]
    if not values.size:
        return 0.0, 1.0
    # The faint haze that a reconstruction leaves in air must not count as matter.
    matter = values[values >= 0.03 * np.percentile(values, 99.5)]
    bulk, top = np.percentile(matter, [85, 99.5])
    return 0.0, float(min(1.7 * bulk, 1.1 * top))
