"""The CPU path against earlier releases, each in a process of its own, taking turns. Needs the Git history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np

import jsct_gpu as jsct
from jsct_gpu.simulate import WATER, simulate_bag

RELEASE, LAST_RELEASE = "37b8d48", "7f1ba40"
ROOT = Path(__file__).resolve().parents[1]
SLICE = 400
ANGLES = np.arange(360) / 2


def unavailable():
    found = subprocess.run(["git", "-C", ROOT, "cat-file", "-e", RELEASE], capture_output=True)
    return f"the commit {RELEASE} is not in this checkout" if found.returncode else None


@cache
def medium():
    return simulate_bag("medium")


def fastest_pass(algorithm):
    """Both solve the same problem: the penalty is given, so no air is left out."""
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
    pair, volume = jsct.projector(geometry, grid, device="cpu"), np.ones(grid.shape, np.float32)
    return min(timed(lambda: pair.back(pair.forward(volume))) for _ in range(3))


def tilted_pair():
    scanner = {"source_to_axis": 1100.0, "source_to_detector": 1800.0, "views_per_turn": 512, "feed_per_turn": 40.0}
    detector = {"detector_shape": (8, 300), "pixel_size": (8.2, 7.6), "detector_tilt_deg": 1.0}
    return pair_seconds(jsct.Geometry.helical(views=512, **scanner, **detector), medium().grid)


def one_slice():
    geometry = jsct.Geometry.parallel(angles_deg=ANGLES, detector_shape=(1, SLICE), pixel_size=1.0)
    return pair_seconds(geometry, jsct.Grid((1, SLICE, SLICE), 1.0))


def astra_slice():
    import astra

    geometries = astra.create_proj_geom("parallel", 1.0, SLICE, np.radians(ANGLES)), astra.create_vol_geom(SLICE, SLICE)
    pair, image = astra.OpTomo(astra.create_projector("linear", *geometries)), np.ones((SLICE, SLICE), np.float32)
    return min(timed(lambda: pair.BP(pair.FP(image))) for _ in range(3))


def default_run():
    jsct.reconstruct(simulate_bag("tiny").scan, device="cpu")  # compiles
    jsct.reconstruct(medium().scan, passes=1, device="cpu")
    return timed(lambda: jsct.reconstruct(medium().scan, device="cpu"))


def default_passes():
    return len(jsct.reconstruct(medium().scan, medium().grid, device="cpu").history)


def planning():
    """What the host does for the `paper` bag before any kernel runs."""
    bag, seconds = simulate_bag("paper"), []
    for _ in range(2):
        began = time.process_time()
        jsct.plan_memory(bag.scan, bag.grid, device="cpu")
        seconds.append(time.process_time() - began)
    return min(seconds)


@cache
def default_on_demo(algorithm, energies):
    """Its seconds, and its RMS error in HU at 70 keV."""

    def run(preset):
        bag = simulate_bag(preset, **({"spectrum": 140, "second_spectrum": 80} if energies == "2" else {}))
        solve, scans = (
            (jsct.decompose, [bag.scan, bag.second_scan]) if bag.second_scan else (jsct.reconstruct, bag.scan)
        )
        began, made = time.perf_counter(), solve(scans, bag.grid, algorithm=algorithm, device="cpu")
        seconds, volume = time.perf_counter() - began, made.at(70) if bag.second_scan else made.volume
        return seconds, np.sqrt(np.mean((volume - bag.truth) ** 2)) / WATER * 1000

    run("tiny")  # compiles
    return run("demo")


def of_the_default(index, *run):
    return default_on_demo(*run)[int(index)]


def compare(tasks, rounds, commit=RELEASE):
    """Each task's best seconds in the release, and now."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with worker(folder) as release, worker(ROOT) as now:
            return {
                name: np.min([[release(*task), now(*task)] for _ in range(rounds)], axis=0)
                for name, task in tasks.items()
            }


@contextmanager
def worker(source):
    """Calls this file's functions in a process that has the package from `source`."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, __file__], env=os.environ | {"PYTHONPATH": str(source)}, **pipes) as process:

        def call(function, *arguments):
            print(function.__name__, *arguments, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        assert Path(process.stdout.readline().strip()).is_relative_to(source)
        yield call


def report(seconds):
    from reporting import machine, table

    rows = [[name, f"{old:.3g}", f"{now:.3g}", f"{old / now:.2g}"] for name, (old, now) in seconds.items()]
    text = table(["Seconds", "First release", "Now", "Times as fast"], rows)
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


def defaults():
    from reporting import machine, table

    runs = {
        f"`{algorithm}`, {words}": (algorithm, energies)
        for energies, words in enumerate(("one energy", "two energies"), 1)
        for algorithm in ("vr-js", "sa-js")
    }
    tasks = {(name, index): (of_the_default, index, *run) for name, run in runs.items() for index in (0, 1)}
    found = compare(tasks, 1, LAST_RELEASE)
    numbers = {name: [*found[name, 0], *found[name, 1]] for name in runs}
    rows = [
        [name, f"{old:.3g}", f"{now:.3g}", f"{old / now:.2g}", "{:.0f} / {:.0f}".format(*errors)]
        for name, (old, now, *errors) in numbers.items()
    ]
    header = ["Seconds", "Second release", "Now", "Times as fast", "RMS error to the truth, then / now (HU)"]
    return numbers, f"On {machine()}:\n\n{table(header, rows)}"


if __name__ == "__main__":
    print(jsct.__file__, flush=True)
    for line in sys.stdin:
        function, *arguments = line.split()
        print(globals()[function](*arguments), flush=True)
