"""How soon vr-js is near the optimum, beside SA-JS with 64 subsets, and which start serves it best.

    python benchmarks/fast_solver.py

rewrites those tables in docs/algorithms.md. With -o DIR, they go there instead.
"""

import argparse
from pathlib import Path

import numpy as np
from reporting import EMULATED, machine, publish, rms_hu, soft_voxels, table
from scipy.ndimage import zoom

import jsct_gpu as jsct
from jsct_gpu.simulate import simulate_bag

SEEDS = (101, 102, 103, 104, 105)  # the algorithm was tuned on seed 0
PAPER = jsct.Penalty(15000, 1e-3)


class Race:
    """Runs on one bag, and their distances from the end of a long run of vr-js."""

    def __init__(self, preset, seed, device, optimum_passes, penalty=None, **scanner):
        self.bag, self.settings = simulate_bag(preset, seed=seed, **scanner), {"device": device, "penalty": penalty}
        self.automatic, self.history = self.volumes(
            optimum_passes, (10, 20, 3 * optimum_passes // 4), algorithm="vr-js"
        )
        self.optimum = self.automatic.pop(optimum_passes)
        self.doubt = self.distance(self.automatic.pop(3 * optimum_passes // 4))

    def volumes(self, passes, kept=(), **options):
        found = {}

        def keep(progress):
            if progress.record.passes in (*kept, passes):
                found[progress.record.passes] = progress.volume

        result = jsct.reconstruct(
            self.bag.scan, self.bag.grid, passes=passes, callback=keep, **self.settings, **options
        )
        return found, result.history

    def distance(self, volume):
        return rms_hu(volume, self.optimum, soft_voxels(self.bag.truth))

    def from_zero(self):
        """The distances of vr-js after 10 and 20 passes and of SA-JS after 100, and the seconds that SA-JS took."""
        fast, _ = self.volumes(20, [10], algorithm="vr-js", initial=0.0)
        slow, history = self.volumes(100, subsets=64, initial=0.0)
        return [self.distance(volume) for volume in (fast[10], fast[20], slow[100])], history[-1].seconds


def span(values):
    return f"{min(values):.2g} to {max(values):.2g}" if max(values) < 99 else f"{min(values):.0f} to {max(values):.0f}"


def small_bags(args):
    rows = []
    for views, penalty, optimum_passes in [(512, None, 80), (128, None, 80), (128, PAPER, 400)]:
        races = [
            Race("tiny", seed, args.device, optimum_passes, penalty, view_fraction=views / 128) for seed in args.seeds
        ]
        found = np.array([race.from_zero()[0] for race in races])
        wins = f"{np.sum(found[:, 1] < found[:, 2])} of {len(races)}"
        doubt = f"{max(race.doubt for race in races):.1g}"
        rows.append([views, "the paper's" if penalty else "default", *map(span, found.T), wins, doubt])
    header = ["Views a turn", "Penalty", "`vr-js`, 10 passes", "`vr-js`, 20", "SA-JS, 100", "20 beats 100", "Doubt"]
    return table(header, rows)


def medium_bags(args):
    rows, timed = [], args.device == "cpu" or not EMULATED
    for index, seed in enumerate(args.seeds):
        race = Race("medium", seed, args.device, 46)
        row = [seed, *(f"{race.distance(race.automatic[n]):.1f}" for n in (10, 20)), f"{race.doubt:.1f}"]
        row.append(f"{race.history[19].seconds:.0f}" if timed else "")
        if index < (args.slow_seeds or len(args.seeds)):
            distances, seconds = race.from_zero()
            row += [*(f"{value:.1f}" for value in distances), f"{seconds:.0f}" if timed else ""]
        rows.append((row + [""] * 4)[:9])
        print(row, flush=True)
    header = ["Seed", "`vr-js`, 10 passes", "20 passes", "Doubt", "Seconds for 20", "From zero, 10 passes"]
    text = table([*header, "From zero, 20", "SA-JS, 100", "Seconds for 100"], rows)
    return f"On {machine() if args.device == 'cpu' else args.device}:\n\n{text}"


def starts(args):
    """Each start takes the first pass. On voxels twice as large, two passes cost about as much as one."""
    found = []
    for seed in args.seeds:
        race = Race("tiny", seed, args.device, 60)
        bag, coarse = race.bag, jsct.Grid([n // 2 for n in race.bag.grid.shape], 2 * race.bag.grid.voxel_size[0])
        rough = jsct.reconstruct(bag.scan, coarse, algorithm="os-js", passes=2, device=args.device).volume
        rough = zoom(rough, 2, order=1, mode="nearest", grid_mode=True)
        pairs = [
            race.volumes(5, [1], algorithm="vr-js", initial=0.0)[0],
            race.volumes(5, [1], algorithm="vr-js", initial="auto")[0],
            {1: rough, 5: race.volumes(4, algorithm="vr-js", initial=rough)[0][4]},
        ]
        pairs.append(race.volumes(5, [1], subsets=64, initial="auto")[0])
        pairs.append({1: rough, 5: race.volumes(4, subsets=64, initial=rough)[0][4]})
        found.append([[race.distance(volumes[n]) for n in (1, 5)] for volumes in pairs])
    names = [f"`vr-js` from {start}" for start in ("zero", "FBP", "a coarse grid")]
    names += ["SA-JS from FBP", "SA-JS from a coarse grid"]
    rows = [[name, *(f"{value:.0f}" for value in means)] for name, means in zip(names, np.mean(found, 0), strict=True)]
    return table(["Mean distance", "After 1 pass", "After 5"], rows)


def main():
    parts = {"small": small_bags, "starts": starts, "medium": medium_bags}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--slow-seeds", type=int, metavar="N", help="run SA-JS on only the first N medium bags")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    publish("algorithms.md", {name: parts[name](args) for name in args.only}, args.output)


if __name__ == "__main__":
    main()
