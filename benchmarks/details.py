"""The contrast that small things keep: the difference that they make to the volume, over that to the truth.

Each scan is reconstructed with and without them, under the same noise.
"""

from functools import cache, partial

import numpy as np
from judging import REALISTIC, filtered_backprojections
from measured import walnut, without_some_views
from reporting import HU, joined, table
from scipy.ndimage import binary_erosion

import jsct_gpu as jsct
from jsct_gpu.simulate import line_integrals, pack_bag, preset_geometry, preset_grid, rasterize
from jsct_gpu.simulate.aperture import averaged
from jsct_gpu.simulate.items import FINE_SIZES
from jsct_gpu.simulate.shapes import interior_mask

KINDS = ("sheet", "wire", "pore")
WINDOWS = (0.3, 0.5, 0.75, 1.0, 1.5, 1e3)  # of FBP, from a narrow cosine to none
METHODS = {
    "`vr-js`": {"algorithm": "vr-js"},
    "SA-JS": {},
    "`vr-js`, `edge_above=0`": {"algorithm": "vr-js", "edge_above": 0},
}
PORES, PORE_CONTRAST = 60, 0.3


class Bag:
    def __init__(self, seed, metal):
        self.grid, self.geometry = preset_grid("demo"), preset_geometry("demo")
        shapes = pack_bag(self.grid, seed=seed, metal=metal, fine_features=True)
        plain = [shape for shape in shapes if not shape.name.startswith(KINDS)]
        traced = (averaged(partial(line_integrals, own), self.geometry, *REALISTIC.values()) for own in (shapes, plain))
        self.passed = [np.exp(-integrals) for integrals in traced]
        blocks = [index for index, shape in enumerate(plain) if shape.name.startswith("block")]
        self.even = [binary_erosion(interior_mask(plain, index, self.grid)) for index in blocks]
        around, self.features = rasterize([plain[index] for index in blocks], self.grid), []
        for shape in (shape for shape in shapes if shape.name.startswith(KINDS)):
            share = rasterize(
                [type(shape)(shape.center, shape.size, 1.0, rotation=shape.rotation)], self.grid, samples=16
            )
            at = np.flatnonzero(share)
            self.features.append((at, share.flat[at] * (shape.attenuation - around.flat[at])))

    def scans(self, photons):
        deviates = np.random.default_rng(0).standard_normal(self.geometry.shape, np.float32)
        counts = (np.maximum(photons * own + np.sqrt(photons * own) * deviates, 0) for own in self.passed)
        return [jsct.Scan(own, photons, self.geometry) for own in counts]

    def judge(self, volume, plain):
        """The contrast kept, as (kind, size), and the noise in the plain blocks, in HU."""
        kept = [(volume - plain).flat[at] @ truth / (truth @ truth) for at, truth in self.features]
        return np.reshape(kept, (len(KINDS), -1)), np.mean([plain[inside].std() for inside in self.even]) / HU


bag = cache(Bag)


@cache
def ours(seed, metal, photons, device, **options):
    own = bag(seed, metal)
    return own.judge(
        *(jsct.reconstruct(scan, own.grid, device=device, **options).volume for scan in own.scans(photons))
    )


@cache
def analytic(seed, metal, photons, device):
    own = bag(seed, metal)
    return list(
        map(own.judge, *(filtered_backprojections(scan, own.grid, device, WINDOWS) for scan in own.scans(photons)))
    )


def contrast(args):
    rows = []
    for name, metal in (("No metal", 0), ("The usual metal", 1)):
        case = args.seeds[0], metal, 1e5, args.device
        found = dict(zip(("FBP, cosine window", "FBP, no window"), analytic(*case)[3::2], strict=True))
        for method, (kept, noise) in (found | {method: ours(*case, **own) for method, own in METHODS.items()}).items():
            rows.append([name, method, *(joined(100 * sizes, ".0f") for sizes in kept), f"{noise:.0f}"])
    sizes = joined(FINE_SIZES, "g")
    return table(["Bag", "Method", *(f"{kind.title()}s of {sizes} voxels" for kind in KINDS), "Noise"], rows)


def noise(args):
    """Resolution is the mean contrast that the sheet of one voxel and the pore of two keep."""
    rows = []
    for photons, factors in ((1e5, (0.5, 1, 2)), (1e3, (0.5, 1))):
        case = args.seeds[0], 0, photons, args.device
        sharpness, noises = np.transpose([((kept[0, 1] + kept[2, 2]) / 2, own) for kept, own in analytic(*case)])
        for smoothing in factors:
            kept, own = ours(*case, algorithm="vr-js", **({} if smoothing == 1 else {"smoothing": smoothing}))
            matched = (kept[0, 1] + kept[2, 2]) / 2
            beyond = "over " * bool(matched > sharpness[-1]) + "under " * bool(matched < sharpness[0])
            theirs = f"{beyond}{np.interp(matched, sharpness, noises):.0f}"
            rows.append([f"{photons:,.0f}", smoothing, f"{matched:.0%}", f"{own:.0f}", theirs])
    return table(["Photons", "`smoothing`", "Contrast kept", "Noise", "FBP's noise at that contrast"], rows)


def pores(args):
    """Cubes of two voxels, at random places within the measured walnut, are projected into its scan."""
    rows = []
    for binning in (1, 2):
        integrals, geometry, grid = walnut(binning, 32 * binning)
        scan = jsct.Scan.from_line_integrals(integrals, geometry, find_bad_rays=False)
        fewer = without_some_views(integrals, geometry, grid)
        plain = jsct.reconstruct(scan, grid, algorithm="vr-js", device=args.device).volume
        free, lost = binary_erosion(plain > 0.6 * np.quantile(plain, 0.9), np.ones((3, 5, 5))), np.zeros_like(plain)
        free[: len(free) // 4] = free[-len(free) // 4 :] = False
        for z, y, x in np.random.default_rng(args.seeds[0]).permutation(np.argwhere(free)):
            if np.count_nonzero(lost) < 8 * PORES and not lost[z - 4 : z + 6, y - 6 : y + 8, x - 6 : x + 8].any():
                cube = np.s_[z : z + 2, y : y + 2, x : x + 2]
                lost[cube] = PORE_CONTRAST * plain[cube].mean()
        counts = scan.counts * np.exp(jsct.projector(scan.geometry, grid).forward(lost))
        both = scan, jsct.Scan(counts, scan.blank, scan.geometry, find_bad_rays=False)
        for method, options in ({"FBP": None} | METHODS).items():
            if options is None:
                whole, porous = (next(filtered_backprojections(each, grid, args.device, [1.5])) for each in both)
                error = ""
            else:
                solve = partial(jsct.reconstruct, grid=grid, device=args.device, **options)
                whole, porous = (solve(each).volume for each in both)
                error = f"{fewer.error(solve(fewer.scan).volume):.4f}"
            kept = (whole - porous)[lost > 0].sum() / lost.sum()
            rows.append([f"{grid.voxel_size[0]:g} mm", method, f"{kept:.0%}", error])
    return table(["Voxels", "Method", "Contrast kept", "Error on views left out"], rows)
