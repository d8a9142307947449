"""What the benchmarks share: timing on a noisy machine, and writing their tables into the docs."""

import argparse
import os
import platform
import re
import time
from pathlib import Path

import numpy as np

from jsct_gpu.devices.discovery import cpu_threads
from jsct_gpu.simulate import WATER

DOCS = Path(__file__).resolve().parents[1] / "docs"
DATA = DOCS.parents[1] / "shared" / "data"  # public scans, which are not part of the project
HU = WATER / 1000
EMULATED = bool(os.environ.get("SOFTCUDA"))  # such a GPU's times mean nothing


def machine():
    info = Path("/proc/cpuinfo")
    named = info.exists() and re.search(r"model name\s*: (.+)", info.read_text())
    return f"{cpu_threads()} thread{'s' * (cpu_threads() > 1)} of an {named[1] if named else platform.machine()}"


def best_seconds(tasks, rounds):
    """Each task's fastest run. They take turns, so that all meet the same disturbances; the first round warms up."""
    seconds = {name: [] for name in tasks}
    for _ in range(rounds + 1):
        for name, task in tasks.items():
            began = time.perf_counter()
            task()
            seconds[name].append(time.perf_counter() - began)
    return {name: min(values[1:]) for name, values in seconds.items()}


def rms_hu(volume, other, where=True):
    return float(np.sqrt(np.mean(np.square(volume - other, dtype=np.float64), where=where))) / HU


def soft_voxels(truth):
    """Neither air nor metal."""
    return (truth > 0.05 * WATER) & (truth < 3 * WATER)


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def publish(page, sections, folder=None):
    """Prints the sections. They replace their marked places in a page of the docs, or else go to `folder`."""
    report = "\n\n".join(sections.values()) + "\n"
    print(report, flush=True)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / page).write_text(report)
        return

    def replaced(found):
        return f"<!-- {found[1]} -->\n{sections[found[1]]}\n<!-- end -->" if found[1] in sections else found[0]

    path = DOCS / "benchmarks" / page
    path.write_text(re.sub(r"<!-- (?!end)(\w+) -->\n.*?<!-- end -->", replaced, path.read_text(), flags=re.S))


class Skipped(Exception):
    """Says why this machine cannot run a part."""


def public_data(name):
    if not (DATA / name).exists():
        raise Skipped(f"{DATA / name} is missing")
    return DATA / name


def command_line(description, parts):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--device", default="cpu")
    return parser


def run_parts(page, parts, args):
    """Each part is a function of the command line that returns its text, which is published at once."""
    sections = {}
    for name in args.only:
        try:
            sections[name] = parts[name](args)
        except Skipped as reason:
            print(f"{name} is skipped: {reason}")
            continue
        publish(page, sections if args.output else {name: sections[name]}, args.output)


def joined(values, form=".2f"):
    return " / ".join(format(value, form) for value in values)
