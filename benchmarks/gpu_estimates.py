"""The least time that a GPU could take, from the emulated device's profile of every warp.

The profile is slow, so each figure comes from a sample of the real work, and is scaled. docs/benchmarks/performance.md
says how.
"""

import math
import os
import warnings
from collections import Counter
from functools import cache
from importlib import import_module

import numpy as np
from reporting import EMULATED, table

import jsct_gpu as jsct
from jsct_gpu.algorithms.subsets import split_views
from jsct_gpu.devices.backend import MomentumVolumes, Pairwise, RayBlock, TableUse
from jsct_gpu.devices.discovery import open_backend
from jsct_gpu.engine.defaults import subset_count
from jsct_gpu.model.geometry import select_views
from jsct_gpu.model.options import Options
from jsct_gpu.projectors.choice import open_system
from jsct_gpu.projectors.view_table import view_table
from jsct_gpu.simulate import preset_geometry, preset_grid, simulate_bag

GPUS = {"a100": "A100", "h100": "H100", "rtx4090": "RTX 4090"}
GRID, SUBSETS, CHUNK = preset_grid("paper"), 64, 32
FILLED, WARPS_TO_FILL = len(GPUS), 108 * 32  # half of what an A100 holds
NATIVE_KERNELS = ("upright_forward", "prepare_upright", "upright_back", "upright_step")


def without_profile():
    return None if EMULATED and os.environ.get("SOFTCUDA_PROFILE") else "it needs the emulated device's profile"


def profile(task):
    counters = import_module("softcuda")
    counters.reset()
    task()
    return counters.stats()


def seconds(stats, keep=lambda name: True, **scaling):
    """For each of GPUS; and then for the first, with each kernel as much slower as its launches leave that empty."""
    kept = stats | {"kernels": {name: found for name, found in stats["kernels"].items() if keep(name)}}
    estimates = [import_module("softcuda").estimate(kept, gpu, **scaling) for gpu in GPUS]
    filled = estimates[0]["seconds"]
    for name, own in estimates[0]["kernels"].items():
        counts = kept["kernels"][name]
        warps = scaling.get("scale", 1) * counts["profile"]["totals"]["warps"] / counts["launches"]
        filled += max(own["limits"].values()) * (max(WARPS_TO_FILL / warps, 1) - 1)
    return np.array([*(own["seconds"] for own in estimates), filled])


class Sample:
    """Some views on some grid, ready to be projected."""

    def __init__(self, kind, geometry, grid, views, exact=True):
        self.backend = backend = open_backend("cuda", grid)
        (self.projector,) = open_system(kind, geometry, backend, exact=exact, announce=False).projectors([views])
        self.rays = backend.xp.ones((len(views), *geometry.detector_shape), np.float32)
        self.volume = backend.new_volume()

    def forward(self):
        """With Beer's law and the table."""
        block = RayBlock(self.rays.copy(), self.rays[:1].copy(), self.rays.copy())
        return profile(lambda: self.projector.residuals(self.volume, block, TableUse.SWAP, self.rays))

    def back(self):
        return profile(lambda: self.projector.back(self.rays, self.volume))

    def back_and_step(self):
        volumes = MomentumVolumes(*(self.backend.new_volume() for _ in MomentumVolumes._fields))
        volumes.curvature.fill(1)
        return profile(lambda: self.projector.back_and_step(self.rays, volumes, 1.0, 1.0, 0.5, Pairwise(1.0, 1.0, 6)))


@cache
def scanner(detector):
    if detector == "curved":
        return preset_geometry("paper")
    geometry = preset_geometry("paper")
    vectors = geometry.vectors.copy()
    if detector in ("tilted", "sheared"):  # by a degree, about the beam
        turn = import_module("scipy.spatial.transform").Rotation.from_rotvec
        beams = vectors[:, 3:6] - vectors[:, :3]
        tilts = turn(math.radians(1) * beams / np.linalg.norm(beams, axis=1, keepdims=True))
        vectors[:, 6:9], vectors[:, 9:] = tilts.apply(vectors[:, 6:9]), tilts.apply(vectors[:, 9:])
    return jsct.Geometry.from_vectors(vectors, geometry.detector_shape)


@cache
def one_subset(detector, subsets):
    return np.sort(split_views(scanner(detector), subsets)[5])


@cache
def native_forward_profile(detector):
    """One turn of a subset, in the middle of the bag."""
    views = one_subset(detector, SUBSETS)
    return Sample("native", scanner(detector), GRID, views[len(views) // 2 :][:8], detector != "sheared").forward()


def native_forward(detector="curved", subsets=SUBSETS):
    return seconds(native_forward_profile(detector), scale=scanner(detector).views / subsets / 8, repeats=subsets)


@cache
def native_back(detector="curved", subsets=SUBSETS, *, with_step=False):
    """A slab in the middle of the bag, with all the views of a subset that reach it."""
    slices = 8 if detector == "tilted" else CHUNK  # that one block owns
    geometry, slab = scanner(detector), jsct.Grid((slices, *GRID.shape[1:]), GRID.voxel_size)
    views, reach = one_subset(detector, subsets), view_table(geometry, slab)
    sample = Sample(
        "native", geometry, slab, views[reach.first_slice[views] < reach.stop_slice[views]], detector != "sheared"
    )
    stats = sample.back_and_step() if with_step else sample.back()
    return seconds(stats, scale=GRID.shape[0] / slices, repeats=subsets)


@cache
def astra_pair(detector):
    """Forward, back, and the calls of a pass. From one call with up to a turn of a subset."""
    geometry, views = scanner(detector), one_subset(detector, SUBSETS)
    system = open_system("astra", geometry, open_backend("cuda", GRID), announce=False)
    runs = [run for subset in split_views(geometry, SUBSETS) for run in system.runs(subset)]
    few = views[len(views) // 2 :][:8]
    run = system.runs(few)[0]
    few = few[: len(run.places) // system.sectors.each_view]
    sample = Sample("astra", geometry, GRID, few)
    thicker = np.mean([run.stop - run.first for run in runs]) / (run.stop - run.first)
    more_views = geometry.views / len(runs) / len(few)

    def scaled(stats):
        on_slabs = {name for name in stats["kernels"] if name == "transpose"}
        # A flat detector's backprojector visits every voxel of the slab for every view.
        on_both = {name for name in stats["kernels"] if "dev_cone_BP" in name}
        on_rays, no_copies = stats["kernels"].keys() - on_slabs - on_both, stats | {"device_to_device": 0}
        return (
            seconds(stats, on_slabs.__contains__, scale=thicker, repeats=len(runs))
            + seconds(no_copies, on_both.__contains__, scale=thicker * more_views, repeats=len(runs))
            + seconds(no_copies, on_rays.__contains__, scale=more_views, repeats=len(runs))
        )

    return scaled(sample.forward()), scaled(sample.back()), 2 * len(runs)


def idling_of_a_call(count):
    """What `count` finds in the counts of a call to ASTRA, as the mean of one each way."""
    geometry = preset_geometry("tiny")
    sample = Sample("astra", geometry, preset_grid("tiny"), geometry.views // 2 + np.arange(4))
    return (count(sample.forward()) + count(sample.back())) / 2


def cube_pair(kind, side=128):
    """A 512-cube under 360 cone views of 512 x 512, from 4 views of the same scanner with fewer, larger elements."""
    geometry = jsct.Geometry.circular(
        angles_deg=np.arange(360.0),
        source_to_axis=2.0 * side,
        source_to_detector=3.0 * side,
        detector_shape=(side, side),
        pixel_size=1.5,
    )
    sample, scale = Sample(kind, geometry, jsct.Grid(side, 1.0), np.arange(4) * 101 + 6), 90 * (512 / side) ** 3
    # Only ASTRA's own kernels: its work on the whole volume does not grow with the views, and so would be overstated.
    keep = (lambda name: name.startswith("astra")) if kind == "astra" else (lambda name: True)
    return [seconds(way() | {"device_to_device": 0}, keep, scale=scale) for way in (sample.forward, sample.back)]


def shown(values):
    return [f"{value:.3f}" for value in values[: len(GPUS)]]


def pairs():
    found = {}
    for detector in ("curved", "flat"):
        found[f"`paper` bag, {detector}: native"] = native_forward(detector), native_back(detector)
        found[f"`paper` bag, {detector}: ASTRA"] = astra_pair(detector)[:2]
    found["`paper` bag, tilted: native, sheared"] = native_forward("sheared"), native_back("sheared")
    found["`paper` bag, tilted: native, exact"] = native_forward("tilted"), native_back("tilted")
    found["512-cube: native"], found["512-cube: ASTRA"] = cube_pair("native"), cube_pair("astra")
    rows = [[name, *shown([forward[0], back[0]]), *shown(forward + back)] for name, (forward, back) in found.items()]
    header = ["Least seconds", "Forward, A100", "Back, A100", *(f"Both, {name}" for name in GPUS.values())]
    numbers = {name: {"forward": by_gpu(forward), "back": by_gpu(back)} for name, (forward, back) in found.items()}
    return numbers, table(header, rows)


def by_gpu(values):
    return dict(zip(GPUS, values.tolist(), strict=False))


def profiles_of_passes(scan, grid, solve="reconstruct", **options):
    """One for each pass of a run on a warm engine, and one for its fit. The first includes the set-up."""
    counters, found = import_module("softcuda"), []

    def keep(_):
        found.append(counters.stats())
        counters.reset()

    with jsct.Engine("cuda") as engine, warnings.catch_warnings(action="ignore", category=jsct.JsctWarning):
        solve, options = getattr(engine, solve), options | {"projector": "native", "pad": False}
        solve(scan, grid, **options | {"passes": 1})
        counters.reset()
        solve(scan, grid, callback=keep, **options)
    return [*found, counters.stats()]


@cache
def jensen_steps():
    """The solver's work depends on the data, so it comes from a real run on the small bag."""
    bag, subsets = simulate_bag("tiny"), 8
    stats = profiles_of_passes(bag.scan, bag.grid, algorithm="sa-js", subsets=subsets, passes=3, initial="auto")[-2]
    return seconds(stats, "fixed_region_step".__eq__, scale=GRID.size / bag.grid.size, repeats=SUBSETS / subsets)


def passes():
    steps, (forward, back, calls) = jensen_steps(), astra_pair("curved")
    found = {
        "`vr-js`, native": native_forward() + native_back(with_step=True),
        "SA-JS, native": native_forward() + native_back() + steps,
        f"SA-JS, ASTRA in {calls} calls": forward + back + steps,
        "Of that, SA-JS's voxel updates": steps,
    }
    rows = [[name, *shown(values)] for name, values in found.items()]
    return {name: by_gpu(values) for name, values in found.items()}, table(["Least seconds", *GPUS.values()], rows)


def sweep_costs(algorithm, subsets):
    """By kernel of the sample: what it stands for, and its seconds over all subsets of the `paper` bag."""
    if algorithm == "sa-js":  # fed by ASTRA
        forward, back, _ = astra_pair("curved")
        step = {"fixed_region_step": ("passes of voxel updates", jensen_steps())}
    else:
        forward, back = native_forward(subsets=subsets), native_back(subsets=subsets)
        step = {"upright_step": ("backprojections with their steps", native_back(subsets=subsets, with_step=True))}
    return {"upright_forward": ("forward projections", forward), "upright_back": ("backprojections", back)} | step


def parts_of_a_run(passes, voltages=(), algorithm="vr-js"):
    """A real run on a small bag shows which kernels run how often. Their costs are the `paper` bag's."""
    geometry = scanner("curved")
    rays_a_voxel = math.prod(geometry.shape) / GRID.size
    subsets = subset_count(Options(algorithm="vr-js"), geometry) if algorithm == "vr-js" else 8
    options, costs = {"algorithm": algorithm, "subsets": subsets, "initial": "auto"}, sweep_costs(algorithm, subsets)

    # Both samples have as many rays for each voxel as the bag, so one factor scales all the kernels but the pair's.
    tiny = math.prod(preset_geometry("tiny").shape) / preset_grid("tiny").size
    beams = dict(zip(("spectrum", "second_spectrum"), voltages, strict=False))
    bag = simulate_bag("tiny", view_fraction=rays_a_voxel / tiny, real_materials=True, **beams)
    scans, solve = ([bag.scan, bag.second_scan], "decompose") if bag.second_scan else (bag.scan, "reconstruct")
    later = profiles_of_passes(scans, bag.grid, solve, passes=passes, skip_air=False, **options)[1:]
    # The ramp filter's work grows with a row's length, so the start is taken with the real detector.
    turn = select_views(geometry, geometry.views // 2 + np.arange(-subsets, subsets, 2) * (256 // subsets))
    thin = jsct.Grid((subsets // 2, 60, 100), (2.5, 10.0, 10.0))
    counts = np.broadcast_to(1e5 * np.exp(-(np.hanning(turn.shape[2]) ** 4)), turn.shape)
    start = profiles_of_passes(jsct.Scan(counts, 1e5, turn), thin, passes=1, **options)[:1]
    start *= max(len(voltages), 1)

    others, sweeps = 0, Counter()
    for stats, grid in zip(start + later, [thin] * len(start) + [bag.grid] * len(later), strict=True):
        others += seconds(stats, lambda name: name not in (*NATIVE_KERNELS, *costs), scale=GRID.size / grid.size)
        sweeps.update({name: found["launches"] / subsets for name, found in stats["kernels"].items()})
    found = {f"{sweeps[name]:g} {label}": sweeps[name] * cost for name, (label, cost) in costs.items()}
    found["All other kernels and copies"] = others
    return found


def whole_run(passes=None):
    if passes is None:
        bag = simulate_bag("medium")
        passes = len(jsct.reconstruct(bag.scan, bag.grid, algorithm="vr-js", device="cpu").history)
    found = parts_of_a_run(passes)
    found[f"The whole run: {passes} passes"] = sum(found.values())
    rows = [[name, *shown(values)] for name, values in found.items()]
    return {name: by_gpu(values) for name, values in found.items()}, table(["Least seconds", *GPUS.values()], rows)
