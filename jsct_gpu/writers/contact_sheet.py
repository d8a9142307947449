"""One slice of each of several results, on one grey scale."""

import math
from collections.abc import Mapping

import numpy as np

from ..files.atomic import atomic_path
from ..files.text import PathLike, printable
from ..model.result import ResultData
from .picture import grey_window, write_png

_INCHES = 4.5


def save_contact_sheet(
    path: PathLike, results: Mapping[str, ResultData], window: tuple[float, float] | None, *, overwrite: bool
) -> None:
    from matplotlib.figure import Figure

    low, high = window or grey_window([result.volume for result in results.values()])
    columns = len(results) if len(results) < 4 else math.ceil(math.sqrt(len(results)))
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(_INCHES * columns, _INCHES * rows + 1), layout="constrained")
    for number, (title, result) in enumerate(results.items(), 1):
        panel, (_, *middle), (_, *half) = (
            figure.add_subplot(rows, columns, number),
            result.grid.center,
            np.multiply(result.grid.shape, result.grid.voxel_size) / 2,
        )
        extent = middle[1] - half[1], middle[1] + half[1], middle[0] - half[0], middle[0] + half[0]
        image = panel.imshow(result.volume[0], origin="lower", extent=extent, cmap="gray", vmin=low, vmax=high)
        misfit = f" (misfit {result.fit['misfit']:.3g})" if "misfit" in result.fit else ""
        panel.set_title(printable(title) + misfit, fontsize=11, parse_math=False)
    figure.colorbar(image, ax=figure.axes, label="attenuation (1/mm)", location="bottom", aspect=50)
    with atomic_path(path, overwrite=overwrite) as temporary:
        write_png(temporary, figure)
