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

CONSTANTS = {}
EVERY = 4  # of the measured views, one in so many is left out of the fit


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


def scores(algorithm, device):
    """XCIST's error outside metal and within solids, and each measured scan's on unseen views; and all the passes."""
    options, truth = {"algorithm": algorithm, "device": device}, xcist_truth()
    result = jsct.reconstruct(cache(xcist_scan)("70keV", spectrum="none"), truth.grid, **options)
    found = truth.score(result.volume)
    errors, passes = [found["non_metal"], found["interiors"]], len(result.history)
    for name in ("walnut", "discs", "tooth"):
        scan, grid, pair, unseen = measured(name)
        result = jsct.reconstruct(scan, grid, **options)
        errors.append(np.sqrt(np.mean((pair.forward(result.volume) - unseen) ** 2)))
        passes += len(result.history)
    return np.array([*errors, passes])


def constants(args):
    rows, usual = [], cache(scores)
    for name in args.constants:
        (module, _, constant), algorithm = name.rpartition("."), CONSTANTS[name]
        value, before, changes = (
            getattr(import_module(f"jsct_gpu.{module}"), constant),
            usual(algorithm, args.device),
            [],
        )
        for factor in (0.5, 2):
            with patch(f"jsct_gpu.{name}", type(value)(factor * value)):
                changes.append(100 * (scores(algorithm, args.device) / before - 1))
        rows.append([f"`{constant.lstrip('_')}`", f"{value:.3g}", *(joined(c, "+.0f") for c in np.transpose(changes))])
        print(*rows[-1], sep=" | ", flush=True)
    return table(["Constant", "Value", "XCIST", "Its solids", "`walnut`", "`discs`", "`tooth`", "Passes"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jsct.JsctWarning)
    parser = command_line(__doc__, ["constants"])
    parser.add_argument("--constants", nargs="+", choices=CONSTANTS, default=list(CONSTANTS), metavar="NAME")
    run_parts("constants.md", {"constants": constants}, parser.parse_args())
