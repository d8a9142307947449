"""What a spectrum and a second energy give, and what they cost.

    python benchmarks/beams.py

rewrites those tables in docs/benchmarks/beams.md. With -o DIR, they go there instead. The part `gpu_cost` needs the
emulated device's profile, and most others the public scans beside the checkout.
"""

import time
from functools import partial

import gpu_estimates
import h5py
import numpy as np
import scipy.io
from judging import REALISTIC, Judge, xcist_scan, xcist_truth
from reporting import Skipped, command_line, joined, machine, public_data, run_parts, table
from scipy.ndimage import binary_dilation, binary_erosion, binary_fill_holes, distance_transform_edt

import jsct_gpu as jsct
from jsct_gpu.simulate import WATER, simulate_bag

ALGORITHMS = ("vr-js", "sa-js")
SOLIDS = {"Water": "water", "Polyethylene": "polyethylene", "PMMA": "pmma", "PVC": "pvc", "Teflon": "teflon"}
OWN_BAGS = {"A bowtie": {"bowtie": 20.0}, "A bowtie and a metal case": {"bowtie": 20.0, "metal_case": True}}


def one_energy(args):
    def tube(kvp):
        return {"kvp": kvp, "filters": {"Al": 3.0}}

    truth, rows = xcist_truth(), []
    runs = [(kvp, "None", {"spectrum": "none"}, "vr-js") for kvp in (140, 80)]
    runs += [(kvp, "The true one", {}, algorithm) for kvp in (140, 80) for algorithm in ALGORITHMS]
    runs += [(kvp, f"A tube at {kvp + off} kV", tube(kvp + off), "vr-js") for kvp in (140, 80) for off in (0, -5, 5)]
    for kvp, words, stated, algorithm in sorted(runs, key=lambda run: -run[0]):
        result = jsct.reconstruct(
            xcist_scan(f"{kvp}kVp", **stated), truth.grid, algorithm=algorithm, device=args.device
        )
        found = truth.score(result.volume)
        biases = [[bias for name, bias in found["bias"].items() if key in name.lower()] for key in SOLIDS.values()]
        rows.append([kvp, words, f"`{algorithm}`", *(f"{max(each, key=abs):+.0f}" for each in biases)])
        rows[-1] += [f"{found['spread']:.0f}", f"{found['non_metal']:.0f}"]
    return table(["kV", "Spectrum", "Algorithm", *SOLIDS, "Spread", "Error, all but metal"], rows)


def material_errors(maps, solids):
    """The median and the worst over `solids`, each of which is its voxels, its electron density and its Z."""
    density = [abs(maps.electron_density[inside].mean() / value - 1) for inside, value, _ in solids]
    z = [abs(np.nanmean(maps.z_effective[inside]) - value) for inside, _, value in solids]
    return [joined([np.median(density), max(density)], ".2%"), joined([np.median(z), max(z)]), len(maps.history)]


def own_bag(seed, **options):
    return simulate_bag("demo", seed=seed, spectrum=140, photons=2e5, **REALISTIC, **options)


def solids_of(bag):
    """Their interiors, clear of metal."""
    clear = ~binary_dilation(bag.truth > 4 * WATER, np.ones((3, 3, 3)))
    solids = [
        (binary_erosion(item.mask(), np.ones((3, 3, 3))) & clear, item.electron_density, item.z_effective)
        for item in bag.objects
        if 0.5 * WATER < item.attenuation < 3 * WATER
    ]
    return [solid for solid in solids if solid[0].sum() >= 50]


def two_energies(args):
    truth, scans = xcist_truth(), [xcist_scan("140kVp"), xcist_scan("80kVp")]
    solids = [(inside, truth.electron_density[name], truth.z_effective[name]) for name, inside in truth.solids.items()]
    runs = [("XCIST's", scans, truth.grid, solids, algorithm) for algorithm in ALGORITHMS]
    for seed, (name, options) in enumerate(OWN_BAGS.items(), 101):
        bag = own_bag(seed, second_spectrum=80, **options)
        runs.append((name, [bag.scan, bag.second_scan], bag.grid, solids_of(bag), "vr-js"))
    rows = []
    for name, pair, grid, solids, algorithm in runs:
        maps = jsct.decompose(pair, grid, algorithm=algorithm, device=args.device)
        rows.append([name, f"`{algorithm}`", len(solids), *material_errors(maps, solids)])
    return table(["Bag", "Algorithm", "Solids", "Electron density", "Z", "Passes"], rows)


def metal_and_sheets(args):
    with h5py.File(public_data("bags") / "A_truth.h5") as file:
        labels, shares, names = file["labels"][:], file["label_fraction"][:], list(file["objects/name"].asstr()[:])
    truth, scans, rows = xcist_truth(), [xcist_scan("140kVp"), xcist_scan("80kVp")], []
    found = [jsct.decompose(scans, truth.grid, algorithm=name, device=args.device) for name in ALGORITHMS]
    for name in (name for name in names if name.startswith(("steel", "copper", "case")) or "sheet" in name):
        metal = truth.z_effective[name] > 20
        inside = (labels == names.index(name)) & (shares > (0.9 if metal else 0.5))
        mean, least = ([take(maps.electron_density[inside]) for maps in found] for take in (np.mean, np.min))
        z = joined((np.nanmedian(maps.z_effective[inside]) for maps in found), ".1f")
        densities = [f"{truth.electron_density[name]:.1f}", joined(mean, ".1f"), joined(least, ".1f")]
        reliable = joined((maps.reliable[inside].mean() for maps in found), ".0%")
        rows.append([name, *(densities if metal else [""] * 3), f"{truth.z_effective[name]:.1f}", z, reliable])
    return table(["Object", "True density", "Mean", "Least", "True Z", "Median", "Reliable"], rows)


def own_bags(args):
    rows = []
    for seed, (name, options) in enumerate(OWN_BAGS.items(), 101):
        judge = Judge.of_bag(bag := own_bag(seed, **options))
        scans = jsct.Scan(bag.scan.counts, bag.scan.blank, bag.scan.geometry), bag.scan
        found = [
            judge(jsct.reconstruct(scan, bag.grid, algorithm="vr-js", device=args.device).volume) for scan in scans
        ]
        rows.append([name, *(joined((scores[n] for scores in found), ".0f") for n in (2, 3, 4))])
    return table(["Without / with the spectrum", "Error inside objects", "Median bias", "90th percentile"], rows)


def cupping(args):
    path, grid = public_data("discs") / "htc2022_ta_full.mat", jsct.Grid((1, 512, 512), 0.148322)
    integrals = scipy.io.loadmat(path, simplify_cells=True)["CtDataFull"]["sinogram"][:, None] - 0.013
    fan = {"source_to_axis": 410.66, "source_to_detector": 553.74, "detector_shape": (1, 560), "pixel_size": 0.2}
    geometry, rows = jsct.Geometry.circular(angles_deg=np.linspace(0, 360, 721), **fan), []
    for kvp in (None, 45, 40, 50):
        spectrum = kvp and jsct.Spectrum.tube(kvp, filters={"Al": 0.5}, inherent_mm=0)
        scan = jsct.Scan.from_line_integrals(integrals, geometry, spectrum=spectrum)
        matter = {"energy_kev": 25.0, "materials": ["pmma"]} if kvp else {}
        image = jsct.reconstruct(scan, grid, algorithm="vr-js", device=args.device, **matter).volume[0]
        acrylic = image > np.quantile(image, 0.9) / 2
        depth, solid = distance_transform_edt(binary_fill_holes(acrylic)), binary_erosion(acrylic, iterations=6)
        rim, middle = (image[solid & within].mean() for within in (depth < 20, depth > 0.6 * depth.max()))
        rows.append([f"A tube at {kvp} kV" if kvp else "None", f"{rim / middle - 1:+.1%}"])
    return table(["Spectrum", "The rim over the middle"], rows)


def default_runs(algorithm):
    grid, high, low = xcist_truth().grid, xcist_scan("140kVp"), xcist_scan("80kVp")
    options = {"grid": grid, "algorithm": algorithm, "device": "cpu"}
    plain = partial(jsct.reconstruct, xcist_scan("140kVp", spectrum="none"), **options)
    return plain, partial(jsct.reconstruct, high, **options), partial(jsct.decompose, [high, low], **options)


def cost_rows(name, costs, passes):
    return [name, *(f"{cost / costs[0]:.2f} ({count})" for cost, count in zip(costs, passes, strict=True))]


COST_HEADER = ["Relative time (passes)", "No spectrum", "A spectrum", "Two energies"]


def cpu_cost(args):
    rows = []
    for algorithm in ALGORITHMS:
        default_runs(algorithm)[2](passes=4)  # compiles
        seconds, passes = [], []
        for run in default_runs(algorithm):
            began = time.perf_counter()
            passes.append(len(run().history))
            seconds.append(time.perf_counter() - began)
        rows.append(cost_rows(f"`{algorithm}`", seconds, passes))
    return f"On {machine()}:\n\n{table(COST_HEADER, rows)}"


def gpu_cost(args):
    if reason := gpu_estimates.without_profile():
        raise Skipped(reason)
    rows = []
    for algorithm, pair in zip(ALGORITHMS, ("native", "ASTRA"), strict=True):
        passes = [len(run().history) for run in default_runs(algorithm)]
        beams = zip(passes, [(), (140,), (140, 80)], strict=True)
        costs = [sum(gpu_estimates.parts_of_a_run(*beam, algorithm).values())[0] for beam in beams]
        rows.append(cost_rows(f"`{algorithm}`, {pair}, estimated for an A100", costs, passes))
    return table(COST_HEADER, rows)


if __name__ == "__main__":
    PARTS = {
        part.__name__: part
        for part in (one_energy, own_bags, cupping, two_energies, metal_and_sheets, cpu_cost, gpu_cost)
    }
    run_parts("beams.md", PARTS, command_line(__doc__, PARTS).parse_args())
