"""An estimate of a whole call on an A100: its kernels, and all that their least time leaves out.

docs/benchmarks/performance.md has the assumptions.
"""

import math
import time
import warnings
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from unittest.mock import patch

import against_release
import gpu_estimates
import numpy as np
from gpu_costs import host_stages
from gpu_estimates import FILLED, GRID, SUBSETS, astra_pair, jensen_steps, parts_of_a_run, scanner
from reporting import table

import jsct_gpu as jsct
from jsct_gpu.engine.diagnosis import Diagnosis
from jsct_gpu.engine.job import plan_whole
from jsct_gpu.engine.still import at_rest
from jsct_gpu.simulate import simulate_bag

PAGEABLE = 10e9  # bytes a second, each way
WAIT, ALLOCATION = 1e-4, 3e-4  # seconds that the GPU idles: until Python queues more; and for a cudaMalloc and its free
ROWS = "Kernels", "The host, but for what the upload hides", "Transfers", "Waits", "Allocations", "The whole call"


@cache
def paper_bag():
    return simulate_bag("paper")


@cache
def on_the_host():
    """Seconds for one scan, on a warm engine: before the first pass, and after the last."""
    bag = paper_bag()
    stages = np.min([host_stages(bag, bag.scan.geometry) for _ in range(3)], axis=0)
    plan, whole = plan_whole([bag.scan], bag.grid, {"algorithm": "vr-js", "device": "cpu", "edge_above": 0})
    here, there = whole.extent.grid.overlap(bag.grid)
    (volume := np.zeros(whole.extent.grid.shape, np.float32))[here] = bag.truth[there]
    with at_rest(plan, whole, [volume]) as driver:
        (run,), began = driver.runs, time.process_time()
        diagnosis = Diagnosis(run.problem, bag.scan, driver.xs[0], bag.grid)
        choosing = time.process_time() - began
        for _ in diagnosis.watching(run.predict(driver.xs)):
            pass
        began = time.process_time()
        diagnosis.causes(fits_poorly=False)
        return stages[1] + stages[2], stages[3] + choosing + time.process_time() - began


def counted(energies, passes, **options):
    """The waits and allocations of a second call on an engine. They do not depend on the bag's size."""
    counters = import_module("softcuda")
    bag = simulate_bag("tiny", view_fraction=0.25, **({"spectrum": 140, "second_spectrum": 80} if energies > 1 else {}))
    with jsct.Engine("cuda") as engine, warnings.catch_warnings(action="ignore", category=jsct.JsctWarning):
        solve, scans = (
            (engine.decompose, [bag.scan, bag.second_scan]) if energies > 1 else (engine.reconstruct, bag.scan)
        )
        for count in (1, passes):
            counters.reset()
            solve(scans, bag.grid, passes=count, initial="auto", projector="native", **options)
    return idling(counters.stats())


def idling(stats):
    allocations = sum(count for call, count in stats["calls"].items() if "Malloc" in call)
    return np.array([stats["synchronizations"] + stats["implicit_synchronizations"], allocations])


def rows_of(kernels, waits, allocations, energies=1, before=None):
    """`before` is the host's time before the first pass where no engine uploads meanwhile."""
    up, down = (4 * energies * size / PAGEABLE for size in (math.prod(scanner("curved").shape), GRID.size))
    planning, judging = (energies * own for own in on_the_host())
    host = max(planning - up, 0) + judging if before is None else before
    found = [kernels, host, up + down, WAIT * waits, ALLOCATION * allocations]
    return [*found, sum(found)]


def fast(voltages, passes):
    energies = max(len(voltages), 1)
    waits, allocations = counted(energies, passes, algorithm="vr-js", subsets=8)
    rows = rows_of(sum(parts_of_a_run(passes, voltages).values())[FILLED], waits, allocations, energies)
    return rows, f"{passes} passes, {waits} waits, {allocations} allocations"


def on_astra(passes, forwards, backs, before=None):
    """So many projections each way beside those of the passes."""
    forward, back, calls = astra_pair("curved")
    kernels = (passes + forwards) * forward + (passes + backs) * back + passes * jensen_steps()
    calls = round(calls / 2 * (2 * passes + forwards + backs))
    waits, allocations = calls * gpu_estimates.idling_of_a_call(idling)
    return rows_of(
        kernels[FILLED], waits, allocations, before=before
    ), f"{passes} passes of {SUBSETS} subsets, {calls} calls"


@contextmanager
def on_the_grid(solved):
    """The call leaves out the air around the bag."""

    def forget():
        for function in vars(gpu_estimates).values():
            getattr(function, "cache_clear", int)()

    with patch.object(gpu_estimates, "GRID", solved):
        forget()
        yield
    forget()


def whole_call():
    """The passes are those that the `medium` bag takes on the CPU."""
    one, two = simulate_bag("medium"), simulate_bag("medium", spectrum=140, second_spectrum=80)
    with warnings.catch_warnings(action="ignore", category=jsct.JsctWarning):
        passes = len(jsct.reconstruct(one.scan, one.grid, algorithm="vr-js", device="cpu").history)
        both = len(jsct.decompose([two.scan, two.second_scan], two.grid, algorithm="vr-js", device="cpu").history)
    tasks = {"passes": (against_release.default_passes,), "host": (against_release.planning,)}
    (then, now), (before, _) = against_release.compare(tasks, 1, against_release.LAST_RELEASE).values()
    # The first pass is the start. Beside it: Z, curvature, metal and fit; and the start's, curvature and certainty.
    with on_the_grid(plan_whole([paper_bag().scan], GRID, {})[1].extent.grid):
        found = {"`vr-js`": fast((), passes), "`vr-js`, two energies": fast((140, 80), both)}
        found["SA-JS on ASTRA"] = on_astra(int(now) - 1, 4, 3)
        with patch("jsct_gpu.projectors.cuda.astra._CURVED_SLAB", 0):  # which gives the calls that it made
            astra_pair.cache_clear()
            found["That, in the second release"] = on_astra(int(then) - 1, 4, 3, before)
    rows = [[name, *(f"{value:.2f}" for value in values), work] for name, (values, work) in found.items()]
    numbers = {name: dict(zip(ROWS, values, strict=True)) for name, (values, _) in found.items()}
    return numbers, table(["Estimated seconds, A100", *ROWS, "Work"], rows)
