"""Speed and memory, beside the peers.

    python benchmarks/performance.py

runs each part that this machine can, and rewrites its table in docs/benchmarks/performance.md and its numbers in
docs/figures/performance.json. With -o DIR, both go there instead.
"""

import argparse
import json
from importlib.util import find_spec
from pathlib import Path

import against_release
import cpu_costs
import gpu_costs
import gpu_estimates
import gpu_whole_call
import peers
from reporting import DOCS, publish

from jsct_gpu.devices.discovery import cuda_problem


def without(*peers):
    return None if all(map(find_spec, peers)) else "the peers are missing: pip install '.[peers]'"


def without_nvrtc():
    return None if find_spec("cupy") else "NVRTC is missing: pip install '.[cuda]'"


# Each part returns its numbers and its text. Beside it is what says why it cannot run.
PARTS = {
    "pairs": (peers.pairs, lambda: without("itk", "mbirjax")),
    "race": (peers.race, lambda: without("itk", "mbirtorch")),
    "cpu": (cpu_costs.ratios, None),
    "release": (against_release.kernels, lambda: against_release.unavailable() or without_nvrtc()),
    "release_run": (against_release.whole_run, against_release.unavailable),
    "last_release": (against_release.defaults, against_release.unavailable),
    "paper": (cpu_costs.paper_bag, None),
    "registers": (gpu_costs.registers, without_nvrtc),
    "counts": (gpu_costs.passes, cuda_problem),
    "plan": (gpu_costs.paper_plan, cuda_problem),
    "host": (gpu_costs.host, cuda_problem),
    "least_pairs": (gpu_estimates.pairs, gpu_estimates.without_profile),
    "least_passes": (gpu_estimates.passes, gpu_estimates.without_profile),
    "whole_call": (gpu_whole_call.whole_call, lambda: gpu_estimates.without_profile() or against_release.unavailable()),
    "least_run": (gpu_estimates.whole_run, gpu_estimates.without_profile),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--passes", type=int, help="of least_run; by default, as many as the medium bag takes")
    args = parser.parse_args()
    path, sections = (args.output or DOCS / "figures") / "performance.json", {}
    for name in args.only:
        measure, obstacle = PARTS[name]
        if reason := obstacle and obstacle():
            print(f"{name} is skipped: {reason}")
            continue
        numbers, sections[name] = measure(args.passes) if name == "least_run" else measure()
        publish("performance.md", sections if args.output else {name: sections[name]}, args.output)
        everything = json.loads(path.read_text()) if path.exists() else {}
        path.write_text(json.dumps(everything | {name: numbers}, indent=1) + "\n")


if __name__ == "__main__":
    main()
