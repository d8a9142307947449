"""The paper's experiment on two simulated bags, and the cost of subsets, which it leaves open.

    python benchmarks/convergence.py

writes docs/figures/convergence-*.png and the tables in docs/benchmarks/convergence.md. With -o DIR, all goes there
instead, with each curve as CSV.
"""

import argparse
import math
import platform
import time
import tracemalloc
import warnings
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from reporting import DOCS, EMULATED, publish, table

import jsct_gpu as jsct
from jsct_gpu.devices.discovery import cpu_threads
from jsct_gpu.engine.comparison import compare
from jsct_gpu.engine.reconstruction import plan_memory
from jsct_gpu.simulate import simulate_bag
from jsct_gpu.simulate.presets import PRESETS

# `medium` at half its resolution: the experiment takes some 2,000 passes.
PRESETS["small"] = replace(
    PRESETS["medium"],
    grid=jsct.Grid((32, 60, 100), 10.0),
    detector_shape=(4, 150),
    pixel_size=(16.4, 15.2),
)
BAGS = {"rotating": {"scanner": "helical", "seed": 1}, "stationary": {"scanner": "stationary", "seed": 2}}
SUBSETS = (8, 64)
SWEEP = (8, 16, 32, 64, 128)
PROBLEM = {"penalty": jsct.Penalty(strength=15000, delta=0.001), "initial": 0.0, "pad": False}

# What the paper reports, as (words, subsets, the algorithm that is ahead, its rivals).
RIVALS = ["osa-js", "os-js", "full-js", "fast-js", "sa-gd", "os-gd", "full-gd"]
CLAIMS = [
    ("With 64 subsets, SA-JS beats all the others", 64, "sa-js", RIVALS),
    ("With 8 subsets, Fast-JS is ahead of SA-JS and OSA-JS", 8, "fast-js", ["sa-js", "osa-js"]),
    ("With 64 subsets, SA-JS beats OSA-JS", 64, "sa-js", ["osa-js"]),
    ("Full-JS beats Full-GD", 8, "full-js", ["full-gd"]),
    *(
        (f"With {subsets} subsets, {kind.upper()}-JS beats {kind.upper()}-GD", subsets, f"{kind}-js", [f"{kind}-gd"])
        for kind in ("os", "sa")
        for subsets in SUBSETS
    ),
]


def history_of(bag, **settings):
    try:
        return jsct.reconstruct(bag.scan, bag.grid, algorithm="sa-js", track_objective=True, **settings).history
    except jsct.DivergenceError as error:
        return error.result.history


def race(bag, args):
    """The comparison, and each run's error after each pass, by its name and the subsets asked for."""
    runs = {"subsets": SUBSETS, "passes": args.passes, "optimum_passes": args.optimum_passes}
    comparison = compare(bag.scan, bag.grid, algorithms=["sa-js", *RIVALS], device=args.device, **runs, **PROBLEM)
    histories = {(curve.algorithm, n): curve.history for n, curves in comparison.panels.items() for curve in curves}
    for subsets in SUBSETS:
        run = {"subsets": subsets, "passes": args.passes, "device": args.device, **PROBLEM}
        histories["sa-js, the paper's start", subsets] = history_of(bag, table="initial", **run)
    # A run that was ended for diverging has an infinite error from then on.
    padding = [math.inf] * args.passes
    return comparison, {
        run: (comparison.errors(history) + padding)[: args.passes] for run, history in histories.items()
    }


def error_table(errors):
    columns = [(bag, subsets) for bag in errors for subsets in SUBSETS]
    names = dict.fromkeys(name for name, _ in errors["rotating"])
    rows = [[name, *(number(errors[bag][name, subsets][-1]) for bag, subsets in columns)] for name in names]
    return table(["Algorithm", *(f"{bag.capitalize()}, {subsets}" for bag, subsets in columns)], rows)


def claim_table(errors, passes):
    def error(bag, name, subsets, after):
        return max(errors[bag][name, subsets][after - 1], 1e-15)  # 0 if the run for the optimum was too short

    moments = [(bag, after) for bag in errors for after in (max(passes // 5, 1), passes)]
    rows = []
    for words, subsets, winner, rivals in CLAIMS:
        leads = [
            min(error(bag, rival, subsets, after) for rival in rivals) / error(bag, winner, subsets, after)
            for bag, after in moments
        ]
        verdict = "holds" if min(leads) > 1 else "does not hold" if max(leads) <= 1 else "in part"
        rows.append([words, *(number(lead, ".3g") for lead in leads), verdict])
    return table(["Claim", *(f"{bag.capitalize()}, pass {after}" for bag, after in moments), "Verdict"], rows)


def pass_cost(bag, subsets, device, repeats):
    """The seconds of SA-JS's fastest pass, and its peak bytes. On the CPU, time that others take is not counted."""
    run, clock, peaks = {"subsets": subsets, "device": device, **PROBLEM}, [], []

    def watch(progress):
        if tracemalloc.is_tracing():  # only through the first pass, since tracing takes time
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        clock.append(time.process_time() if device == "cpu" else progress.record.seconds)

    tracemalloc.start()
    jsct.reconstruct(bag.scan, bag.grid, passes=repeats + 1, callback=watch, **run)
    if device != "cpu":
        peaks = [plan_memory(bag.scan, bag.grid, subsets=subsets, device=device, pad=False).device_bytes]
    return min(after - before for before, after in pairwise(clock)), peaks[0]


def cost_table(args, timed):
    bag = simulate_bag(args.cost_preset)
    costs = {subsets: pass_cost(bag, subsets, args.device, 2) for subsets in (1, *SWEEP)}
    rows = [
        [n, ratio(seconds, costs[1][0], timed), f"{peak / 1e6:.0f}", f"{n * bag.truth.nbytes / 1e6:.0f}"]
        for n, (seconds, peak) in costs.items()
    ]
    memory = "Peak memory (MB)" if args.device == "cpu" else "Planned device memory (MB)"
    header = ["Subsets", "Time of a pass, relative", memory, "A volume for each subset would add (MB)"]
    return f"SA-JS on the `{args.cost_preset}` bag:\n\n{table(header, rows)}"


def payoff_table(bag, comparison, target, args, timed):
    """What it takes SA-JS to bring the error down to `target`."""

    def arrived(progress):
        return comparison.errors([progress.record])[0] <= target

    rows, first = [], None
    for subsets in SWEEP:
        run = {"subsets": subsets, "passes": args.passes, "device": args.device, **PROBLEM}
        history = history_of(bag, callback=arrived, **run)
        seconds = pass_cost(bag, subsets, args.device, 6)[0]
        first = first or (seconds, seconds * len(history))
        reached = comparison.errors(history)[-1] <= target
        total = ratio(seconds * len(history), first[1], timed and reached)
        rows.append([subsets, len(history) if reached else "not reached", ratio(seconds, first[0], timed), total])
    header = ["Subsets", "Passes", "Time of a pass, relative", "Time in all, relative"]
    return f"SA-JS on the rotating bag, down to an error of {target:.1e}:\n\n{table(header, rows)}"


def ratio(value, unit, known):
    return f"{value / unit:.2f}" if known else ""


def number(value, form=".1e"):
    return format(value, form) if math.isfinite(value) else "diverged"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, metavar="DIR")
    parser.add_argument(
        "--preset", default="small", choices=PRESETS, metavar="NAME", help="the bags' size (default: small)"
    )
    parser.add_argument("--views-per-turn", type=int, default=512, help="default: 512")
    parser.add_argument(
        "--cost-preset",
        default="medium",
        choices=PRESETS,
        metavar="NAME",
        help="the size for time and memory (default: medium)",
    )
    parser.add_argument("--passes", type=int, default=50)
    parser.add_argument("--optimum-passes", type=int, default=300)
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    args = parser.parse_args()
    figures = args.output or DOCS / "figures"
    figures.mkdir(parents=True, exist_ok=True)
    timed = args.device == "cpu" or not EMULATED
    warnings.simplefilter("once", jsct.JsctWarning)

    errors, settled = {}, []
    for name, settings in BAGS.items():
        print(f"the {name} bag", flush=True)
        bag = simulate_bag(
            args.preset, view_fraction=args.views_per_turn / PRESETS[args.preset].views_per_turn, **settings
        )
        comparison, errors[name] = race(bag, args)
        settled.append(f"{comparison.resolution:.0e} ({name})")
        comparison.save_plot(figures / f"convergence-{name}.png", overwrite=True, title=f"The {name} bag", times=False)
        if name == "rotating":
            payoff = payoff_table(bag, comparison, errors[name]["sa-js", SWEEP[0]][-1], args, timed)
        if args.output and timed:
            comparison.save_csv(args.output / f"convergence-{name}.csv", overwrite=True)

    device = f"an {platform.machine()} CPU (threads: {cpu_threads()})" if args.device == "cpu" else args.device
    sections = {
        "run": (
            f"Each bag has {' x '.join(map(str, bag.grid.shape))} voxels of {bag.grid.voxel_size[0]:g} mm, and "
            f"{bag.scan.geometry.views} views of {' x '.join(map(str, bag.scan.geometry.detector_shape))}.\n"
            f"Each algorithm makes {args.passes} passes, on {device}.\n"
            f"The optimum is from {args.optimum_passes} passes of `vr-js`, whose second half still gained "
            f"{' and '.join(settled)}.\nSmaller errors are not resolved."
        ),
        "errors": error_table(errors),
        "claims": claim_table(errors, args.passes),
        "cost": cost_table(args, timed),
        "payoff": payoff,
    }
    publish("convergence.md", sections, args.output)


if __name__ == "__main__":
    main()
