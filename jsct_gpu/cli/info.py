"""`jsct info`: what was understood of a scan or a result."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import coverage
from ..files.text import printable
from ..model.beam.spectrum import describe
from ..model.detector import gantry_angles
from ..model.geometry import Geometry, triples
from ..model.grid import Grid
from ..model.volumes import Volumes
from ..preparation.scan import Scan
from ..results import Maps, Result
from ..support.checks import free_host_bytes, size_text
from ..support.errors import InputError, JsctError
from ..support.lazy import runs_of
from .flags import options, scan_options

_VOLUMES_ONLY = (".zarr", ".dcm", ".dcs")  # a TIFF or a NIfTI may be a scan


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "info", "say what a scan or a result holds")
    parser.add_argument("scan", type=Path, metavar="FILE", help="a scan, a folder of images, or a result")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE.png", help="draw the geometry and a sinogram, or a result's slices"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the picture if it exists")
    scan_options.add_scan_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..files.atomic import check_output, extension
    from ..preparation.loading import read_scan
    from ..preparation.stored import StoredScan
    from ..readers.result_hdf5 import kind_of, open_maps, open_result
    from ..readers.volumes import open_volumes
    from ..writers.marks import incompleteness
    from ..writers.results import save
    from ..writers.scan_picture import save_scan_picture

    reading = scan_options.scan_options(args)
    if args.output:
        check_output(args.output, overwrite=args.overwrite, inputs=scan_options.input_files(args.scan, reading))
        if extension(args.output) != ".png":
            raise InputError(f"the output is {args.output}; expected the name of a .png file")
    if (kind := kind_of(args.scan)) in ("result", "maps"):
        result = open_result(args.scan) if kind == "result" else open_maps(args.scan)
        _tell_of_result(result)
        if args.output:
            result.save(args.output, overwrite=args.overwrite)
    elif extension(args.scan) in _VOLUMES_ONLY:
        volumes = open_volumes(args.scan)
        assert isinstance(volumes, Volumes)
        _tell("holds", ", ".join(filter(None, (*volumes.channels, incompleteness(volumes)))))
        _tell("grid", _grid_text(volumes.grid))
        if args.output:
            save(volumes, args.output, overwrite=args.overwrite)
    else:
        scan = read_scan(args.scan, _tell, **reading)
        if isinstance(scan, StoredScan):
            _tell("read", "only the headers, since it is large" + "; the data will place the axis" * scan.axis_is_open)
            _tell_of_geometry(scan.sketch.geometry)
            for gap in coverage.gaps(scan.sketch.geometry):
                _tell("gap", gap.partition(": ")[2])
            _tell_of_job(scan, scan.sketch.geometry, "it stays on disk")
        else:
            _tell_of_geometry(scan.geometry)
            _tell_of_gaps(scan)
            _tell_of_rays(scan)
            held = sum(array.nbytes for array in (scan.counts, scan.blank, scan.mask) if array is not None)
            _tell_of_job(scan, scan.geometry, f"{size_text(held)} for the scan")
        if args.output:
            save_scan_picture(args.output, scan._shown, overwrite=args.overwrite)
    if args.output:
        _tell("picture", str(args.output))


def _tell(topic: str, text: str) -> None:
    print(f"{printable(topic) + ':':<15} {printable(text)}", flush=True)


def _tell_of_geometry(geometry: Geometry) -> None:
    source, center, column, row = triples(geometry)
    rows, columns = geometry.detector_shape
    _tell("geometry", f"{geometry.beam} beam, {geometry.views} views")
    surface = "flat" if geometry.detector_radius is None else f"curved at a radius of {geometry.detector_radius:.5g} mm"
    _tell("detector", f"{rows} x {columns} pixels of {_length(row):.4g} x {_length(column):.4g} mm, {surface}")
    if geometry.beam == "cone":
        normal = np.cross(column, row)
        depth = np.abs(np.sum((center - source) * normal, axis=1)) / np.linalg.norm(normal, axis=1)
        _tell("source", f"{_length(source[:, :2]):.5g} mm from the axis, {np.median(depth):.5g} mm from the detector")
    angles = np.round(gantry_angles(geometry), 6) + 0.0
    step = f", typically {np.median(np.diff(angles)):.4g} apart" if len(angles) > 1 else ""
    _tell("angles", f"{angles[0]:.6g} to {angles[-1]:.6g} degrees{step}")
    heights, height = coverage.view_heights(geometry), coverage.resolution(geometry)[0] * rows
    turns = np.abs(np.diff(angles)).sum() / 360
    if np.ptp(heights) > 1e-3 * height and turns > 0:
        feed = (heights[-1] - heights[0]) / turns
        _tell("feed", f"{feed:.4g} mm a turn over {turns:.3g} turns, a pitch of {abs(feed) / height:.3g}")
    low, high = heights.min() - height / 2, heights.max() + height / 2
    _tell("coverage", f"{2 * coverage.field_radius(geometry):.4g} mm across, z from {low:.4g} to {high:.4g} mm")


def _tell_of_gaps(scan: Scan) -> None:
    from ..devices.rays import Measurements
    from ..engine.extent import find_gaps

    for gap in find_gaps(Measurements.of(scan), scan.geometry):
        _tell("gap", gap.partition(": ")[2])


def _tell_of_rays(scan: Scan) -> None:
    counts, zeros = scan.counts, scan.counts.size - np.count_nonzero(scan.counts)
    blank = scan.blank.mean(dtype=np.float64, where=scan.blank > 0)
    _tell("counts", f"{counts.min():.5g} to {counts.max():.5g}, against a mean blank of {blank:.5g}; {zeros} are 0")
    mask = np.broadcast_to(False if scan.mask is None else scan.mask, counts.shape)
    pixels, frames = np.argwhere(mask.all(axis=0)), np.flatnonzero(mask.all(axis=(1, 2)))
    _tell("bad pixels", _some([f"({row}, {column})" for row, column in pixels[:6]], len(pixels), "at (row, column)"))
    _tell("lost frames", _some([str(view) for view in frames[:6]], len(frames), "at view"))
    _tell("rays left out", f"{np.count_nonzero(mask)} of {mask.size}")
    _tell("spectrum", "none: one energy is assumed" if scan.spectrum is None else describe(scan.spectrum))
    background = scan.background
    _tell("background", "none" if background is None else f"{background.min():.5g} to {background.max():.5g} counts")


def _tell_of_job(scan: Scan, geometry: Geometry, held: str) -> None:
    from ..engine.reconstruction import plan_memory

    def needs(plan: Any) -> str:
        device = f" and {size_text(plan.device_bytes)} on the GPU" if plan.device_bytes else ""
        return f"{size_text(plan.host_bytes)} more on the host ({size_text(free_host_bytes())} is free){device}"

    try:
        _tell("default grid", _grid_text(coverage.default_grid(geometry)))
        plan = plan_memory(scan)
    except JsctError as error:  # the scan itself is sound, and may do with a grid of the user's
        _tell("memory", f"{held}; no plan, since {error}")
        return
    _tell("memory", f"{held}; reconstructing needs {needs(plan)}")
    if plan.host_bytes > free_host_bytes():
        try:
            plan = plan_memory(scan, memory_limit=sys.maxsize, scratch=".")
            _tell("in parts", f"{plan.parts} of them need {needs(plan)}")
        except JsctError as error:
            _tell("in parts", f"no plan, since {error}")


def _tell_of_result(result: Result | Maps) -> None:
    _tell("format", f"jsct-gpu {type(result).__name__.lower()}")
    _tell("grid", _grid_text(result.grid))
    if isinstance(result, Result):
        ends = np.array([(run.min(), run.max()) for run in runs_of(result.volume)])
        _tell("values", f"{ends.min():.4g} to {ends.max():.4g} per mm")
    else:
        _tell(
            "values",
            f"electron density up to {max(run.max() for run in runs_of(result.electron_density)):.4g} times water's",
        )
        _tell("reliable", f"all but {sum(np.count_nonzero(~run) for run in runs_of(result.reliable))} voxels")
    passes, seconds = (result.history[-1].passes, result.history[-1].seconds) if result.history else (0, 0)
    _tell("run", f"{result.status}, {passes} passes in {seconds:.1f} s")
    for fit in filter(None, result.fit.get("scans", [result.fit])):
        worst = f"view {fit['worst_view']} and column {fit['worst_column']}"
        verdict = f"poor: {fit['warning']}" if "warning" in fit else "sound"
        _tell(
            "fit",
            f"misfit {fit['misfit']:.3g}, worst in {worst}; {verdict}",
        )
    for name, value in result.settings.items():
        _tell(name, f"{value:.6g}" if isinstance(value, float) else str(value))
    _tell("versions", ", ".join(f"{name} {version}" for name, version in result.versions.items()))


def _grid_text(grid: Grid) -> str:
    sizes = " x ".join(f"{edge:.4g}" for edge in grid.voxel_size)
    center = ", ".join(f"{round(place, 6) + 0.0:.4g}" for place in grid.center)
    return f"{' x '.join(map(str, grid.shape))} voxels (z, y, x) of {sizes} mm, centred at ({center})"


def _length(vectors: np.ndarray) -> float:
    return float(np.median(np.linalg.norm(vectors, axis=1)))


def _some(first: list[str], count: int, label: str) -> str:
    return f"{count}, {label} {', '.join(first)}{', ...' * (count > len(first))}" if count else "none"
