"""What each constant of the default reconstruction is worth, on data that we did not make.

    python benchmarks/constants.py

halves and doubles each, and rewrites that table in docs/benchmarks/constants.md. With -o DIR, it goes there instead.
--constants takes some of them. It needs the public scans beside the checkout.
"""

import warnings
from functools import cache
from importlib import import_module
from unittest.mock import patch

import numpy as np
import scipy.io
from judging import xcist_scan, xcist_truth
from reporting import command_line, joined, public_data, run_parts, table

import jsct_gpu as jsct

CONSTANTS = {  # by the run that they act on
    "vr-js": {
        "physics.model_error": "ERROR LEAST_ERROR EDGE_ERROR MOST_EDGE_ERROR ROW_BLUR PARTIAL_VOLUME",
        "engine.defaults": "STRENGTH NOISE_DELTA METAL",
        "algorithms.corrections.metal": "METAL_ERROR",
        "engine.stopping": "SETTLED PASSES",
        "engine.run": "BRIGHTEST",
        "algorithms.analytic": "SHARPNESS LEAST_SEEN",
        "algorithms.curvature": "LEAST_SHARE MOST_SHARE NEIGHBOR_WEIGHT",
        "algorithms.variance_reduced": "APPROACHES CYCLE STEP MOST_MOMENTUM APPROACH_MOMENTUM REACH_IN_ORDER_WEIGHTED",
    },
    "sa-js": {"algorithms.steps": "PAST_THE_WHOLE PAST_ONE_SUBSET SUBSETS_TO_DOUBLE"},
    "rings": {"physics.gains": "SUPPLE STIFF BEND OUTLIER CHANCE IN_AIR SURER STEEPEST_RING WIDEST_RING"},
    "two energies": {"engine.energies": "DEPTH"},
}
RUNS = {f"{module}._{n}": run for run, own in CONSTANTS.items() for module, names in own.items() for n in names.split()}
EVERY = 4  # of the measured views, one in so many is left out of the fit
GAINS = 0.01  # the spread of those that are put in, for the constants of rings


@cache
def measured(name):
    """The scan without those views, its grid, and their geometry and line integrals."""
    if name == "walnut":
        data = np.load(public_data(name) / "walnut.npz")
        integrals = data["line_integrals"].astype(np.float32)[:, 96:160] - 0.028
        integrals = -np.log(np.exp(-integrals).reshape(120, 32, 2, 128, 2).mean(axis=(2, 4)))
        distances = {"source_to_axis": 210.66, "source_to_detector": 553.74}
        whole = jsct.Geometry.circular(
            angles_deg=data["angles_deg"], detector_shape=(32, 128), pixel_size=0.8, **distances
        )
        grid = jsct.Grid((40, 128, 128), 0.304)
    elif name == "discs":
        data = scipy.io.loadmat(public_data(name) / "htc2022_ta_full.mat", simplify_cells=True)
        integrals = data["CtDataFull"]["sinogram"][:720:5, None] - 0.013
        integrals = -np.log(np.exp(-integrals).reshape(144, 1, 280, 2).mean(axis=3))
        distances = {"source_to_axis": 410.66, "source_to_detector": 553.74}
        whole = jsct.Geometry.circular(
            angles_deg=np.arange(144) * 2.5, detector_shape=(1, 280), pixel_size=0.4, **distances
        )
        grid = jsct.Grid((1, 256, 256), 0.2966)
    else:
        scan = jsct.load_scan(public_data(name) / "tooth.h5", center=296.1, bin=2)
        integrals, whole, grid = -np.log(scan.counts / scan.blank), scan.geometry, jsct.Grid((1, 320, 320), 2.0)
    unseen = np.arange(whole.views) % EVERY == 1
    used, left = (
        jsct.Geometry.from_vectors(whole.vectors[views], whole.detector_shape, beam=whole.beam)
        for views in (~unseen, unseen)
    )
    scan = jsct.Scan.from_line_integrals(integrals[~unseen], used, find_bad_rays=False)
    return scan, grid, jsct.projector(left, grid), integrals[unseen]


def with_uneven_gains(scan):
    gains = 1 + GAINS * np.random.default_rng(0).standard_normal(scan.geometry.detector_shape)
    return jsct.Scan(scan.counts * gains, scan.blank, scan.geometry, find_bad_rays=False)


def scores(run, device):
    """XCIST's error outside metal and within solids, and each measured scan's on unseen views; and all the passes."""
    options, truth = {"algorithm": "sa-js" if run == "sa-js" else "vr-js", "device": device}, xcist_truth()
    if run == "two energies":
        maps = jsct.decompose([xcist_scan("140kVp"), xcist_scan("80kVp")], truth.grid, **options)
        found = truth.score(maps.at(70))
        return np.array([found["non_metal"], found["interiors"], np.nan, np.nan, np.nan, len(maps.history)])

    def solved(scan, grid):
        return jsct.reconstruct(
            with_uneven_gains(scan) if run == "rings" else scan, grid, rings=run == "rings", **options
        )

    result = solved(xcist_scan("70keV", spectrum="none"), truth.grid)
    found = truth.score(result.volume)
    errors, passes = [found["non_metal"], found["interiors"]], len(result.history)
    for scan, grid, pair, unseen in map(measured, ("walnut", "discs", "tooth")):
        result = solved(scan, grid)
        errors.append(np.sqrt(np.mean((pair.forward(result.volume) - unseen) ** 2)))
        passes += len(result.history)
    return np.array([*errors, passes])


def constants(args):
    rows, usual = [], cache(scores)
    for name in args.constants:
        (module, _, constant), run, changes = name.rpartition("."), RUNS[name], []
        value, before = getattr(import_module(f"jsct_gpu.{module}"), constant), usual(run, args.device)
        # A momentum m adds up 1 / (1 - m) steps, and it is those that are halved and doubled.
        for other in (2 * value - 1, (1 + value) / 2) if "MOMENTUM" in name else (value / 2, 2 * value):
            with patch(f"jsct_gpu.{name}", type(value)(other)):
                changes.append(np.rint(100 * (scores(run, args.device) / before - 1)) + 0.0)
        cells = ("" if np.isnan(pair[0]) else joined(pair, "+.0f").replace("+0", "0") for pair in np.transpose(changes))
        rows.append([f"`{module.rpartition('.')[2]}.{constant}`", f"{value:.3g}", *cells])
        print(*rows[-1], sep=" | ", flush=True)
    return table(["Constant", "Value", "XCIST", "Its solids", "`walnut`", "`discs`", "`tooth`", "Passes"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jsct.JsctWarning)
    parser = command_line(__doc__, ["constants"])
    parser.add_argument("--constants", nargs="+", choices=RUNS, default=list(RUNS), metavar="NAME")
    run_parts("constants.md", {"constants": constants}, parser.parse_args())
