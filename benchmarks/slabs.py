"""Slabs beside the whole run: their seams, lag, work, memory and speed.

    python benchmarks/slabs.py

rewrites those tables in docs/benchmarks/slabs.md. With -o DIR, they go there instead. The part `gpus` needs an emulated
device with four GPUs, and `gpu_speed` reads the least times that benchmarks/performance.py has written.
"""

import json
import threading
import time
import tracemalloc
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
from judging import REALISTIC, assembled, xcist_scan, xcist_truth
from reporting import DOCS, EMULATED, HU, Skipped, command_line, machine, run_parts, soft_voxels, table

import jsct_gpu as jsct
from jsct_gpu.coverage import view_heights
from jsct_gpu.engine.driver import Driver
from jsct_gpu.engine.parts.scans import part_of
from jsct_gpu.simulate import preset_grid, simulate_bag, simulate_belt
from jsct_gpu.simulate.presets import PRESETS

FAST = {"algorithm": "vr-js"}


@contextmanager
def counted_work():
    """By device: rays times passes times the width that they cross. The set-up counts as two passes."""
    work, lock, solve = Counter(), threading.Lock(), Driver.solve

    def count(driver, *arguments):
        solution, rays = solve(driver, *arguments), sum(load.data.counts.size for load in driver.loads)
        with lock:
            work[driver.backend.name] += rays * (solution.passes + 2) * sum(driver.backend.grid.shape[1:])
        return solution

    with patch.object(Driver, "solve", count):
        yield work


def streamed(bag, options):
    """The volume, and how many millimetres the source had gone past a slice, at most, when that came out."""
    volume, heights, latest, lag = np.zeros_like(bag.truth), view_heights(bag.scan.geometry), [], 0.0

    def pieces():
        for views in np.array_split(np.arange(len(heights)), len(heights) // 64):
            latest.append(heights[views[-1]])
            yield part_of(bag.scan, views)

    for slab in jsct.stream(pieces(), bag.grid, **options):
        here, there = bag.grid.overlap(slab.grid)
        volume[here], lag = slab.volume[there], max(lag, latest[-1] - slab.grid.origin[0])
    return volume, lag


def in_four(bag, options):
    return jsct.reconstruct(bag.scan, bag.grid, slabs=4, **options).volume, None


def seams(args):
    rows, height = [], PRESETS["demo"].feed_per_turn
    for seed, (scanner, algorithm) in enumerate(
        [("helical", "vr-js"), ("stationary", "vr-js"), ("helical", "sa-js")], 101
    ):
        bag = simulate_bag("demo", seed=seed, scanner=scanner, metal=2.0, **REALISTIC)
        options, soft = {"algorithm": algorithm, "device": args.device}, soft_voxels(bag.truth)
        with counted_work() as once:
            whole = jsct.reconstruct(bag.scan, bag.grid, **options)
        stated = whole.settings | {"passes": None}
        ways = {"Streamed": (streamed, {}), "Streamed with the whole run's settings": (streamed, stated)}
        for name, (solve, more) in (ways | {"In four slabs": (in_four, {})}).items():
            with counted_work() as work:
                volume, lag = solve(bag, options | more)
            squares, voxels = (((volume - whole.volume) / HU) ** 2 * soft).sum(axis=(1, 2)), soft.sum(axis=(1, 2))
            errors = np.sqrt([squares.sum() / voxels.sum(), np.max(squares / np.maximum(voxels, 1))])
            rows.append([f"{scanner.capitalize()}, `{algorithm}`", name, *(f"{error:.1f}" for error in errors)])
            rows[-1] += [f"{work.total() / once.total():.2f}", "" if lag is None else f"{lag / height:.2f}"]
            print(*rows[-1], sep=" | ", flush=True)
    return table(["Bag", "Way", "RMS difference", "In the worst slice", "Work", "Lag"], rows)


def maps(args):
    truth, scans, rows = xcist_truth(), [xcist_scan("140kVp"), xcist_scan("80kVp")], []
    for algorithm in ("vr-js", "sa-js"):
        options = {"grid": truth.grid, "algorithm": algorithm, "device": args.device}
        whole, in_two = (jsct.decompose(scans, slabs=slabs, **options).electron_density for slabs in (1, 2))
        pieces = ([part_of(scan, views) for scan in scans] for views in np.array_split(np.arange(1801), 28))
        on_a_belt = assembled(jsct.stream(pieces, **options), truth.grid, "electron_density")
        solids = truth.solids.values()
        gaps = (max(abs(found[at].mean() / whole[at].mean() - 1) for at in solids) for found in (on_a_belt, in_two))
        rows.append([f"`{algorithm}`", *(f"{gap:.2%}" for gap in gaps)])
    return table(["The worst difference from the whole run", "Streamed", "In two slabs"], rows)


def followed(pieces, preset, device):
    """The millimetres of belt, and the seconds that they took."""
    began = time.perf_counter()
    slices = sum(len(slab.volume) for slab in jsct.stream(pieces, preset_grid(preset), device=device, **FAST))
    return slices * preset_grid(preset).voxel_size[0], time.perf_counter() - began


def length(args):
    belts, found = {bags: list(simulate_belt("tiny", bags=bags)) for bags in (2, 20)}, {}
    followed(belts[2], "tiny", "cpu")  # compiles
    for bags, pieces in belts.items():
        millimetres, seconds = followed(pieces, "tiny", "cpu")
        tracemalloc.start()
        followed(pieces, "tiny", "cpu")
        found[bags] = np.array([millimetres, seconds, tracemalloc.get_traced_memory()[1]])
        tracemalloc.stop()
    ratios = (f"{ratio:.2f}" for ratio in found[20] / found[2])
    return table(["`tiny` bags", "Length", "Time", "Peak memory"], [["20 over 2", *ratios]])


def cpu_speed(args):
    followed(simulate_belt("tiny", bags=1), "tiny", "cpu")  # compiles
    millimetres, seconds = followed(pieces := list(simulate_belt("demo", bags=2, **REALISTIC)), "demo", "cpu")
    air = [jsct.Scan(np.random.default_rng(0).poisson(1e5, p.geometry.shape), 1e5, p.geometry) for p in pieces]
    return (
        f"On {machine()}, `vr-js` follows two `demo` bags at **{millimetres / seconds:.0f} mm/s**.\n"
        f"An empty belt takes {followed(air, 'demo', 'cpu')[1] / seconds:.1%} of that time."
    )


def gpu_speed(args):
    *_, (_, least) = json.loads((DOCS / "figures" / "performance.json").read_text())["least_run"].items()
    bag, grid, options = simulate_bag("demo", **REALISTIC), preset_grid("paper"), {"device": "cpu", **FAST}
    with counted_work() as once:
        jsct.reconstruct(bag.scan, bag.grid, **options)
    with counted_work() as work:
        streamed(bag, options)
    ratio, millimetres = work.total() / once.total(), grid.shape[0] * grid.voxel_size[0]
    return (
        f"One A100 would follow the `paper` scanner at **{millimetres / least['a100'] / ratio:.0f} "
        f"mm/s at most**, by estimate:\nthe [least time](performance.md#least-times) of a whole run, times the "
        f"{ratio:.2f} that streaming adds on a `demo` bag."
    )


def gpus(args):
    from jsct_gpu.devices.discovery import cuda_devices

    if not EMULATED or len(cuda_devices()) != 4:
        raise Skipped("it needs an emulated device with four GPUs")
    bag = simulate_bag("demo", seed=101, view_fraction=1 / 8)
    grid, options = jsct.Grid((160, 25, 40), (3.2, 12.8, 12.8)), {"passes": 4, **FAST}
    with counted_work() as one:
        jsct.reconstruct(bag.scan, grid, device="cuda", **options)
    with counted_work() as four:
        jsct.reconstruct(bag.scan, grid, device="cuda:all", **options)
    shares = ", ".join(f"{work / one.total():.2f}" for _, work in sorted(four.items()))
    return f"On a bag as long as `demo`, four emulated GPUs do {shares} of the work that one would."


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (seams, maps, length, cpu_speed, gpu_speed, gpus)}
    run_parts("slabs.md", PARTS, command_line(__doc__, PARTS).parse_args())
