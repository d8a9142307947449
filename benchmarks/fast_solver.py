"""How soon a run is near its end: against the true bag, and against the optimum.

    python benchmarks/fast_solver.py

rewrites that table in docs/benchmarks/convergence.md. With -o DIR, it goes there instead.
"""

from judging import REALISTIC
from reporting import command_line, joined, rms_hu, run_parts, soft_voxels, table

import jsct_gpu as jsct
from jsct_gpu.simulate import simulate_bag

SEEDS = (101,)  # the defaults were chosen on seeds 0 to 4
LONG_RUN, SHOWN, LATE = 42, (6, 10, 20), 34


def one_bag(seed, device):
    bag, volumes = simulate_bag("medium", seed=seed, **REALISTIC), {}

    def keep(progress):
        if progress.record.passes in (*SHOWN, LATE):
            volumes[progress.record.passes] = progress.volume

    optimum = jsct.reconstruct(
        bag.scan, bag.grid, algorithm="vr-js", device=device, passes=LONG_RUN, callback=keep
    ).volume
    final = rms_hu(optimum, bag.truth)
    distances = {passes: rms_hu(volume, optimum, soft_voxels(bag.truth)) for passes, volume in volumes.items()}
    return [
        seed,
        f"{final:.0f}",
        joined(rms_hu(volumes[passes], bag.truth) / final for passes in SHOWN),
        joined((distances[passes] for passes in SHOWN), ".1f"),
        f"{distances[LATE]:.1f}",
    ]


def medium(args):
    header = ["Seed", "Final error", "Error over that", "Distance to the optimum", "The optimum's last move"]
    return table(header, [one_bag(seed, args.device) for seed in args.seeds])


if __name__ == "__main__":
    parser = command_line(__doc__, ["medium"])
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    run_parts("convergence.md", {"medium": medium}, parser.parse_args())
