"""What calibrating mends, what it does to scans that were right, and what it costs.

    python benchmarks/calibration.py

rewrites the table in docs/benchmarks/calibration.md. With -o DIR, it goes there instead. It needs the public scans
beside the checkout.
"""

import runpy
import time
import warnings
from functools import partial

import numpy as np
from judging import REALISTIC, xcist_scan, xcist_truth
from measured import discs, walnut
from reporting import command_line, public_data, rms_hu, run_parts, table
from scipy import ndimage

import jsct_gpu as jsct
from jsct_gpu.model.beam.materials import material
from jsct_gpu.model.detector import shifted
from jsct_gpu.simulate import simulate_bag


def cupping(volume):
    solid = ndimage.gaussian_filter(volume[0], 2) > 0.02
    depth, inside = (
        ndimage.distance_transform_edt(ndimage.binary_fill_holes(solid)),
        ndimage.binary_erosion(solid, iterations=8),
    )
    rings = ndimage.mean(volume[0], np.digitize(depth, (8, 25, 60, 120)) * inside, (1, 2, 3, 4))
    return 100 * np.ptp(rings) / min(rings)


def water(volume):
    true, solids = float(material("water").attenuation(70.0)), xcist_truth().solids
    return 1000 * max(abs(volume[at].mean() / true - 1) for name, at in solids.items() if "water" in name)


def cases(device):
    """Each has a name, a measure with its name, a scan and a grid."""
    integrals, geometry, grid = discs(1, 1)
    yield "`discs`", "Cupping, %", cupping, jsct.Scan.from_line_integrals(integrals, geometry), grid

    integrals, geometry, grid = walnut(1, 32)
    clean = jsct.Scan.from_line_integrals(integrals, geometry, find_bad_rays=False)
    random, progress = np.random.default_rng(101), np.linspace(-0.5, 0.5, geometry.views)
    moved = shifted(geometry, 0, -0.4 * (1.5 + 2 * progress + 0.6 * random.standard_normal(geometry.views)))
    flawed = jsct.Scan.from_line_integrals(integrals, moved, find_bad_rays=False)
    for calibrate, name in ((False, "the clean volume"), (True, "that, calibrated too")):
        whole = jsct.reconstruct(clean, grid, algorithm="vr-js", device=device, calibrate=calibrate).volume[12:-12]

        def off(volume, whole=whole):
            return 100 * np.linalg.norm(volume[12:-12] - whole) / np.linalg.norm(whole)

        yield "`walnut`, moved", f"From {name}, %", off, flawed, grid

    truth, plain = xcist_truth(), xcist_scan("140kVp")
    counts = runpy.run_path(public_data("bags") / "scatter.py")["counts_with_scatter"](
        public_data("bags") / "A_140kVp.h5"
    )
    transported = jsct.Scan(counts, plain.blank, plain.geometry, spectrum=plain.spectrum)
    for name, scan in (("no", plain), ("transported", transported), ("its own", xcist_scan("140kVp_scatter"))):
        yield f"XCIST, {name} scatter", "Worst water, HU", water, scan, truth.grid

    for name, flaws in (("sound", {}), ("flawed", {"scatter": 0.02, "misalignment": 1.5, "jitter": 0.5})):
        bag = simulate_bag("demo", seed=101, **REALISTIC, **flaws)
        yield f"`demo` bag, {name}", "Error, HU", partial(rms_hu, bag.truth), bag.scan, bag.grid


def mended(args):
    rows = []
    for name, measured, measure, scan, grid in cases(args.device):
        began = time.process_time()
        before = jsct.reconstruct(scan, grid, algorithm="vr-js", device=args.device).volume
        between = time.process_time()
        found = jsct.calibrate(scan, grid, device=args.device)
        cost = (time.process_time() - between) / (between - began)
        after = jsct.reconstruct(scan, grid, algorithm="vr-js", device=args.device, calibrate=found).volume
        names = ", ".join(f"`{each}`" for each in (*found.values, *found.of_views)) or "Nothing"
        rows.append([name, measured, f"{measure(before):.1f}", f"{measure(after):.1f}", names, f"{cost:.1f}"])
        print(*rows[-1], sep=" | ", flush=True)
    return table(["Scan", "Measure", "Before", "After", "Found", "Cost"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jsct.JsctWarning)
    run_parts("calibration.md", {"mended": mended}, command_line(__doc__, ["mended"]).parse_args())
