"""Streams a long belt of small bags on a conveyor, with random faults and kills. Writes docs/benchmarks/soak.md."""

import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from reporting import command_line, run_parts, table

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.rough_belts import HARMFUL, HARMLESS, RUN, RoughBelt


def streamed(folder, device, kill_at=None, delay=0.0):
    """The exit status, and each event with the resident bytes then. It is killed `delay` seconds after that bag."""
    flags = ["stream", folder / "belt", "-o", folder / "bags", *RUN, "--device", device, "--json", "--quiet"]
    command, events = [sys.executable, "-m", "jsct_gpu", *map(str, flags)], []
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        for event in map(json.loads, process.stdout):
            events.append(event | {"bytes": psutil.Process(process.pid).memory_info().rss})
            if kill_at is not None and event.get("number", 0) >= kill_at:
                time.sleep(delay)
                process.kill()
                kill_at = None
    return process.returncode, events


def soak(args):
    """The kills fall into the first half, so that the second shows the memory of one process."""
    random, belt = np.random.default_rng(args.seed), RoughBelt(args.bags, args.seed, 2 * HARMLESS + HARMFUL)
    with tempfile.TemporaryDirectory() as name:
        belt.deliver((folder := Path(name)) / "belt")
        kills = np.sort(random.choice(args.bags // 2, args.kills, replace=False))
        runs = [streamed(folder, args.device, bag, random.uniform(0, 0.6)) for bag in kills]
        runs.append(streamed(folder, args.device))
        fates, ledger = belt.judged(folder / "bags"), json.loads((folder / "bags/stream.json").read_text())
    rows = []
    for fault in (*HARMLESS, *HARMFUL):
        own = Counter(fates[number] for number in range(args.bags) if belt.faults[number] == fault)
        rows.append([fault.capitalize(), own.total(), own["whole"], own["reported"]])
    rows.append(["All", *(sum(row[column] for row in rows) for column in (1, 2, 3))])
    told = Counter(event["number"] for _, events in runs for event in events if event["event"] == "bag")
    sizes = [event["bytes"] / 1e6 for event in runs[-1][1] if event["event"] == "bag"]
    quarters, (views,) = [f"{np.median(part):.1f}" for part in np.array_split(sizes, 4)], ledger["views"]
    return (
        table(["Fault in the bag's stretch", "Bags", "Written whole", "Marked or reported"], rows)
        + f"\n\nOf {views['arrived']:,} views, {views['in_bags']:,} ended in bags, {views['empty']:,} in empty belt "
        f"and {views['lost']:,} in losses.\n{len(belt.harmed)} faults lost views, {ledger['losses']} losses were "
        f"reported, and the exit status was {runs[-1][0]}.\nAfter {args.kills} kills, {told.total() - len(told)} bags "
        f"were written again under their own name, and none under another.\nOver the quarters of its {len(sizes)} "
        f"bags, the last process held {', '.join(quarters)} MB."
    )


if __name__ == "__main__":
    parser = command_line(__doc__, parts := {"soak": soak})
    for flag, default in (("--bags", 200), ("--kills", 10), ("--seed", 0)):
        parser.add_argument(flag, type=int, default=default)
    run_parts("soak.md", parts, parser.parse_args())
