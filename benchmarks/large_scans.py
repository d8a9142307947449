"""Wide cones in parts, regions, and scans larger than memory.

    python benchmarks/large_scans.py

rewrites the tables in docs/benchmarks/large-scans.md. With -o DIR, they go there instead. The part `plan` needs a GPU,
or an emulated one, and reads the least times that benchmarks/performance.py has written.
"""

import json
import logging
import math
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import tifffile
from measured import walnut
from reporting import DOCS, Skipped, command_line, machine, rms_hu, run_parts, table

import jsct_gpu as jsct
from jsct_gpu.cli.main import main
from jsct_gpu.devices.discovery import cuda_problem
from jsct_gpu.engine.job import from_headers
from jsct_gpu.engine.parts.dividing import Divider
from jsct_gpu.execution import Executor
from jsct_gpu.simulate import Cylinder, Ellipsoid, line_integrals, preset_geometry, preset_grid, rasterize

FAST = {"algorithm": "vr-js"}
CAP, BLANK, VIEWS = 150_000_000, 40000, 400  # bytes; counts
LABORATORY = 3000, 2000, 2000


def beads(size, degrees):
    """A ball full of them, in a cone of so many degrees each way; the grid; and the truth."""
    random, far = np.random.default_rng(1), 50 / math.tan(math.radians(degrees))
    sizes = {"source_to_axis": far, "source_to_detector": 2 * far, "pixel_size": 200 / size}
    angles = np.linspace(0, 360, 3 * size // 2, endpoint=False)
    geometry, grid = (
        jsct.Geometry.circular(angles_deg=angles, detector_shape=(size, size), **sizes),
        jsct.Grid(size, 100 / size),
    )
    shapes = [Ellipsoid(0, (84, 88, 88), 0.02)]
    for _ in range(40):
        shapes.append(
            Ellipsoid(random.uniform(-20, 20, 3), random.uniform(4, 16, 3), random.choice([0, 0.015, 0.025, 0.04]))
        )
    return (
        jsct.Scan(random.poisson(1e5 * np.exp(-line_integrals(shapes, geometry))), 1e5, geometry),
        grid,
        rasterize(shapes, grid),
    )


def timed(scan, grid, **options):
    """The result, the processor's seconds, and those of the clock."""
    began = np.array([time.process_time(), time.perf_counter()])
    result = jsct.reconstruct(scan, grid, **FAST, **options)
    return result, *(np.array([time.process_time(), time.perf_counter()]) - began)


def cone(args):
    (scan, grid, truth), rows, options = beads(160, 20), [], {"device": args.device}
    jsct.reconstruct(*beads(48, 20)[:2], slabs=2, **FAST, **options)  # compiles
    for share in (None, 3):
        limit = share and jsct.plan_memory(scan, grid, **FAST, **options).host_bytes / share
        result, work, _ = timed(scan, grid, memory_limit=limit, **options)
        tracemalloc.start()  # which slows a run
        timed(scan, grid, memory_limit=limit, passes=3, **options)
        rows.append((result, work, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    (whole, work, peak), (parts, more, lower) = rows
    worst = max(map(rms_hu, parts.volume, whole.volume))
    errors = f"{rms_hu(parts.volume, truth):.1f} ({rms_hu(whole.volume, truth):.1f})"
    row = [
        parts.settings["slabs"],
        f"{lower / peak:.2f}",
        f"{more / work:.2f}",
        f"{rms_hu(parts.volume, whole.volume):.1f}",
    ]
    header = ["Parts", "Peak memory", "Work", "RMS difference", "In the worst slice", "Error (the whole run's)"]
    return table(header, [[*row, f"{worst:.1f}", errors]])


def region(args):
    (scan, grid, truth), rows = beads(144, 8), []
    jsct.reconstruct(scan, grid.box((60,) * 3, (70,) * 3), device=args.device, **FAST)  # compiles
    whole, work, seconds = timed(scan, grid, device=args.device)
    for name, first in (("In the middle", (48, 48, 48)), ("At the surface", (72, 48, 90))):
        here = tuple(slice(own, own + 48) for own in first)
        found, less, fewer = timed(scan, grid.box(first, np.add(first, 48).tolist()), device=args.device)
        errors = f"{rms_hu(found.volume, truth[here]):.1f} ({rms_hu(whole.volume[here], truth[here]):.1f})"
        rows.append(
            [
                name,
                f"{less / work:.2f}",
                f"{fewer / seconds:.2f}",
                f"{rms_hu(found.volume, whole.volume[here]):.1f}",
                errors,
            ]
        )
    return table(["Region", "Work", "Time", "RMS difference", "Error (the whole run's)"], rows)


def tall_folder(folder, rows):
    """Two rods in a parallel beam, as 16-bit TIFFs. Returns one true slice."""
    geometry = jsct.Geometry.parallel(
        angles_deg=np.arange(VIEWS) * 180 / VIEWS, detector_shape=(1, 128), pixel_size=1.0
    )
    shapes, random = (
        [Cylinder(0, (9, 110, 100), 0.02), Cylinder((0, 20, -15), (9, 24, 24), 0.04)],
        np.random.default_rng(0),
    )
    folder.mkdir()
    for view, expected in enumerate(BLANK * np.exp(-line_integrals(shapes, geometry))):
        noise = random.standard_normal((rows, 128), np.float32) * np.sqrt(expected)
        tifffile.imwrite(folder / f"view_{view:03}.tif", (expected + noise).astype(np.uint16))
    return rasterize(shapes, jsct.Grid((1, 128, 128), 1.0))[0]


def under_a_cap(folder):
    """The seconds, and the most that the resident memory grew. A small run first loads the libraries."""

    def run(name):
        flags = ["--angles", "0:180", "--blank", str(BLANK), "--algorithm", "vr-js", "--device", "cpu", "-q"]
        assert main(["reconstruct", str(folder / name), "-o", str(folder / f"{name}.h5"), *flags]) == 0

    run("small")
    before, began = psutil.Process().memory_info(), time.perf_counter()
    resource.setrlimit(resource.RLIMIT_AS, (before.vms + CAP,) * 2)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    run("large")
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return time.perf_counter() - began, peak - before.rss


def capped(args):
    rows = []
    for share in (0.4, 4):
        with (
            tempfile.TemporaryDirectory() as name,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            tall_folder((folder := Path(name)) / "small", 64)
            truth = tall_folder(folder / "large", math.ceil(share * CAP / (2 * VIEWS * 128)))
            seconds, grown = pool.submit(under_a_cap, folder).result()
            found = jsct.load_result(folder / "large.h5")
            worst, parts = max(rms_hu(own, truth) for own in found.volume), found.settings["slabs"]
        rows.append([f"{share * CAP / 1e6:.0f} MB", parts, f"{grown / 1e6:.0f} MB", f"{seconds:.0f} s", f"{worst:.0f}"])
    return f"On {machine()}:\n\n" + table(["Folder", "Parts", "Peak memory", "Time", "Error of the worst slice"], rows)


@contextmanager
def sparse_folder():
    with tempfile.TemporaryDirectory() as name:
        for view in range(LABORATORY[0]):
            tifffile.imwrite(Path(name) / f"view_{view:04}.tif", shape=LABORATORY[1:], dtype=np.uint16)
        keys = "source_to_axis = 100\nsource_to_detector = 800\npixel_size = 0.2"
        (description := Path(name) / "scanner.toml").write_text(f'kind = "circular"\nangles = "0:360"\n{keys}')
        yield name, description


def headers(args):
    with sparse_folder() as (folder, description):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "jsct_gpu", "info", folder, "--geometry", description], check=True)
    return f"`jsct info` answers in {time.perf_counter() - began:.1f} s, on {machine()}."


def plan(args):
    """The time is the `paper` bag's, scaled by rays times the width that they cross."""
    if problem := cuda_problem():
        raise Skipped(problem)
    seconds = json.loads((DOCS / "figures/performance.json").read_text())["least_run"]["The whole run: 7 passes"][
        "rtx4090"
    ]
    of_a_bag, rows = math.prod(preset_geometry("paper").shape) * sum(preset_grid("paper").shape[1:]), []
    with sparse_folder() as (folder, description):
        scan = jsct.load_scan(folder, geometry=description, blank=BLANK)
        planned, whole = from_headers([scan], None, FAST | {"device": "cuda"})
        divider = Divider(planned, whole, Executor(["cuda"], None), on_disk=True)
        division, memory = next(divider.fitting())
        boxes, coarse = divider.boxes(division.coarse), divider.coarse(division.coarse).sketch()[1]
        parts = [coarse, *(boxes.part(box) for box in boxes.cuts(division[:3]) if boxes.windows(box))]
    first, *rest = (
        math.prod(own.rays[0].scan.geometry.shape) * sum(own.extent.grid.shape[1:]) / of_a_bag for own in parts
    )
    for gpus in (1, 8):
        minutes = seconds * (first + math.ceil(len(rest) / gpus) * np.mean(rest)) / 60
        sizes = (f"{own / 1e9:.0f} GB" for own in (memory.device_bytes, gpus * memory.host_bytes))
        rows.append([gpus, "{} x {} x {}".format(*division), division.coarse, *sizes, f"{minutes:.0f} min"])
    read = sum(2 * math.prod(own.rays[0].scan.geometry.shape) for own in parts[1:])
    header = [
        "GPUs",
        "Parts along z, y, x",
        "The estimate's voxels",
        "On each GPU",
        "On the host",
        "Least time, estimated",
    ]
    return f"{table(header, rows)}\n\nIts parts hold {read / 1e9:.0f} GB of the images in all."


def measured(args):
    from distributed import LocalCluster

    integrals, geometry, grid = walnut(2, 256)
    scan, options = jsct.Scan.from_line_integrals(integrals, geometry), FAST | {"device": args.device}
    whole, rows = jsct.reconstruct(scan, grid, **options).volume, []
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        for name, way in (("In four slabs", {"slabs": 4}), ("On two Dask workers", {"scheduler": cluster})):
            difference = jsct.reconstruct(scan, grid, **options, **way).volume - whole
            rows.append([name, f"{np.linalg.norm(difference) / np.linalg.norm(whole):.2%}"])
    return table(["`walnut`", "RMS difference, over the whole run's RMS"], rows)


if __name__ == "__main__":
    PARTS = {own.__name__: own for own in (cone, region, capped, headers, plan, measured)}
    run_parts("large-scans.md", PARTS, command_line(__doc__, PARTS).parse_args())
