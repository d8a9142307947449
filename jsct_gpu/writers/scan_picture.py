"""A picture of a scan: its geometry, one projection and a sinogram."""

from typing import Any

import numpy as np

from .. import coverage
from ..files.atomic import atomic_path
from ..files.text import PathLike
from ..model.detector import axis_column, gantry_angles
from ..model.geometry import Geometry, pixel_rays, select_views
from ..model.scan import ScanData
from ..support.sampling import evenly
from .picture import write_png


def save_scan_picture(path: PathLike, scan: ScanData, *, overwrite: bool = False) -> None:
    with atomic_path(path, overwrite=overwrite) as temporary:
        write_png(temporary, figure_of_scan(scan))


def figure_of_scan(scan: ScanData) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 9), layout="constrained")
    (above, along), (projection, sinogram) = figure.subplots(2, 2)
    _draw_from_above(above, scan.geometry)
    _draw_path(along, scan.geometry)
    views, rows, _ = scan.geometry.shape
    _draw_rays(projection, scan, np.s_[views // 2, :], "row", f"View {views // 2}")
    _draw_rays(sinogram, scan, np.s_[:: views // 2000 + 1, rows // 2], "view", f"Sinogram of row {rows // 2}")
    return figure


def _draw_from_above(panel: Any, geometry: Geometry) -> None:
    rows, columns = geometry.detector_shape
    radius = coverage.field_radius(geometry)
    across = np.linspace(-0.5, columns - 0.5, 33)
    pixels, rays = (part[0, 0, :, :2] for part in pixel_rays(select_views(geometry, slice(1)), (rows - 1) / 2, across))
    if geometry.beam == "cone":
        sources = geometry.vectors[evenly(geometry.views, 720), :2]
        panel.plot(*sources.T, ".", markersize=2, color="tab:orange", label="sources")
    else:  # the detector's distance means nothing
        pixels, rays = pixels + 1.3 * radius * rays, 2.6 * radius * rays
    outline = np.concatenate([pixels, (pixels - rays)[[-1, 0]]])
    panel.fill(*outline.T, color="tab:orange", alpha=0.2, label="beam of view 0")
    panel.plot(*pixels.T, color="tab:blue", linewidth=3, label="detector")
    panel.plot(*pixels[0], "o", color="tab:blue", label="column 0")
    turn = np.linspace(0, 2 * np.pi, 100)
    panel.plot(radius * np.cos(turn), radius * np.sin(turn), "k--", linewidth=1, label="scanned region")
    panel.plot(0, 0, "k+")
    panel.set(title="Seen from +z", xlabel="x (mm)", ylabel="y (mm)")
    panel.set_aspect("equal", adjustable="datalim")
    panel.legend(fontsize=8, loc="lower right")


def _draw_path(panel: Any, geometry: Geometry) -> None:
    views = evenly(geometry.views, 4000)
    angles = gantry_angles(geometry)[views]
    panel.plot(views, angles, ".", markersize=2)
    panel.set(title="Angle (dots) and position along z (line)", xlabel="view", ylabel="angle (degrees)")
    heights = panel.twinx()
    heights.plot(views, np.round(coverage.view_heights(geometry)[views], 6), color="tab:orange", linewidth=1)
    heights.set_ylabel("z (mm)")


def _draw_rays(panel: Any, scan: ScanData, cut: Any, label: str, title: str) -> None:
    from matplotlib import colormaps

    shape = scan.geometry.shape
    arrays = (scan.counts, scan.blank, False if scan.mask is None else scan.mask)
    counts, blank, left_out = (np.broadcast_to(array, shape)[cut] for array in arrays)
    with np.errstate(divide="ignore", invalid="ignore"):
        integrals = np.where(left_out, np.nan, -np.log(np.maximum(counts / blank, 1e-5)))
    extent = (-0.5, shape[2] - 0.5, -0.5, shape[label == "row"] - 0.5)
    colours = colormaps["gray"].with_extremes(bad="red")
    image = panel.imshow(integrals, cmap=colours, origin="lower", aspect="auto", extent=extent)
    if -0.5 <= (column := axis_column(scan.geometry)) <= shape[2] - 0.5:
        panel.axvline(column, color="tab:cyan", linewidth=0.8, linestyle="--")
    panel.set(title=f"{title} (dashed: the axis; red: left out)", xlabel="column", ylabel=label)
    panel.figure.colorbar(image, ax=panel, label="line integral")
