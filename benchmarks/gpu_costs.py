"""The GPU path: its work as an emulated device counts it, and its time where the GPU is real."""

import re
import time
from importlib import import_module
from itertools import product

import numpy as np
from reporting import EMULATED, table

import jsct_gpu as jsct
from jsct_gpu.devices.cuda import kernels
from jsct_gpu.engine.driver import Driver
from jsct_gpu.engine.job import plan_whole
from jsct_gpu.engine.reconstruction import plan_memory
from jsct_gpu.model.detector import slid
from jsct_gpu.simulate import preset_geometry, preset_grid, simulate_bag

COLUMNS = {
    "launches": "Launches",
    "waits": "Waits",
    "allocations": "Allocations",
    "to_host": "Bytes to the host",
    "megabytes": "MB read and written by kernels",
    "fetches": "Million texture fetches",
    "milliseconds": "Milliseconds",
}


class Meter:
    """Counts under emulation; on a real GPU, the time between two CUDA events."""

    def start(self):
        if EMULATED:
            import_module("softcuda").reset()
        self.began = import_module("cupy").cuda.get_current_stream().record()

    def read(self):
        counts = import_module("softcuda").stats() if EMULATED else None
        cuda = import_module("cupy").cuda
        ended = cuda.get_current_stream().record()
        ended.synchronize()
        milliseconds = cuda.get_elapsed_time(self.began, ended)
        if counts is None:
            return {"milliseconds": milliseconds}
        kernels = counts["kernels"].values()
        return {
            "launches": counts["launches"],
            "waits": counts["synchronizations"] + counts["implicit_synchronizations"],
            "allocations": sum(n for call, n in counts["calls"].items() if "Malloc" in call),
            "to_host": counts["device_to_host"],
            "megabytes": sum(kernel["loaded"] + kernel["stored"] for kernel in kernels) / 1e6,
            "fetches": sum(kernel["texture_fetches"] for kernel in kernels) / 1e6,
        }


def second_pass(scan, grid, **options):
    meter, found = Meter(), []

    def watch(progress):
        found.append(meter.start() if progress.record.passes == 1 else meter.read())

    jsct.reconstruct(scan, grid, passes=2, device="cuda", pad=False, callback=watch, **options)
    return found[-1]


def sirt_iteration(bag):
    """Less what a call costs besides its iterations."""
    astra = import_module("astra")
    geometry, (nz, ny, nx) = bag.scan.geometry, bag.grid.shape
    z, y, x = np.multiply(bag.grid.shape, bag.grid.voxel_size) / 2
    vectors = np.column_stack([geometry.vectors, np.full(geometry.views, geometry.detector_radius)])
    rays = np.log(bag.scan.blank / np.maximum(bag.scan.counts, 1)).transpose(1, 0, 2).copy()
    volume = np.zeros(bag.grid.shape, np.float32)
    data = {
        "ProjectionDataId": astra.data3d.link(
            "-sino", astra.create_proj_geom("cyl_cone_vec", *geometry.detector_shape, vectors), rays
        ),
        "ReconstructionDataId": astra.data3d.link(
            "-vol", astra.create_vol_geom(ny, nx, nz, -x, x, -y, y, -z, z), volume
        ),
    }
    meter, found = Meter(), []
    for iterations in (1, 1, 2):
        solver = astra.algorithm.create(astra.astra_dict("SIRT3D_CUDA") | data)
        meter.start()
        astra.algorithm.run(solver, iterations)
        found.append(meter.read())
        astra.algorithm.delete(solver)
    astra.data3d.delete(list(data.values()))
    return {name: found[2][name] - found[1][name] for name in found[2]}


def passes():
    preset = "tiny" if EMULATED else "paper"
    bag, numbers = simulate_bag(preset), {}
    for projector in ("native", "astra"):
        for subsets in (1, 64):
            name = f"{'Full-JS' if subsets == 1 else 'SA-JS, 64 subsets'}, `{projector}`"
            algorithm = "full-js" if subsets == 1 else "sa-js"
            numbers[name] = second_pass(bag.scan, bag.grid, algorithm=algorithm, subsets=subsets, projector=projector)
    numbers["ASTRA's SIRT3D_CUDA"] = sirt_iteration(bag)
    rows = [[name, *(f"{value:,.0f}" for value in found.values())] for name, found in numbers.items()]
    header = ["One pass", *(COLUMNS[name] for name in numbers["ASTRA's SIRT3D_CUDA"])]
    device = "an emulated GPU" if EMULATED else import_module("jsct_gpu.devices.discovery").cuda_devices()[0].name
    return numbers, f"The `{preset}` bag on {device}:\n\n{table(header, rows)}"


def registers():
    """For each kernel, the most over its variants."""
    nvrtc, numbers = import_module("cupy_backends.cuda.libs.nvrtc"), {}
    report = r"entry function '(\w+)'.*?(\d+) bytes spill stores, (\d+) bytes spill loads.*?Used (\d+) registers"
    targets = ("sm_80", "sm_89", "sm_90")
    for target, (file, constants) in product(targets, kernels.variants()):
        program = nvrtc.createProgram(kernels.source(file, **constants), f"{file}.cu", [], [])
        options = [f"--gpu-architecture={target}", "--ptxas-options=-v", "--no-cache"]
        nvrtc.compileProgram(program, [*kernels.OPTIONS, *options])
        for name, stores, loads, used in re.findall(report, nvrtc.getProgramLog(program), re.S):
            found = numbers.setdefault(name, dict.fromkeys([*targets, "spilled"], 0))
            found[target], found["spilled"] = max(found[target], int(used)), found["spilled"] + int(stores) + int(loads)
    shown = ["upright_forward", "upright_back", "upright_step", "forward", "back", "fixed_region_step", "momentum_step"]
    rows = [[f"`{name}`", *numbers[name].values()] for name in shown]
    others = np.max([list(found.values()) for name, found in numbers.items() if name not in shown], axis=0)
    return numbers, table(["Most registers", *targets, "Bytes spilled"], [*rows, ["The others", *others]])


def air_scan(geometry):
    return jsct.Scan(np.broadcast_to(np.float32(1e5), geometry.shape), 1e5, geometry)


def paper_plan():
    scan, grid, counts = air_scan(preset_geometry("paper")), preset_grid("paper"), (1, 8, 64, 1024)
    numbers = {
        f"`{algorithm}`, `{projector}`": [
            plan_memory(scan, grid, algorithm=algorithm, subsets=n, device="cuda", projector=projector).device_bytes
            for n in counts
        ]
        for algorithm in ("sa-js", "vr-js")
        for projector in ("native", "astra")
    }
    rows = [[name, *(f"{size / 1e9:.2f}" for size in sizes)] for name, sizes in numbers.items()]
    return numbers, table(["Planned GB, by subsets", *counts], rows)


def host_stages(bag, geometry=None):
    """The seconds of each stage that needs no kernel, in the order of a default run; and of a sweep."""
    if geometry is None:  # one that nothing is known of
        geometry = slid(bag.scan.geometry, 1e-6 * (1 + np.random.default_rng().random()))
    clock = [time.process_time()]
    scan = jsct.Scan(bag.scan.counts, bag.scan.blank, geometry)
    clock.append(time.process_time())
    plan, whole = plan_whole([scan], bag.grid, {"algorithm": "vr-js"})
    clock.append(time.process_time())
    driver = Driver(plan, whole, "cuda")
    (load,), (layout,) = driver.loads, driver.memory.layouts
    with driver.backend.active():
        load.system.projectors(layout.blocks)
    clock.append(time.process_time())
    whole.extent.warn_of_rims(whole.extent.on_wanted_grid(np.ones(whole.extent.grid.shape, np.float32)))
    clock.append(time.process_time())
    np.multiply(scan.counts, 2)
    return np.diff([*clock, time.process_time()])


def host():
    bag, stages = simulate_bag("paper"), ["Copying and checking the scan", "Choosing the defaults, padding and air"]
    stages += ["Planning, and the geometry's tables", "Before the first pass", "Returning the volume"]
    columns = []
    for geometry in (None, bag.scan.geometry):
        *before, after, sweep = np.min([host_stages(bag, geometry) for _ in range(4)], axis=0).tolist()
        columns.append(np.array([*before, sum(before), after]))
    rows = [
        [name, f"{new:.2f}", f"{new / sweep:.1f}", f"{known / sweep:.1f}"]
        for name, new, known in zip(stages, *columns, strict=True)
    ]
    numbers = dict(zip(stages, columns[0].tolist(), strict=True)) | {"A sweep": sweep}
    return numbers, table(["The host's work", "Processor seconds", "In sweeps", "With a known geometry"], rows)
