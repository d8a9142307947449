"""What `find_objects` finds in another simulator's bag, and in crowded bags of our own.

    python benchmarks/objects.py

rewrites the tables in docs/benchmarks/objects.md. With -o DIR, they go there instead.
"""

import time
import warnings

import h5py
import numpy as np
from judging import REALISTIC, xcist_scan, xcist_truth
from reporting import command_line, machine, public_data, run_parts, table
from scipy.ndimage import binary_erosion

import jsct_gpu as jsct
from jsct_gpu.cli.simulate import TWO_TUBES
from jsct_gpu.simulate import WATER, pack_bag, rasterize, simulate_bag

BAGS = range(100, 120)  # no constant was chosen on these seeds
MATCH = 0.5  # the overlap at which a thing counts as found
HOLLOW = ("bottle", "can", "laptop case", "wash bag", "book cover", "shoe")
OF_THE_CASE = ("shell", "metal case", "frame", "handle tube", "wheel", "axle", "grip")


def overlap(one, other):
    """Dice's."""
    return 2 * np.count_nonzero(one & other) / max(np.count_nonzero(one) + np.count_nonzero(other), 1)


def best_match(found, truth):
    """The object that shares most voxels with it, if any does."""
    shared = np.bincount(found.labels[truth], minlength=len(found) + 1)[1:]
    return found[int(np.argmax(shared))] if shared.any() else None


def xcist(args):
    scans, grid = [xcist_scan("140kVp"), xcist_scan("80kVp")], xcist_truth().grid
    for _ in range(2):  # the first warms up
        began = time.perf_counter()
        maps = jsct.decompose(scans, grid, algorithm="vr-js", device=args.device)
        between = time.perf_counter()
        found = jsct.find_objects(maps)
        share = (time.perf_counter() - between) / (between - began)
    with h5py.File(public_data("bags") / "A_truth.h5") as file:
        labels, names = file["labels"][:], file["objects/name"].asstr()[:]
    rows, matched = [], set()
    for label, name in enumerate(names):
        if not label or any(word in name for word in ("wall", "case", "clothes")):
            continue
        truth, density = labels == label, xcist_truth().electron_density[name]
        if not (own := best_match(found, truth)):
            rows.append([name, "not found", *[""] * 5])
            continue
        matched.add(own.label)
        mass = density * np.count_nonzero(truth) * np.prod(grid.voxel_size) / 1000
        errors = (f"{value:+.1%}" for value in (own.mass_g / mass - 1, own.electron_density / density - 1))
        z = f"{own.z_effective:.1f} ({xcist_truth().z_effective[name]:.1f})"
        rows.append([name, own.kind, f"{overlap(found.labels == own.label, truth):.2f}", *errors, z, own.reliable])
    header = ["Thing", "Kind", "Overlap", "Mass", "Electron density", "Z (true)", "Reliable"]
    others = f"{len(found) - len(matched)} further objects are listed."
    return (
        f"{table(header, rows)}\n\n{others} Finding them took {share:.2f} of the decomposition's time, on {machine()}."
    )


def decomposed(seed, device):
    bag = simulate_bag("demo", seed=seed, **TWO_TUBES, **REALISTIC)
    with warnings.catch_warnings(action="ignore", category=jsct.JsctWarning):
        return jsct.decompose([bag.scan, bag.second_scan], bag.grid, algorithm="vr-js", device=device)


def scored(found, seed):
    """How many of those listed are things, and for each solid and each shell whether it is listed."""
    shapes = pack_bag(found.grid, seed=seed)
    numbered = [type(own)(own.center, own.size, number, rotation=own.rotation) for number, own in enumerate(shapes, 1)]
    parts, matched, solids, shells = np.rint(rasterize(numbered, found.grid, samples=1)), set(), [], []
    for number, shape in enumerate(shapes, 1):
        if shape.name.startswith(OF_THE_CASE) or shape.attenuation < WATER / 2:
            continue
        own = best_match(found, truth := parts == number)
        if is_found := bool(own and overlap(found.labels == own.label, truth) >= MATCH):
            matched.add(own.label)
        if np.count_nonzero(truth) * np.prod(found.grid.voxel_size) >= 1000:
            (solids if binary_erosion(truth).any() and not shape.name.startswith(HOLLOW) else shells).append(is_found)
    return len(matched), solids, shells


def crowded(args):
    listed, right, solids, shells = 0, 0, [], []
    for seed in BAGS:
        matched, *own = scored(found := jsct.find_objects(decomposed(seed, args.device)), seed)
        listed, right, solids, shells = listed + len(found), right + matched, solids + own[0], shells + own[1]
    rows = [
        ["Precision", listed, f"{right / listed:.0%}"],
        ["Recall of solids and liquids", len(solids), f"{np.mean(solids):.0%}"],
        ["Recall of shells, and of what is under three voxels thick", len(shells), f"{np.mean(shells):.0%}"],
    ]
    return table(["", "Of so many", "Share"], rows)


if __name__ == "__main__":
    PARTS = {"xcist": xcist, "crowded": crowded}
    run_parts("objects.md", PARTS, command_line(__doc__, PARTS).parse_args())
