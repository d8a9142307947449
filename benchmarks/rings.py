"""`rings=True` beside algotom's stripe removal, on pixels whose gains are 1% off.

    python benchmarks/rings.py

rewrites that table in docs/benchmarks/beams.md. With -o DIR, it goes there instead. It needs the peers extra.
"""

from functools import partial
from importlib.util import find_spec

import numpy as np
from judging import REALISTIC
from reporting import Skipped, command_line, joined, rms_hu, run_parts, table

import jsct_gpu as jsct
from jsct_gpu.simulate import Cylinder, line_integrals, pack_bag, preset_geometry, preset_grid, rasterize
from jsct_gpu.simulate.aperture import averaged

PHOTONS, SPREAD = 1e5, 0.01


def scenes():
    """Each has its shapes, its geometry and its grid."""
    turn = {"angles_deg": np.arange(360.0), "source_to_axis": 200.0, "source_to_detector": 300.0}
    cone, grid = (
        jsct.Geometry.circular(**turn, detector_shape=(12, 200), pixel_size=0.45),
        jsct.Grid((8, 180, 180), 0.3),
    )
    spots = np.random.default_rng(101).uniform(-11, 11, (8, 2))
    sample = [Cylinder((0, 2, -1), (99, 40, 46), 0.02)]
    sample += [Cylinder((0, *spot), (99, 2 + n / 2, 2 + n / 2), 0.006 * n) for n, spot in enumerate(spots)]
    tubes = [Cylinder(0, (99, width, width), mu) for width, mu in ((44, 0.02), (28, 0.03), (24, 0.02), (8, 0.03))]
    bag = preset_grid("demo")
    return {
        "A sample, circular": (sample, cone, grid),
        "A tube and a rod on the axis": (tubes, cone, grid),
        "The `demo` bag, helical": (pack_bag(bag, seed=101), preset_geometry("demo"), bag),
    }


def without_stripes(remove, scan):
    rows = [remove(scan.counts[:, row] / PHOTONS) for row in range(scan.geometry.shape[1])]
    return jsct.Scan(PHOTONS * np.maximum(np.stack(rows, axis=1), 0), PHOTONS, scan.geometry)


def rings(args):
    if not find_spec("algotom"):
        raise Skipped("algotom is missing: pip install '.[peers]'")
    from algotom.prep import removal

    theirs = [partial(removal.remove_stripe_based_sorting, size=size) for size in (5, 11, 21)]
    theirs.append(partial(removal.remove_all_stripe, sm_size=11, la_size=31))
    rows = []
    for name, (shapes, geometry, grid) in scenes().items():
        random, truth = np.random.default_rng(101), rasterize(shapes, grid)
        passed = np.exp(-averaged(partial(line_integrals, shapes), geometry, REALISTIC["aperture"], 0.0))
        gains = 1 + SPREAD * random.standard_normal(geometry.detector_shape)
        clean, uneven = (jsct.Scan(random.poisson(PHOTONS * g * passed), PHOTONS, geometry) for g in (1.0, gains))

        def error(scan, grid=grid, truth=truth, **options):
            return rms_hu(jsct.reconstruct(scan, grid, algorithm="vr-js", device=args.device, **options).volume, truth)

        floor, ringed = error(clean), error(uneven)
        least, best = min(((error(without_stripes(way, uneven)), way) for way in theirs), key=lambda each: each[0])
        removed = [(ringed - left) / (ringed - floor) for left in (error(uneven, rings=True), least)]
        added = [found / floor - 1 for found in (error(clean, rings=True), error(without_stripes(best, clean)))]
        rows.append([name, f"{floor:.1f}", f"{ringed:.1f}", joined(removed, ".0%"), joined(added, "+.1%")])
        print(*rows[-1], sep=" | ", flush=True)
    return table(["Scan", "Error, clean", "With uneven gains", "Of that, removed", "Added to a clean scan"], rows)


if __name__ == "__main__":
    run_parts("beams.md", {"rings": rings}, command_line(__doc__, ["rings"]).parse_args())
