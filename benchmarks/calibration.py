"""What calibrating mends, what a plain run names, what both do to scans that were right, and what they cost.

    python benchmarks/calibration.py

rewrites the tables in docs/benchmarks/calibration.md. With -o DIR, it goes there instead. It needs the public scans
beside the checkout.
"""

import runpy
import time
import warnings
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np
from judging import REALISTIC, xcist_scan, xcist_truth
from measured import discs, quail, walnut
from reporting import command_line, joined, public_data, rms_hu, run_parts, table
from scipy import ndimage

import jsct_gpu as jsct
from jsct_gpu.engine.diagnosis import Diagnosis, Picker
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


def transported(kvp, spectrum=None):
    """XCIST's scan, with the scatter that photon transport found."""
    add, plain = runpy.run_path(public_data("bags") / "scatter.py")["counts_with_scatter"], xcist_scan(f"{kvp}kVp")
    counts = add(public_data("bags") / f"A_{kvp}kVp.h5")
    return jsct.Scan(counts, plain.blank, plain.geometry, spectrum=spectrum or plain.spectrum)


@contextmanager
def timed_diagnosis():
    """Yields a list that gets the processor time of each of its steps."""
    seconds = []

    def timed(function):
        def call(*arguments, **keywords):
            began, made = time.process_time(), function(*arguments, **keywords)
            seconds.append(time.process_time() - began)
            return made

        return call

    with (
        patch.multiple(Diagnosis, __init__=timed(Diagnosis.__init__), causes=timed(Diagnosis.causes)),
        patch.object(Picker, "_pick", timed(Picker._pick)),
    ):
        yield seconds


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

    for name, scan in (
        ("no", xcist_scan("140kVp")),
        ("transported", transported(140)),
        ("its own", xcist_scan("140kVp_scatter")),
    ):
        yield f"XCIST, {name} scatter", "Worst water, HU", water, scan, xcist_truth().grid

    for name, flaws in (("sound", {}), ("flawed", {"scatter": 0.02, "misalignment": 1.5, "jitter": 0.5})):
        bag = simulate_bag("demo", seed=101, **REALISTIC, **flaws)
        yield f"`demo` bag, {name}", "Error, HU", partial(rms_hu, bag.truth), bag.scan, bag.grid


def mended(args):
    rows = []
    for name, measured, measure, scan, grid in cases(args.device):
        began = time.process_time()
        with timed_diagnosis() as seconds:
            before = jsct.reconstruct(scan, grid, algorithm="vr-js", device=args.device)
        between = time.process_time()
        found = jsct.calibrate(scan, grid, device=args.device)
        cost = (time.process_time() - between) / (between - began)
        after = jsct.reconstruct(scan, grid, algorithm="vr-js", device=args.device, calibrate=found).volume
        named, found = (listed(own) for own in (before.fit.get("causes", ()), [*found.values, *found.of_views]))
        figures = f"{measure(before.volume):.1f}", f"{measure(after):.1f}"
        rows.append([name, measured, *figures, named, f"{sum(seconds) / (between - began):.2f}", found, f"{cost:.1f}"])
        print(*rows[-1], sep=" | ", flush=True)
    return table(["Scan", "Measure", "Before", "After", "Named", "Its cost", "Found", "Its cost"], rows)


def listed(names):
    return ", ".join(f"`{name}`" for name in names) or "Nothing"


def labelled(args):
    """Two energies, of which only the tubes' labels are known."""
    truth, rows, seconds = xcist_truth(), [], []
    scans = [transported(kvp, jsct.Spectrum.tube(kvp, filters={"Al": 3.0})) for kvp in (140, 80)]
    for name, calibrate in (("As described", False), ("Calibrated", True)):
        began = time.process_time()
        maps = jsct.decompose(scans, truth.grid, algorithm="vr-js", device=args.device, calibrate=calibrate)
        seconds.append(time.process_time() - began)
        density, z = np.abs(
            [
                (
                    maps.electron_density[at].mean() / truth.electron_density[solid] - 1,
                    np.median(maps.z_effective[at]) - truth.z_effective[solid],
                )
                for solid, at in truth.solids.items()
            ]
        ).T
        rows.append(
            [
                name,
                f"{np.median(density):.1%}",
                f"{density.max():.1%}",
                f"{z.max():.2f}",
                f"{seconds[-1] / seconds[0]:.1f}",
            ]
        )
    return table(["XCIST", "Electron density, median", "Worst", "Z, worst", "Time"], rows)


def referenced(args):
    rows, grid, masks = [], jsct.Grid((1, 256, 256), 0.24), None
    for name, high, low in (
        ("As published, on a CT tube's 7.4 mm", {"filters": {"Cu": 0.5}}, {}),
        ("No copper; 2 mm of aluminium at 50 kV", {"inherent_mm": 1}, {"inherent_mm": 1, "filters": {"Al": 2}}),
    ):
        scans = [quail(120, **high), quail(50, **low)]
        found = jsct.calibrate(scans, grid, references=[("water", (0, 14.5, 0))], device=args.device)
        before, after = (
            jsct.decompose(scans, grid, algorithm="vr-js", device=args.device, calibrate=own) for own in (False, found)
        )
        if masks is None:
            smooth = ndimage.gaussian_filter(after.at(50)[0], 1)
            depth = 0.24 * ndimage.distance_transform_edt(ndimage.binary_fill_holes(smooth > 0.012))
            tissue = ndimage.binary_erosion((smooth > 0.018) & (smooth < 0.028), iterations=3)
            masks = smooth > 0.04, np.digitize(depth, (1.5, 4, 8, 12, 16)) * tissue
        cells = [f"{own.stated_aluminium * own.filtration:.2g}" for own in found]
        rings = [ndimage.median(own.electron_density[0], masks[1], range(1, 6)) for own in (before, after)]
        bone = [own.electron_density[0][masks[0]].mean() for own in (before, after)]
        rows.append(
            [name, " / ".join(cells), joined([np.ptp(own) / np.mean(own) for own in rings], ".1%"), joined(bone)]
        )
    return table(["Labels", "Aluminium found, mm", "Tissue's cupping, before / after", "Bone, before / after"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jsct.JsctWarning)
    parts = {"mended": mended, "labelled": labelled, "referenced": referenced}
    run_parts("calibration.md", parts, command_line(__doc__, parts).parse_args())
