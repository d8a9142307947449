"""The CPU path against the first release, each in a process of its own, taking turns. Needs the Git history."""

import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

RELEASE = "37b8d48"
ROOT = Path(__file__).resolve().parents[1]
SLICE = 400
ANGLES = np.arange(360) / 2


def unavailable():
    found = subprocess.run(["git", "-C", ROOT, "cat-file", "-e", RELEASE], capture_output=True)
    return f"the commit {RELEASE} is not in this checkout" if found.returncode else None


def import_from(folder):
    sys.path.insert(0, folder)


@cache
def medium():
    from jsct_gpu.simulate import simulate_bag

    return simulate_bag("medium")


def fastest_pass(algorithm):
    """Both solve the same problem: the penalty is given, so no air is left out."""
    import jsct_gpu as jsct

    stated = {"penalty": jsct.Penalty(3e7, 1e-3), "initial": "auto", "pad": False, "device": "cpu"}
    history = jsct.reconstruct(
        medium().scan, medium().grid, algorithm=algorithm, subsets=32, passes=5, **stated
    ).history
    return np.diff([record.seconds for record in history])[-2:].min()


def timed(task):
    began = time.perf_counter()
    task()
    return time.perf_counter() - began


def pair_seconds(geometry, grid):
    import jsct_gpu as jsct

    pair, volume = jsct.projector(geometry, grid, device="cpu"), np.ones(grid.shape, np.float32)
    return min(timed(lambda: pair.back(pair.forward(volume))) for _ in range(3))


def tilted_pair():
    from cpu_costs import one_turn

    return pair_seconds(one_turn(detector_tilt_deg=1.0), medium().grid)


def one_slice():
    import jsct_gpu as jsct

    geometry = jsct.Geometry.parallel(angles_deg=ANGLES, detector_shape=(1, SLICE), pixel_size=1.0)
    return pair_seconds(geometry, jsct.Grid((1, SLICE, SLICE), 1.0))


def astra_slice():
    import astra

    geometries = astra.create_proj_geom("parallel", 1.0, SLICE, np.radians(ANGLES)), astra.create_vol_geom(SLICE, SLICE)
    pair, image = astra.OpTomo(astra.create_projector("linear", *geometries)), np.ones((SLICE, SLICE), np.float32)
    return min(timed(lambda: pair.BP(pair.FP(image))) for _ in range(3))


def default_run():
    import jsct_gpu as jsct

    return timed(lambda: jsct.reconstruct(medium().scan, device="cpu"))


def compare(tasks, rounds):
    """Each task's best seconds in the release, and now."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True, check=True).stdout
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder, filter="data")
        spawn = multiprocessing.get_context("spawn")
        with (
            ProcessPoolExecutor(1, spawn, import_from, [folder]) as release,
            ProcessPoolExecutor(1, spawn, import_from, [str(ROOT)]) as now,
        ):
            for warming in [side.submit(fastest_pass, "sa-js") for side in (release, now)]:
                warming.result()
            return {
                name: np.min([[side.submit(*task).result() for side in (release, now)] for _ in range(rounds)], axis=0)
                for name, task in tasks.items()
            }


def report(seconds):
    from reporting import machine, table

    rows = [[name, f"{then:.3g}", f"{now:.3g}", f"{then / now:.1f}"] for name, (then, now) in seconds.items()]
    text = table(["Seconds", "Version 0.1", "Now", "Times as fast"], rows)
    return {name: pair.tolist() for name, pair in seconds.items()}, f"On {machine()}:\n\n{text}"


def kernels():
    tasks = {
        "A pass of SA-JS with 32 subsets on `medium`": (fastest_pass, "sa-js"),
        "A pass of `vr-js`, likewise": (fastest_pass, "vr-js"),
        "The pair, one turn with a tilt of one degree": (tilted_pair,),
        (name := f"The pair, one slice of {SLICE} x {SLICE} under {len(ANGLES)} views"): (one_slice,),
    }
    seconds, theirs = compare(tasks, 2), astra_slice()
    numbers, text = report(seconds)
    text += f"\n\nASTRA's pair for the CPU takes {theirs / seconds[name][1]:.1f} times as long as ours on that slice."
    return numbers | {"ASTRA on the slice": theirs}, text


def whole_run():
    return report(compare({"`medium` with no options": (default_run,)}, 1))
