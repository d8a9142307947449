"""RTK and mbirjax on the same helical scans as ours, on the CPU. Both take (z, y, x) volumes here."""

import time
from functools import partial
from importlib.metadata import version

import numpy as np
from cpu_costs import SCANNER, one_turn
from judging import REALISTIC
from reporting import best_seconds, machine, rms_hu, table

import jsct_gpu as jsct
from jsct_gpu.coverage import view_angles
from jsct_gpu.simulate import line_integrals, pack_bag, preset_grid, rasterize
from jsct_gpu.simulate.aperture import averaged


def pixel_size(geometry):
    return [float(np.linalg.norm(geometry.vectors[0, start : start + 3])) for start in (9, 6)]


class Rtk:
    """Its axis is its y, and its z is our -y."""

    def __init__(self, geometry, grid):
        import itk
        from itk import RTK

        self.itk, self.rtk, self.grid, self.image_type = itk, RTK, grid, itk.Image[itk.F, 3]
        self.shape, self.spacing = geometry.shape, [*pixel_size(geometry)[::-1], 1.0]
        self.orbit = RTK.ThreeDCircularProjectionGeometry.New()
        for angle, z in zip(np.degrees(view_angles(geometry)), geometry.vectors[:, 2], strict=True):
            self.orbit.AddProjection(*SCANNER.values(), angle, 0, z, 0, 0, 0, z)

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

    def reconstruct(self, integrals, iterations, gamma):
        stage = self.rtk.ConjugateGradientConeBeamReconstructionFilter[self.image_type].New()
        stage.SetForwardProjectionFilter(stage.ForwardProjectionType_FP_JOSEPH)
        stage.SetBackProjectionFilter(stage.BackProjectionType_BP_JOSEPH)
        stage.SetNumberOfIterations(iterations)
        stage.SetGamma(gamma)
        stage.SetDisableDisplacedDetectorFilter(True)
        rays, weights = (self._image(values, self.spacing) for values in (integrals, np.ones(self.shape)))
        return self._run(stage, self._volume(np.zeros(self.grid.shape)), rays, weights)[::-1].transpose(1, 0, 2)


class Mbirjax:
    """Its volumes are (-y, x, z)."""

    def __init__(self, geometry, grid):
        import mbirjax

        (nz, ny, nx), (row, column) = grid.shape, pixel_size(geometry)
        distances, shifts = reversed(SCANNER.values()), geometry.vectors[:, 2]
        self.model = mbirjax.ConeBeamModel(geometry.shape, view_angles(geometry), *distances, helical_z_shifts=shifts)
        self.model.set_params(delta_det_row=row, delta_det_channel=column, verbose=0, use_ror_mask=False)
        self.model.set_params(recon_shape=(ny, nx, nz), delta_voxel=grid.voxel_size[0], recon_slice_offset=0.0)

    def forward(self, volume):
        return np.asarray(self.model.forward_project(np.ascontiguousarray(volume.transpose(1, 2, 0)[::-1])))

    def back(self, rays):
        return np.asarray(self.model.back_project(rays))

    def reconstruct(self, integrals, iterations, sharpness):
        self.model.set_params(sharpness=sharpness, positivity_flag=True)
        limits = {"max_iterations": iterations, "stop_threshold_change_pct": 0.0, "print_logs": False}
        volume = self.model.recon(integrals, weights=np.exp(-integrals / 2), logfile_path=None, **limits)[0]
        return np.asarray(volume)[::-1].transpose(2, 0, 1)


def pairs():
    geometry, grid = one_turn(), preset_grid("medium")
    truth = rasterize(shapes := pack_bag(grid, seed=0), grid)
    exact = line_integrals(shapes, geometry)
    engines = {
        "jsct-gpu": jsct.projector(geometry, grid),
        f"itk-rtk {version('itk-rtk')}, Joseph": Rtk(geometry, grid),
        f"mbirjax {version('mbirjax')}": Mbirjax(geometry, grid),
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
    """Each peer's stages, and the first pass of ours that is as true as the best of those."""
    grid = jsct.Grid((32, 60, 100), 10.0)
    sizes = {"views": 1024, "views_per_turn": 256, "feed_per_turn": 80.0, "detector_shape": (8, 150)}
    geometry, shapes = one_turn(**sizes, pixel_size=(16.4, 15.2)), pack_bag(grid, seed=101)
    exact = averaged(partial(line_integrals, shapes), geometry, *REALISTIC.values())
    counts, truth = np.random.default_rng(0).poisson(1e5 * np.exp(-exact.astype(np.float64))), rasterize(shapes, grid)
    integrals = np.log(1e5 / np.maximum(counts, 0.5)).astype(np.float32)

    def ours(_, passes, smoothing):
        options = {"algorithm": "vr-js", "passes": passes, "smoothing": smoothing, "device": "cpu"}
        return jsct.reconstruct(jsct.Scan(counts, 1e5, geometry), grid, **options).volume

    entrants = [
        ("jsct-gpu `vr-js`", ours, "smoothing", (1,), (2, 3, 10)),
        ("mbirjax", Mbirjax(geometry, grid).reconstruct, "sharpness", (1.0, 2.0), (1, 3, 6)),
        ("RTK conjugate gradient", Rtk(geometry, grid).reconstruct, "gamma", (0.0, 1e5), (5, 10, 20)),
    ]
    numbers = []
    for name, reconstruct, knob, values, iteration_counts in entrants:
        reconstruct(integrals, iteration_counts[-1 if reconstruct is ours else 1], values[0])  # compiles
        for value in values:
            stages = []
            for iterations in iteration_counts:
                began = time.perf_counter()
                volume = reconstruct(integrals, iterations, value)
                stages.append(
                    {"iterations": iterations, "seconds": time.perf_counter() - began, "hu": rms_hu(volume, truth)}
                )
                print(name, value, stages[-1], flush=True)
            numbers.append({"method": f"{name}, {knob} {value:g}", "stages": stages})
    cell = "{hu:.0f} HU in {seconds:.1f} s ({iterations})"
    rows = [[entry["method"], *(cell.format(**stage) for stage in entry["stages"])] for entry in numbers]
    best = min((stage for entry in numbers[1:] for stage in entry["stages"]), key=lambda stage: stage["hu"])
    first = next((stage for stage in numbers[0]["stages"] if stage["hu"] <= best["hu"]), None)
    verdict = f"passes it in {first['seconds']:.1f} s" if first else "does not reach it"
    text = table(["Method", "Short run (iterations)", "Longer", "Longest"], rows)
    return numbers, f"{text}\n\nThe peers' best is {cell.format(**best)}. `vr-js` {verdict}."
