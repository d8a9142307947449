"""How true the default image is, beside FBP with its best filter and ASTRA's SIRT.

    python benchmarks/image_quality.py

rewrites the tables and the figure of docs/benchmarks/image-quality.md. With -o DIR, they go there instead. The part
`slices` needs the cuda extra for ASTRA, but no GPU, and `xcist` needs the bags of XCIST beside the checkout. The part
`bags` takes 15 minutes of one core, and an hour with --all-kinds.
"""

import itertools
from functools import partial

import numpy as np
from details import contrast, noise, pores
from judging import REALISTIC, Judge, filtered_backprojections, xcist_scan, xcist_truth
from reporting import DOCS, command_line, joined, run_parts, table

import jsct_gpu as jsct
from jsct_gpu.simulate import (
    WATER,
    Box,
    line_integrals,
    pack_bag,
    preset_geometry,
    preset_grid,
    rasterize,
    simulate_bag,
)
from jsct_gpu.simulate.aperture import averaged
from jsct_gpu.simulate.shapes import interior_mask

CASES = {
    "Full dose": {},
    "A hundredth of the dose": {"photons": 1e3},
    "An eighth of the views": {"view_fraction": 1 / 8},
    "Four times the metal": {"metal": 4.0},
}
KINDS = list(itertools.product(("demo", "medium"), ("helical", "stationary"), CASES))
USUAL_KINDS = [*KINDS[:5], KINDS[8]]
ALGORITHMS = ("vr-js", "sa-js")
SEEDS = (101, 102)  # the defaults were chosen on seeds 0 to 4
LONGER = 3  # a long run has this many times the passes of the quickest default run
SIRT_ITERATIONS = (25, 50, 100, 200)


def defaults_and_fbp(scan, grid, best, args, algorithms=ALGORITHMS):
    """The volumes by method, and the passes that each of ours took."""
    results = {name: jsct.reconstruct(scan, grid, algorithm=name, device=args.device) for name in algorithms}
    volumes = {"FBP": best(filtered_backprojections(scan, grid, args.device))}
    passes = {name: len(found.history) for name, found in results.items()}  # 100 if it did not converge
    return volumes | {name: result.volume for name, result in results.items()}, passes


def one_bag(preset, scanner, case, seed, args):
    """FBP's scores, and for each algorithm its scores, its error over a long run's, and its passes."""
    bag = simulate_bag(preset, seed=seed, scanner=scanner, **CASES[case], **({} if args.one_ray else REALISTIC))
    judge = Judge.of_bag(bag)
    volumes, passes = defaults_and_fbp(bag.scan, bag.grid, judge.best, args, args.algorithms)
    if (preset, scanner, case, seed) == (*KINDS[0], args.seeds[0]):
        plot_objects(judge, volumes, (args.output or DOCS / "figures") / "objects.png")
    long_run = {"algorithm": "vr-js", "device": args.device, "passes": LONGER * min(passes.values())}
    final = judge(jsct.reconstruct(bag.scan, bag.grid, **long_run).volume).error
    fbp, *ours = map(judge, volumes.values())
    rows = [[*found, found.error / final, count] for found, count in zip(ours, passes.values(), strict=True)]
    print(preset, scanner, case, seed, np.round(fbp, 2).tolist(), np.round(rows, 3).tolist(), flush=True)
    return fbp, rows


def bags(args):
    errors, biases = [], []
    for preset, scanner, case in KINDS if args.all_kinds else USUAL_KINDS:
        found = [one_bag(preset, scanner, case, seed, args) for seed in args.seeds[: 1 if preset == "medium" else None]]
        fbp, ours = (np.array(each) for each in zip(*found, strict=True))  # (seed, score), (seed, algorithm, score)
        ratios, means = ours[..., :5] / fbp[:, None], np.vstack([fbp.mean(axis=0), ours[..., :5].mean(axis=0)])
        kind, worst = [f"`{preset}`, {scanner}", case], ratios.max(axis=0)
        errors.append([*kind, f"{means[0, 0]:.0f}", *map(joined, (ratios[..., 0].mean(axis=0), *worst.T[:2]))])
        errors[-1] += [joined(ours[..., 5].max(axis=0)), joined(ours[..., 6].max(axis=0), ".0f")]
        biases.append([*kind, joined(means[:, 2], ".0f")])
        biases[-1] += [text for n in (3, 4) for text in (joined(means[:, n], ".0f"), joined(worst[:, n]))]
    first = ["FBP's error", "Error over FBP's", "Worst", "Worst at the end walls", "Worst over a long run's"]
    second = ["Error inside objects", "Median bias", "Worst over FBP's", "90th percentile", "Worst over FBP's"]
    return f"{table(['Bag', 'Scan', *first, 'Most passes'], errors)}\n\n{table(['Bag', 'Scan', *second], biases)}"


def plot_objects(judge, volumes, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.6 * len(volumes), 3.6), layout="constrained")
    panels = figure.subplots(1, len(volumes), sharex=True, sharey=True)
    truths = np.array([mu for mu, _ in judge.objects]) * 1000 / WATER
    for panel, (name, volume) in zip(panels, volumes.items(), strict=True):
        biases, spreads = judge.means_and_spreads(volume)
        panel.hlines(spreads, truths, truths + biases, color="0.6", linewidth=1)
        panel.scatter(truths + biases, spreads, s=12, zorder=2)
        panel.set(title=name, xlabel="mean (air 0, water 1000)", yscale="log")
    panels[0].set_ylabel("standard deviation (HU)")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def xcist(args):
    truth, scan = xcist_truth(), xcist_scan("70keV", spectrum="none")

    def best(volumes):
        return min(volumes, key=lambda volume: truth.score(volume)["non_metal"])

    (volumes, passes), rows = defaults_and_fbp(scan, truth.grid, best, args), []
    for name, volume in volumes.items():
        found = truth.score(volume)
        numbers = found["non_metal"], found["interiors"], max(map(abs, found["bias"].values()))
        rows.append([name, *(f"{number:.0f}" for number in numbers), passes.get(name, "")])
    return table(["Method", "Error, all but metal", "Inside solids", "Worst bias", "Passes"], rows)


def sheets(args):
    """Plastic sheets in clothing, under the demo's scanner, each turned a little off the grid's planes."""
    voxel, plastic, cloth = 3.2, 0.03, 0.004
    grid, scanner = jsct.Grid((56, 64, 80), voxel), preset_geometry("demo")
    geometry = jsct.Geometry.from_vectors(scanner.vectors[1536:3584], scanner.detector_shape, scanner.detector_radius)
    kinds = {"Half a voxel thick": (0.5, [0]), "One voxel": (1, [0]), "Two, 3 voxels apart": (1, [-1.5, 1.5])}
    shapes, places = [Box(0, (150, 180, 230), cloth)], {}
    for (axis, way), (n, (kind, (thickness, offsets))) in itertools.product(
        enumerate(("across the belt", "along the belt")), enumerate(kinds.items())
    ):
        center, size = np.array([0.5, (2 * axis - 1) * 45.0, (n - 1) * 70.0]), np.array([48.0, 48.0, 48.0])
        size[axis], angle = thickness * voxel, 0.06
        turn = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
        shapes += [Box(center + at * voxel * turn[:, axis], size, plastic, rotation=turn) for at in offsets]
        places[f"{kind}, {way}"] = center, turn, axis, thickness * len(offsets), offsets
    integrals = averaged(partial(line_integrals, shapes), geometry, *REALISTIC.values())
    scan = jsct.Scan(np.random.default_rng(0).poisson(1e5 * np.exp(-integrals.astype(float))), 1e5, geometry)
    judge = Judge(rasterize(shapes, grid), [(cloth, interior_mask(shapes, 0, grid))])
    volumes, rows = defaults_and_fbp(scan, grid, judge.best, args)[0], []
    for name, (center, turn, axis, thickness, offsets) in places.items():
        points = np.stack(np.broadcast_arrays(*np.ix_(*grid.coordinates())), axis=-1)
        local = (points - center) @ turn / voxel
        depth, within = local[..., axis], np.abs(np.delete(local, axis, axis=-1)).max(axis=-1) < 5
        rows.append([name])
        for volume in volumes.values():
            excess = (volume - cloth) / (plastic - cloth)
            text = f"{10 * excess[within & (np.abs(depth) < 5)].mean() / thickness:.0%}"
            if len(offsets) > 1:
                between, on = (excess[within & (np.abs(np.abs(depth) - at) < 0.5)].mean() for at in (0, 1.5))
                text += f"; dips by {1 - between / on:.0%}"
            rows[-1].append(text)
    return table(["Sheet", *volumes], rows)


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


def one_slice(seed, device, photons=1e5, view_fraction=1.0, metal=1.0):
    shapes = pack_bag(preset_grid("medium"), seed=seed, metal=metal)
    grid, angles = jsct.Grid((1, 120, 200), (0.1, 5.0, 5.0)), np.arange(0, 180, 180 / 256 / view_fraction)
    geometry = jsct.Geometry.parallel(angles_deg=angles, detector_shape=(1, 234), pixel_size=5.0)
    fine = jsct.Geometry.parallel(angles_deg=angles, detector_shape=(1, 3 * 234), pixel_size=5.0 / 3)
    passed = np.exp(-line_integrals(shapes, fine).astype(float)).reshape(*geometry.shape, 3).mean(axis=-1)
    counts = np.random.default_rng(seed).poisson(photons * passed)
    objects = ((shape.attenuation, interior_mask(shapes, n, grid)) for n, shape in enumerate(shapes))
    judge, theirs = Judge(rasterize(shapes, grid), objects), (np.log(photons / np.maximum(counts, 0.5)), angles, grid)
    filters = ("ram-lak", "shepp-logan", "cosine", "hann")
    ours = jsct.reconstruct(
        jsct.Scan(counts, photons, geometry), jsct.Grid(grid.shape, 5.0), algorithm="vr-js", device=device
    )
    fbp = judge.best(astra_slices(*theirs, "FBP", FilterType=name)[0] for name in filters)
    sirt = judge.best(astra_slices(*theirs, "SIRT", SIRT_ITERATIONS, MinConstraint=0.0))
    return [judge(volume) for volume in (fbp, sirt, ours.volume)]


def slices(args):
    rows = []
    for case, settings in CASES.items():
        means = np.mean([one_slice(seed, args.device, **settings) for seed in args.seeds], axis=0)
        rows.append([case, *(joined(means[:, n], ".0f") for n in (0, 2, 3, 4))])
    return table(["Scan", "Error, all voxels", "Inside objects", "Median bias", "90th percentile"], rows)


def main():
    parts = {part.__name__: part for part in (xcist, contrast, noise, pores, sheets, slices, bags)}
    parser = command_line(__doc__, parts)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--all-kinds", action="store_true", help="every case, on both scanners and sizes of bag")
    parser.add_argument("--one-ray", action="store_true", help="give the bags no aperture and no focal spot")
    parser.add_argument("--algorithms", nargs="+", default=ALGORITHMS, help="for the bags")
    run_parts("image-quality.md", parts, parser.parse_args())


if __name__ == "__main__":
    main()
