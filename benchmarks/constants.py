"""What each constant of the engine is worth, on data that we did not make.

    python benchmarks/constants.py

halves and doubles each, and rewrites the tables in docs/benchmarks/constants.md. With -o DIR, they go there instead.
--constants takes some of them. It needs the public scans beside the checkout.
"""

import warnings
from contextlib import contextmanager
from functools import cache, partial
from pkgutil import resolve_name
from unittest.mock import patch

import numpy as np
from judging import assembled, xcist_scan, xcist_truth
from measured import NAMES, measured
from reporting import command_line, joined, run_parts, table

import jsct_gpu as jsct
from jsct_gpu.engine.driver import Driver
from jsct_gpu.engine.job import plan_whole
from jsct_gpu.engine.parts.scans import part_of
from jsct_gpu.engine.run import Run
from jsct_gpu.engine.verdict import judge, judge_fit
from jsct_gpu.model.catalog import ALGORITHMS, Recipe
from jsct_gpu.model.detector import slid

CONSTANTS = {  # by the run that they act on
    "default": {
        "physics.model_error": "_ERROR _LEAST_ERROR _EDGE_ERROR _MOST_EDGE_ERROR _ROW_BLUR _PARTIAL_VOLUME _DEEPEST",
        "engine.defaults": "_STRENGTH _NOISE_DELTA _EDGE _METAL",
        "algorithms.priors.relief": "_HIGHEST _REACH",
        "algorithms.corrections.metal": "_METAL_ERROR",
        "engine.stopping": "_SETTLED _PASSES",
        "engine.run": "_BRIGHTEST",
        "algorithms.analytic": "_SHARPNESS _LEAST_SEEN",
        "algorithms.curvature": "_LEAST_SHARE _MOST_SHARE _NEIGHBOR_WEIGHT",
        "algorithms.variance_reduced": "_APPROACHES _CYCLE _STEP _MOST_MOMENTUM _APPROACH_MOMENTUM "
        "_REACH_IN_ORDER_WEIGHTED _MOST_IN_ORDER",
    },
    "sa-js": {"algorithms.steps": "_PAST_THE_WHOLE _PAST_ONE_SUBSET _FLATTER"},
    "poisson": {
        "engine.defaults": "_TOLERANCE _DELTA",
        "algorithms.variance_reduced": "_SHORT_CYCLE _REACH_IN_ORDER _REACH_SHUFFLED",
        "algorithms.guard": "_RUNAWAY",
        "algorithms.monitor": "_FASTEST_RATIO _SLOWEST_RATIO _ROOM",
    },
    "poisson by sa-js": {"algorithms.monitor": "LEAST_STEPS _SLOWEST_DECAY"},
    "given start": {"algorithms.guard": "_POOR_START"},
    "added momentum": {"algorithms.paper": "_LONGEST_ON_AN_AVERAGE"},
    "extent": {
        "engine.extent.padding": "_LEAST_LOSS _BEYOND_THE_FIELD",
        "engine.extent.trimming": "_MARGIN _UPRIGHT",
        "engine.extent.faint": "_CELLS _FAINTEST",
        "physics.silhouettes": "_ROWS_IN_A_CELL SURE _WIDEST_POOL",
    },
    "spectrum": {"physics.hardening": "_DEEPEST _LIGHT_REACH _ACCURACY", "algorithms.corrections": "Correction.every"},
    "two energies": {
        "engine.energies": "DEPTH",
        "engine.composition": "_EXCHANGES",
        "engine.stopping": "_SETTLED_MIXTURE",
    },
    "rings": {
        "physics.gains": "_SUPPLE _STIFF _BEND _OUTLIER _CHANCE _IN_AIR _STEEPEST_RING _WIDEST_RING _ROUNDS "
        "_ROWS_ALIKE _LARGEST",
        "algorithms.corrections.rings": "_INVISIBLE",
    },
    "slabs": {"engine.parts.cutting": "GUARD"},
    "belt": {"engine.belt.slicing": "_LAG _AHEAD _BEYOND"},
    "alarms": {
        "engine.verdict": "_POOR_FIT _ODD _LEAST_ODD _NEIGHBORS _VISIBLE _WILD _STALLED _REBOUND _PASSES_TO_RECOVER "
        "_PASSES_TO_SETTLE _STABLE_CYCLE",
        "algorithms.fit": "_ROWS_IN_A_BAND _FARTHEST _FORGIVEN _UNFORGIVEN",
    },
}
RUNS = {f"{module}.{n}": run for run, own in CONSTANTS.items() for module, names in own.items() for n in names.split()}
OPTIONS = {"sa-js": {"algorithm": "sa-js"}, "poisson": {"model_error": 0}, "slabs": {"slabs": 3}}
OPTIONS |= {"poisson by sa-js": {"model_error": 0, "algorithm": "sa-js"}, "added momentum": {"algorithm": "new"}}
OPTIONS["given start"] = {"model_error": 0}
GAINS = 0.01  # the spread of those that are put in, for the constants of rings
COLUMNS = ["Constant", "Value", "XCIST", "Its solids", *(f"`{name}`" for name in NAMES), "Work"]


@cache
def problem(name):
    return (xcist_scan("70keV", spectrum="none"), xcist_truth().grid) if name == "xcist" else measured(name)[:2]


@contextmanager
def counted_work():
    """Yields a list that gets the voxels of each pass."""
    work, advance = [], Run.advance
    with patch.object(Run, "advance", lambda run, runs: (work.append(run.backend.grid.size), advance(run, runs))):
        yield work


def solved(run, name, device):
    """The volume, and the work that it took."""
    (scan, grid), options = problem(name), {"algorithm": "vr-js", "device": device} | OPTIONS.get(run, {})
    if run == "rings":
        gains = 1 + GAINS * np.random.default_rng(0).standard_normal(scan.geometry.detector_shape)
        scan, options["rings"] = jsct.Scan(scan.counts * gains, scan.blank, scan.geometry, find_bad_rays=False), True
    if run == "given start":
        options["initial"] = usual("default", name, device)[0][:, ::-1]  # a poor one
    with counted_work() as work, patch.dict(ALGORITHMS, new=Recipe("random", "average", "jensen", momentum=True)):
        if run == "two energies":
            volume = jsct.decompose([xcist_scan("140kVp"), xcist_scan("80kVp")], grid, **options).at(70)
        elif run == "belt":
            pieces = (part_of(scan, views) for views in np.array_split(np.arange(scan.geometry.views), 40))
            volume = assembled(jsct.stream(pieces, grid, **options), grid)
        else:
            volume = jsct.reconstruct(xcist_scan("140kVp") if run == "spectrum" else scan, grid, **options).volume
    return volume, sum(work)


usual = cache(solved)


def scores(solve, run, device):
    """The errors of COLUMNS, and then the work for each scan."""
    truth, helical = xcist_truth(), run in ("spectrum", "two energies", "slabs", "belt")
    found = {name: solve(run, name, device) for name in ("xcist", *(() if helical else NAMES))}
    if run in ("rings", "slabs", "belt"):
        off = {name: volume - usual("default", name, device)[0] for name, (volume, _) in found.items()}
        bag, solids = off.pop("xcist"), np.any(list(truth.solids.values()), axis=0)
        errors = [np.linalg.norm(each) for each in (bag[truth.non_metal], bag[solids], *off.values())]
    else:
        errors = [truth.score(found["xcist"][0])[name] for name in ("non_metal", "interiors")]
        errors += [measured(name).error(found[name][0]) for name in list(found)[1:]]
    return np.array([*errors, *[np.nan] * (5 - len(errors)), *(work for _, work in found.values())])


def halved_and_doubled(name, measure):
    """The first cells of its row, and `measure()` for each."""
    value, found = resolve_name(f"jsct_gpu.{name}"), []
    # A momentum or a ratio m adds up 1 / (1 - m) steps, and it is those that are halved and doubled.
    for other in (
        (2 * value - 1, (1 + value) / 2) if "MOMENTUM" in name or "SLOWEST_RATIO" in name else (value / 2, 2 * value)
    ):
        with patch(f"jsct_gpu.{name}", type(value)(other)):
            found.append(measure())
    return [f"`{'.'.join(name.split('.')[-2:])}`", f"{value:.3g}"], np.transpose(found)


def changes(runs, args):
    rows = []
    for name in (name for name in args.constants if RUNS[name] in runs):
        before = scores(usual, RUNS[name], args.device)
        cells, after = halved_and_doubled(name, partial(scores, solved, RUNS[name], args.device))
        ratios = after / before[:, None]
        for pair in np.rint(100 * (np.vstack([ratios[:5], ratios[5:].mean(axis=0)]) - 1)) + 0.0:
            cells.append("" if np.isnan(pair[0]) else joined(pair, "+.0f").replace("+0", "0"))
        rows.append(cells)
        print(*cells, sep=" | ", flush=True)
    return table(COLUMNS, rows)


def trials(name):
    """Scans and options, each with whether it deserves a warning."""
    scan, _ = problem(name)
    views, _, columns = scan.geometry.shape
    for rays in (np.s_[views // 2, :, columns // 4 : -columns // 4], np.s_[..., columns // 3]):
        counts = scan.counts.astype(np.float32)
        counts[rays] *= 0.5
        yield jsct.Scan(counts, scan.blank, scan.geometry, find_bad_rays=False), {}, True
    yield jsct.Scan(scan.counts, scan.blank, slid(scan.geometry, 4), find_bad_rays=False), {}, True
    yield scan, {}, False
    for passes in (6, 12, 30) if name in ("discs", "tooth") else ():
        paper = {"model_error": 0, "passes": passes}
        yield scan, paper | {"algorithm": "sa-js"}, False
        yield scan, paper | {"algorithm": "osa-js", "subsets": 4}, False
        yield scan, paper | {"algorithm": "osa-js", "subsets": 48, "table": "initial"}, True


def alarms(args):
    """Each trial is solved once, and then judged with each value."""
    ended = []
    for name in ("xcist", *NAMES):
        for scan, options, faulty in trials(name):
            driver = Driver(*plan_whole([scan], problem(name)[1], {"algorithm": "vr-js"} | options), "cpu")
            driver.start()
            ended.append((driver, driver._iterate(None, None), faulty, bool(options)))

    def mistakes():
        wrong = [0, 0]
        for driver, status, faulty, of_the_algorithm in ended:
            (run,), xs = driver.runs, driver.xs
            said = (
                judge(driver.plan, run, xs, status)[1]
                if of_the_algorithm
                else "warning" in judge_fit(run, xs, status, driver.plan.grid)
            )
            wrong[faulty] += bool(said) != faulty
        return wrong

    faults = sum(faulty for _, _, faulty, _ in ended)
    rows = [["As they are", "", *mistakes()]]
    for name in (name for name in args.constants if RUNS[name] == "alarms"):
        cells, found = halved_and_doubled(name, mistakes)
        rows.append([*cells, *(joined(pair, "d") for pair in found)])
    return table(["Constant", "Value", f"False alarms, of {len(ended) - faults}", f"Missed, of {faults}"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jsct.JsctWarning)
    parts = {
        "image": partial(changes, ("default", "sa-js", "added momentum", "extent", "spectrum", "two energies")),
        "poisson": partial(changes, ("poisson", "poisson by sa-js", "given start")),
        "distance": partial(changes, ("rings", "slabs", "belt")),
        "alarms": alarms,
    }
    parser = command_line(__doc__, parts)
    parser.add_argument("--constants", nargs="+", choices=RUNS, default=list(RUNS), metavar="NAME")
    run_parts("constants.md", parts, parser.parse_args())
