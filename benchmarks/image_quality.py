"""The error to the true bag, and the bias of each object's mean, beside FBP and ASTRA's SIRT.

    python benchmarks/image_quality.py

rewrites those tables in docs/algorithms.md. With -o DIR, they go there instead. It needs the cuda extra for ASTRA,
but no GPU: ASTRA's two-dimensional algorithms run on the CPU.
"""

import argparse
from pathlib import Path

import numpy as np
from reporting import HU, publish, rms_hu, soft_voxels, table
from scipy.ndimage import binary_erosion

import jsct_gpu as jsct
from jsct_gpu.simulate import WATER, line_integrals, pack_bag, preset_grid, rasterize, simulate_bag
from jsct_gpu.simulate.shapes import interior_mask

CASES = {
    "Full dose": {},
    "A hundredth of the dose": {"photons": 1e3},
    "An eighth of the views": {"view_fraction": 1 / 8},
    "Four times the metal": {"metal": 4.0},
}
SIRT_ITERATIONS = (25, 50, 100, 200)
HEADER = ["Scan", "Method", "Error, all voxels", "Error, inside objects", "Median bias", "Worst bias"]


class Judge:
    def __init__(self, truth, objects):
        """`objects` has each one's attenuation and the voxels wholly inside it."""
        self.truth = truth
        self.objects = [(mu, mask) for mu, mask in objects if 0.05 * WATER < mu < 3 * WATER and mask.sum() >= 20]
        in_plane = np.ones((1, 3, 3), bool)
        self.inside = soft_voxels(truth) & np.any([binary_erosion(mask, in_plane) for _, mask in self.objects], axis=0)

    def __call__(self, volume):
        biases = [abs(volume[mask].mean() - mu) / HU for mu, mask in self.objects]
        return [rms_hu(volume, self.truth), rms_hu(volume, self.truth, self.inside), np.median(biases), max(biases)]

    def best(self, volumes):
        """Knowing the truth, which favours the method that is given the choice."""
        return min(map(self, volumes))


def astra_slices(integrals, angles_deg, grid, algorithm, iterations=(1,), **options):
    """The slice after each number of iterations. ASTRA's rows run toward -y, and its lengths are in voxels."""
    import astra

    geometries = (
        astra.create_proj_geom("parallel", 1.0, integrals.shape[-1], np.radians(angles_deg)),
        astra.create_vol_geom(*grid.shape[1:]),
    )
    projector = astra.create_projector("linear", *geometries)
    rays = astra.data2d.create("-sino", geometries[0], integrals[:, 0] / grid.voxel_size[2])
    volume = astra.data2d.create("-vol", geometries[1], 0)
    links = {"ProjectorId": projector, "ProjectionDataId": rays, "ReconstructionDataId": volume, "option": options}
    solver, slices = astra.algorithm.create(astra.astra_dict(algorithm) | links), []
    for more in np.diff([0, *iterations]):
        astra.algorithm.run(solver, int(more))
        slices.append(np.maximum(astra.data2d.get(volume)[None, ::-1], 0))
    astra.clear()
    return slices


def ours(scan, grid, judge, device):
    return {"`vr-js`": judge(jsct.reconstruct(scan, grid, algorithm="vr-js", passes=20, device=device).volume)}


def one_slice(seed, device, photons=1e5, view_fraction=1.0, metal=1.0):
    shapes = pack_bag(preset_grid("medium"), seed=seed, metal=metal)
    grid, angles = jsct.Grid((1, 120, 200), (0.1, 5.0, 5.0)), np.arange(0, 180, 180 / 256 / view_fraction)
    geometry = jsct.Geometry.parallel(angles_deg=angles, detector_shape=(1, 234), pixel_size=5.0)
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-line_integrals(shapes, geometry).astype(float)))
    judge = Judge(
        rasterize(shapes, grid), [(s.attenuation, interior_mask(shapes, i, grid)) for i, s in enumerate(shapes)]
    )
    scan = np.log(photons / np.maximum(counts, 0.5)), angles, grid
    filters = ("ram-lak", "shepp-logan", "cosine", "hann")
    return ours(jsct.Scan(counts, photons, geometry), jsct.Grid(grid.shape, 5.0), judge, device) | {
        "ASTRA's FBP": judge.best(astra_slices(*scan, "FBP", FilterType=name)[0] for name in filters),
        "ASTRA's SIRT": judge.best(astra_slices(*scan, "SIRT", SIRT_ITERATIONS, MinConstraint=0.0)),
    }


def whole_bag(seed, device, **case):
    bag = simulate_bag("demo", seed=seed, **case)
    judge = Judge(bag.truth, [(item.attenuation, item.mask()) for item in bag.objects])
    start = jsct.reconstruct(bag.scan, bag.grid, passes=1, initial="auto", device=device).volume
    return ours(bag.scan, bag.grid, judge, device) | {"Our FBP start": judge(start)}


def scores(measure, seeds, device):
    rows = []
    for case, settings in CASES.items():
        found = [measure(seed, device, **settings) for seed in seeds]
        for method in found[0]:
            means = np.mean([each[method] for each in found], axis=0)
            rows.append([case if method == "`vr-js`" else "", method, *(f"{value:.0f}" for value in means)])
    return table(HEADER, rows)


def main():
    parts = {"slices": (one_slice, (101, 102)), "bags": (whole_bag, (101,))}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    publish("algorithms.md", {name: scores(*parts[name], args.device) for name in args.only}, args.output)


if __name__ == "__main__":
    main()
