"""The paper's experiment on two simulated bags, and the cost of subsets, which it leaves open.

    python benchmarks/convergence.py

writes docs/figures/convergence-*.png and the tables in docs/convergence.md. With -o DIR, all goes there instead,
with each curve as CSV.
"""

import argparse
import math
import os
import platform
import re
import tracemalloc
import warnings
from itertools import pairwise
from pathlib import Path

import jsct_gpu as jsct
from jsct_gpu.comparison import compare
from jsct_gpu.devices.discovery import cpu_threads
from jsct_gpu.reconstruction import plan_memory
from jsct_gpu.simulate import simulate_bag

DOCS = Path(__file__).resolve().parents[1] / "docs"
BAGS = {"rotating": {"scanner": "helical", "seed": 1}, "stationary": {"scanner": "stationary", "seed": 2}}
SUBSETS = (8, 64)
PROBLEM = {"penalty": jsct.Penalty(strength=15000, delta=0.001), "initial": 0.0, "pad": False}
PAPERS_START = ", the paper's start"

# What the paper reports, as (words, subsets, the algorithm that is ahead, its rivals).
RIVALS = ["osa-js", "os-js", "full-js", "fast-js", "sa-gd", "os-gd", "full-gd"]
CLAIMS = [
    ("With 64 subsets, SA-JS beats all the others", 64, "sa-js", RIVALS),
    ("With 8 subsets, Fast-JS is slightly ahead of SA-JS and OSA-JS", 8, "fast-js", ["sa-js", "osa-js"]),
    ("With 64 subsets, SA-JS beats OSA-JS", 64, "sa-js", ["osa-js"]),
    ("Full-JS beats Full-GD", 8, "full-js", ["full-gd"]),
    *(
        (f"With {subsets} subsets, {kind.upper()}-JS beats {kind.upper()}-GD", subsets, f"{kind}-js", [f"{kind}-gd"])
        for kind in ("os", "sa")
        for subsets in SUBSETS
    ),
]


def race(bag, args):
    """The comparison, and each run's error after each pass, by its name and the subsets asked for."""
    runs = {"subsets": SUBSETS, "passes": args.passes, "optimum_passes": args.optimum_passes}
    comparison = compare(bag.scan, bag.grid, device=args.device, **runs, **PROBLEM)
    histories = {(curve.algorithm, n): curve.history for n, curves in comparison.panels.items() for curve in curves}
    for name in ("sa-js", "osa-js"):
        for subsets in SUBSETS:
            run = {"algorithm": name, "subsets": subsets, "passes": args.passes, "table": "initial"}
            try:
                result = jsct.reconstruct(
                    bag.scan, bag.grid, device=args.device, track_objective=True, **run, **PROBLEM
                )
            except jsct.DivergenceError as error:
                result = error.result
            histories[name + PAPERS_START, subsets] = result.history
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
    moments = [(bag, after) for bag in errors for after in (max(passes // 5, 1), passes)]
    rows = []
    for words, subsets, winner, rivals in CLAIMS:
        leads = [
            min(errors[bag][rival, subsets][after - 1] for rival in rivals) / errors[bag][winner, subsets][after - 1]
            for bag, after in moments
        ]
        verdict = "holds" if min(leads) > 1 else "does not hold" if max(leads) <= 1 else "in part"
        rows.append([words, *(number(lead, ".3g") for lead in leads), verdict])
    return table(["Claim", *(f"{bag.capitalize()}, pass {after}" for bag, after in moments), "Verdict"], rows)


def cost_table(args, timed):
    bag, rows, first = simulate_bag(args.cost_preset), [], None
    for subsets in (1, 8, 16, 32, 64, 128):
        run = {"algorithm": "sa-js", "subsets": subsets, "device": args.device}
        history = jsct.reconstruct(bag.scan, bag.grid, passes=4, **run, **PROBLEM).history
        seconds = min(after.seconds - before.seconds for before, after in pairwise(history))
        first = first or seconds
        tracemalloc.start()
        jsct.reconstruct(bag.scan, bag.grid, passes=1, **run, **PROBLEM)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        if args.device != "cpu":
            peak = plan_memory(bag.scan, bag.grid, projector="auto", **run).device_bytes
        stored = subsets * bag.truth.nbytes
        rows.append([subsets, f"{seconds / first:.2f}" if timed else "", f"{peak / 1e6:.0f}", f"{stored / 1e6:.0f}"])
    memory = "Peak memory (MB)" if args.device == "cpu" else "Planned device memory (MB)"
    return table(["Subsets", "Time of a pass, relative", memory, "A volume for each subset would take (MB)"], rows)


def number(value, form=".1e"):
    return format(value, form) if math.isfinite(value) else "diverged"


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, metavar="DIR")
    parser.add_argument("--preset", default="tiny", help="the bags' size (default: tiny)")
    parser.add_argument("--cost-preset", default="medium", help="the size for time and memory (default: medium)")
    parser.add_argument("--passes", type=int, default=100)
    parser.add_argument("--optimum-passes", type=int, default=1000)
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    args = parser.parse_args()
    figures = args.output or DOCS / "figures"
    figures.mkdir(parents=True, exist_ok=True)
    timed = args.device == "cpu" or not os.environ.get("SOFTCUDA")  # an emulated GPU's times mean nothing
    warnings.simplefilter("once", jsct.JsctWarning)

    errors, settled = {}, []
    for name, settings in BAGS.items():
        print(f"the {name} bag", flush=True)
        bag = simulate_bag(args.preset, **settings)
        comparison, errors[name] = race(bag, args)
        settled.append(f"{comparison.resolution:.0e} ({name})")
        comparison.save_plot(figures / f"convergence-{name}.png", overwrite=True, title=f"The {name} bag", times=timed)
        if args.output and timed:
            comparison.save_csv(args.output / f"convergence-{name}.csv", overwrite=True)

    device = f"{cpu_threads()} threads of an {platform.machine()} CPU" if args.device == "cpu" else args.device
    sections = {
        "run": (
            f"The bags are of the `{args.preset}` preset, {' x '.join(map(str, bag.grid.shape))} voxels, and ran on "
            f"{device}. Each algorithm makes {args.passes} passes. The optimum is from {args.optimum_passes} passes of "
            f"`vr-js`, whose second half still gained {' and '.join(settled)}; smaller errors are not resolved."
        ),
        "errors": error_table(errors),
        "claims": claim_table(errors, args.passes),
        "cost": f"SA-JS on the `{args.cost_preset}` bag:\n\n{cost_table(args, timed)}",
    }
    report = "\n\n".join(sections.values()) + "\n"
    print(report)
    if args.output:
        (args.output / "convergence.md").write_text(report)
        return
    page = (DOCS / "convergence.md").read_text()
    marked = re.compile(r"<!-- (\w+) -->\n.*?<!-- end -->", re.DOTALL)
    (DOCS / "convergence.md").write_text(
        marked.sub(lambda at: f"<!-- {at[1]} -->\n{sections[at[1]]}\n<!-- end -->", page)
    )


if __name__ == "__main__":
    main()
