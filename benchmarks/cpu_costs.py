"""The CPU path against itself: threads, detectors, subsets and the length of the bag."""

import multiprocessing
import resource
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numba
import numpy as np
from reporting import best_seconds, machine, table

import jsct_gpu as jsct
from jsct_gpu.simulate import pack_bag, preset_grid, rasterize, simulate_bag

SCANNER = {"source_to_axis": 1100.0, "source_to_detector": 1800.0}


def one_turn(**changes):
    """512 views of 8 x 300, through the middle of the `medium` grid."""
    sizes = {"views": 512, "views_per_turn": 512, "feed_per_turn": 40.0, "detector_shape": (8, 300)}
    return jsct.Geometry.helical(**SCANNER | sizes | {"pixel_size": (8.2, 7.6)} | changes)


def both_ways(pair, volume, threads=None):
    before = numba.get_num_threads()
    numba.set_num_threads(min(threads or before, numba.config.NUMBA_NUM_THREADS))
    pair.back(pair.forward(volume))
    numba.set_num_threads(before)


def passes_beside(scan, grid, task, passes):
    """The fastest pass of SA-JS with 64 subsets, and the fastest run of a task between two of them."""
    others = []
    history = jsct.reconstruct(
        scan,
        grid,
        subsets=64,
        passes=passes,
        device="cpu",
        callback=lambda _: others.append(best_seconds({"": task}, 1)[""]),
    ).history
    return float(np.diff([record.seconds for record in history]).min()), min(others)


def cost_of_length(turns):
    geometry, grid = one_turn(views=256 * turns, views_per_turn=256), jsct.Grid((8 * turns, 120, 200), 5.0)
    truth = np.resize(rasterize(pack_bag(preset_grid("medium"), seed=0), preset_grid("medium"))[24:40], grid.shape)
    scan = jsct.Scan.from_line_integrals(jsct.projector(geometry, grid).forward(truth), geometry)
    run = partial(jsct.reconstruct, scan, grid, subsets=16, device="cpu", pad=False)
    seconds = np.diff([record.seconds for record in run(passes=5).history]).min()
    tracemalloc.start()
    run(passes=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def ratios():
    bag = simulate_bag("medium")
    variants = {"flat": {}, "curved": {"curved": True}, "tilted": {"detector_tilt_deg": 1.0}}
    pairs = {name: jsct.projector(one_turn(**changes), bag.grid) for name, changes in variants.items()}
    tasks = {name: partial(both_ways, pair, bag.truth) for name, pair in pairs.items()}
    seconds = best_seconds(tasks | {n: partial(both_ways, pairs["flat"], bag.truth, n) for n in (1, 2)}, 12)
    whole = partial(both_ways, jsct.projector(bag.scan.geometry, bag.grid), bag.truth)
    with_subsets, bare = passes_beside(bag.scan, bag.grid, whole, 10)
    longer = cost_of_length(20) / cost_of_length(2)
    rows = [
        ("One thread's time over two threads'", seconds[1] / seconds[2]),
        ("A curved detector's time over a flat one's", seconds["curved"] / seconds["flat"]),
        ("A tilted detector's time over an upright one's", seconds["tilted"] / seconds["flat"]),
        ("A pass of SA-JS with 64 subsets on `medium`, over the bare pair", with_subsets / bare),
        ("A bag 10 times as long: time of a pass", longer[0]),
        ("A bag 10 times as long: peak memory", longer[1]),
    ]
    text = table(["Ratio", "Measured"], [(words, f"{value:.2f}") for words, value in rows])
    return {words: float(value) for words, value in rows}, f"On {machine()}:\n\n{text}"


def one_paper_pass():
    bag = simulate_bag("paper")
    seconds = jsct.reconstruct(bag.scan, bag.grid, subsets=64, passes=1, device="cpu").history[0].seconds
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def paper_bag():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:  # for a peak of its own
        seconds, peak = fresh.submit(one_paper_pass).result()
    text = (
        f"Simulating the `paper` bag and running a pass of SA-JS with 64 subsets peaks at {peak / 1e9:.2f} GB of "
        f"resident memory.\nThe pass takes {seconds:.0f} s."
    )
    return {"seconds": seconds, "peak_bytes": peak}, text
