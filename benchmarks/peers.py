"""RTK, mbirjax and mbirtorch on the same scans as ours, on the CPU. All take (z, y, x) volumes here."""

import time
from functools import partial
from importlib import import_module
from importlib.metadata import version

import numpy as np
from cpu_costs import SCANNER, one_turn
from large_scans import beads
from measured import measured
from reporting import best_seconds, command_line, machine, rms_hu, run_parts, table
from scipy.ndimage import maximum_filter, minimum_filter

import jsct_gpu as jsct
from jsct_gpu.coverage import view_angles
from jsct_gpu.simulate import line_integrals, pack_bag, preset_grid, rasterize


def pixel_size(geometry):
    return [float(np.linalg.norm(geometry.vectors[0, start : start + 3])) for start in (9, 6)]


class Rtk:
    """Its axis is its y, and its z is our -y."""

    def __init__(self, geometry, grid, scanner=SCANNER):
        import itk
        from itk import RTK

        self.itk, self.rtk, self.grid, self.image_type = itk, RTK, grid, itk.Image[itk.F, 3]
        self.shape, self.spacing = geometry.shape, [*pixel_size(geometry)[::-1], 1.0]
        self.orbit = RTK.ThreeDCircularProjectionGeometry.New()
        for angle, z in zip(np.degrees(view_angles(geometry)), geometry.vectors[:, 2], strict=True):
            self.orbit.AddProjection(*scanner.values(), angle, 0, z, 0, 0, 0, z)

    def _image(self, values, spacing):
        image = self.itk.image_from_array(np.ascontiguousarray(values, np.float32))
        image.SetSpacing(spacing)
        image.SetOrigin([-(n - 1) / 2 * step for n, step in zip(values.shape[::-1], spacing, strict=True)])
        return image

    def _volume(self, values):
        return self._image(values.transpose(1, 0, 2)[::-1], list(self.grid.voxel_size))

    def _run(self, stage, *inputs):
        for index, image in enumerate(inputs):
            stage.SetInput(index, image)
        stage.SetGeometry(self.orbit)
        stage.Update()
        return self.itk.array_from_image(stage.GetOutput())

    def forward(self, volume):
        stage = self.rtk.JosephForwardProjectionImageFilter[self.image_type, self.image_type].New()
        return self._run(stage, self._image(np.zeros(self.shape), self.spacing), self._volume(volume))

    def back(self, rays):
        stage = self.rtk.JosephBackProjectionImageFilter[self.image_type, self.image_type].New()
        return self._run(stage, self._volume(np.zeros(self.grid.shape)), self._image(rays, self.spacing))

    def fdk(self, integrals):
        rays = self._run(
            self.rtk.ParkerShortScanImageFilter[self.image_type].New(), self._image(integrals, self.spacing)
        )
        stage, volume = (
            self.rtk.FDKConeBeamReconstructionFilter[self.image_type].New(),
            self._volume(np.zeros(self.grid.shape)),
        )
        return self._run(stage, volume, self._image(rays, self.spacing))[::-1].transpose(1, 0, 2)

    def reconstruct(self, integrals, iterations, gamma):
        stage = self.rtk.ConjugateGradientConeBeamReconstructionFilter[self.image_type].New()
        stage.SetForwardProjectionFilter(stage.ForwardProjectionType_FP_JOSEPH)
        stage.SetBackProjectionFilter(stage.BackProjectionType_BP_JOSEPH)
        stage.SetNumberOfIterations(iterations)
        stage.SetGamma(gamma)
        stage.SetDisableDisplacedDetectorFilter(True)
        rays, weights = (self._image(values, self.spacing) for values in (integrals, np.ones(self.shape)))
        return self._run(stage, self._volume(np.zeros(self.grid.shape)), rays, weights)[::-1].transpose(1, 0, 2)


class Mbir:
    """mbirjax, or its successor mbirtorch. Their volumes are (-y, x, z)."""

    def __init__(self, package, geometry, grid, scanner=SCANNER):
        (nz, ny, nx), (row, column), shifts = grid.shape, pixel_size(geometry), geometry.vectors[:, 2]
        place = geometry.shape, view_angles(geometry), *reversed(scanner.values())
        self.model = import_module(package).ConeBeamModel(*place, helical_z_shifts=shifts if shifts.any() else None)
        self.model.set_params(delta_det_row=row, delta_det_channel=column, verbose=0, use_ror_mask=False)
        self.model.set_params(recon_shape=(ny, nx, nz), delta_voxel=grid.voxel_size[0], recon_slice_offset=0.0)

    def forward(self, volume):
        return np.asarray(self.model.forward_project(np.ascontiguousarray(volume.transpose(1, 2, 0)[::-1])))

    def back(self, rays):
        return np.asarray(self.model.back_project(rays))

    def reconstruct(self, integrals, iterations, sharpness):
        self.model.set_params(sharpness=sharpness, positivity_flag=True)
        limits = {"max_iterations": iterations, "stop_threshold_change_pct": 0.0, "print_logs": False}
        volume = self.model.recon(integrals, logfile_path=None, **limits)[0]
        return np.asarray(volume)[::-1].transpose(2, 0, 1)


def pairs():
    geometry, grid = one_turn(), preset_grid("medium")
    truth = rasterize(shapes := pack_bag(grid, seed=0), grid)
    exact = line_integrals(shapes, geometry)
    engines = {
        "jsct-gpu": jsct.projector(geometry, grid),
        f"itk-rtk {version('itk-rtk')}, Joseph": Rtk(geometry, grid),
        f"mbirjax {version('mbirjax')}": Mbir("mbirjax", geometry, grid),
    }
    tasks = {(name, "forward"): partial(engine.forward, truth) for name, engine in engines.items()}
    seconds = best_seconds(tasks | {(name, "back"): partial(engine.back, exact) for name, engine in engines.items()}, 3)
    numbers = {
        name: {way: seconds[name, way] for way in ("forward", "back")}
        | {"error": float(np.linalg.norm(engine.forward(truth) - exact) / np.linalg.norm(exact))}
        for name, engine in engines.items()
    }
    ours, rows = numbers["jsct-gpu"]["forward"] + numbers["jsct-gpu"]["back"], []
    for name, found in numbers.items():
        rates = (f"{exact.size / 1e6 / found[way]:.2f}" for way in ("forward", "back"))
        rows.append([name, *rates, f"{(found['forward'] + found['back']) / ours:.1f}", f"{found['error']:.1%}"])
    header = ["Pair", "Forward (million rays/s)", "Back", "Time for both, over ours", "Error to exact line integrals"]
    return numbers, f"On {machine()}:\n\n{table(header, rows)}"


def race():
    """On the walnut. Each is judged on the views that were left out, as its own projector predicts them."""
    (scan, grid, unseen, expected), scanner = measured("walnut"), {"to axis": 210.66, "to detector": 553.74}
    integrals = np.log(scan.blank / scan.counts)

    class Ours:
        def __init__(self, geometry, grid, _):
            self.forward = jsct.projector(geometry, grid).forward

        def reconstruct(self, integrals, passes, smoothing):
            given = jsct.Scan.from_line_integrals(integrals, scan.geometry, find_bad_rays=False)
            return jsct.reconstruct(
                given, grid, algorithm="vr-js", passes=passes, smoothing=smoothing, device="cpu"
            ).volume

    entrants = [
        ("jsct-gpu `vr-js`", Ours, "smoothing", (1, 0.3), (3, 7, 15)),
        (f"mbirtorch {version('mbirtorch')}", partial(Mbir, "mbirtorch"), "sharpness", (1.0,), (1, 2, 5)),
        (f"RTK {version('itk-rtk')}, conjugate gradient", Rtk, "gamma", (0.0, 2.0), (5, 10, 20)),
    ]
    numbers = []
    for name, kind, knob, values, iteration_counts in entrants:
        engine, judge = kind(scan.geometry, grid, scanner), kind(unseen, grid, scanner)
        engine.reconstruct(integrals, iteration_counts[1], values[0])  # compiles
        for value in values:
            stages = []
            for iterations in iteration_counts:
                began = time.perf_counter()
                volume = engine.reconstruct(integrals, iterations, value)
                seconds, error = time.perf_counter() - began, np.sqrt(np.mean((judge.forward(volume) - expected) ** 2))
                stages.append({"iterations": iterations, "seconds": seconds, "error": float(error)})
                print(name, value, stages[-1], flush=True)
            numbers.append({"method": f"{name}, {knob} {value:g}", "stages": stages})
    cell = "{error:.4f} in {seconds:.1f} s ({iterations})"
    rows = [[entry["method"], *(cell.format(**stage) for stage in entry["stages"])] for entry in numbers]
    text = table(["Method", "Short run (iterations)", "Longer", "Longest"], rows)
    return numbers, f"On {machine()}:\n\n{text}"


def fdk(args):
    """Ours and RTK's, with the plain ramp, on a ball of beads: over a whole turn, and in a short scan."""
    (scan, grid, truth), rows, far = beads(96, 8), [], 50 / np.tan(np.radians(8))
    inside = minimum_filter(truth, 5) == maximum_filter(truth, 5)
    inside &= truth > 0
    for name, views in (("A whole turn", 144), ("A short scan", 88)):
        geometry = jsct.Geometry.from_vectors(scan.geometry.vectors[:views], scan.geometry.detector_shape)
        some, theirs = jsct.Scan(scan.counts[:views], 1e5, geometry), Rtk(geometry, grid, {"near": far, "far": 2 * far})
        tasks = {
            "ours": partial(jsct.reconstruct, some, grid, algorithm="fbp", device="cpu"),
            "theirs": partial(theirs.fdk, np.log(1e5 / some.counts)),
        }
        seconds, volumes = best_seconds(tasks, 2), (tasks["ours"]().volume, tasks["theirs"]())
        errors = (f"{rms_hu(own, truth, inside):.1f}" for own in volumes)
        rows.append([name, f"{rms_hu(*volumes, inside):.1f}", *errors, f"{seconds['ours'] / seconds['theirs']:.1f}"])
    header = ["Scan", "RMS difference", "Our error", f"RTK {version('itk-rtk')}'s", "Our time over RTK's"]
    return table(header, rows)


if __name__ == "__main__":
    run_parts("image-quality.md", {"fdk": fdk}, command_line(__doc__, ["fdk"]).parse_args())
