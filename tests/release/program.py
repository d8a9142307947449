"""A user's program against release 37b8d48. It uses every documented name and flag, and must never need a change.

`python program.py FOLDER`, run with that release, wrote the files in `files/`.
"""

import json
import sys
from pathlib import Path

import numpy as np

import jsct_gpu as jsct
from jsct_gpu.simulate import simulate_bag

GRID = jsct.Grid((6, 12, 14), 10.0, center=(0, 1.0, -2.0))
CONE = {"source_to_axis": 400.0, "source_to_detector": 700.0, "detector_shape": (4, 24), "pixel_size": 15.0}
PENALTY = jsct.Penalty(strength=2e6, delta=1e-3, neighbors=6)
ALGORITHMS = ["sa-js", "osa-js", "os-js", "full-js", "fast-js", "sa-gd", "os-gd", "full-gd", "vr-js"]
PASSES = 14
# Each checkpoint's passes and arguments. Most leave the penalty, and the last the grid too, to the defaults.
CHECKPOINTS = {
    "sa-js": (3, {}),
    "sa-js-stated": (2, {"penalty": PENALTY, "subsets": 4, "seed": 3}),
    "vr-js-after-its-start": (1, {"algorithm": "vr-js"}),
    "vr-js-in-its-opening": (4, {"algorithm": "vr-js", "smoothing": 2.0}),
    "vr-js-from-zero": (4, {"algorithm": "vr-js", "initial": 0.0}),
    "vr-js-in-a-cycle": (8, {"algorithm": "vr-js"}),
    "vr-js-on-the-default-grid": (6, {"algorithm": "vr-js", "grid": None}),
}


def geometries():
    angles, detector = np.arange(36) * 10.0, {"detector_offset": (0.5, -1.25), "detector_tilt_deg": 2.0}
    helix = jsct.Geometry.helical(views=72, views_per_turn=36, feed_per_turn=30.0, curved=True, **CONE)
    return {
        "helical": helix,
        "reversed": jsct.Geometry.helical(views=72, views_per_turn=-36, feed_per_turn=-30, start_angle_deg=9, **CONE),
        "circular": jsct.Geometry.circular(angles_deg=angles, curved=False, **CONE, **detector),
        "stationary": jsct.Geometry.stationary(views=68, feed_per_cycle=15.0, sources=17, **CONE),
        "listed": jsct.Geometry.stationary(views=72, feed_per_cycle=30.0, source_angles_deg=angles, **CONE),
        "parallel": jsct.Geometry.parallel(angles_deg=angles / 2, detector_shape=(4, 24), pixel_size=9.0, **detector),
        "vectors": jsct.Geometry.from_vectors(helix.vectors, (4, 24), detector_radius=800.0, beam="cone"),
    }


def phantom():
    z, y, x = np.ix_(*GRID.coordinates())
    return (0.02 * ((z / 24) ** 2 + (y / 45) ** 2 + (x / 55) ** 2 < 1) * (1 + (x > 10) * (y < 0))).astype(np.float32)


def new_scan():
    geometry, random = geometries()["helical"], np.random.default_rng(0)
    blank = random.uniform(9e3, 1.1e4, geometry.detector_shape)
    counts = random.poisson(blank * np.exp(-jsct.projector(geometry, GRID).forward(phantom())))
    return jsct.Scan(counts, blank, geometry, mask=random.random(geometry.shape) < 0.01)


def resume(scan, name, **changes):
    return jsct.reconstruct(scan, **{"grid": GRID, "device": "cpu"} | CHECKPOINTS[name][1] | changes)


def numbers_of_the_api(scan):
    """From calls that state the penalty, and from those that need none."""
    found = {}

    def run(name, grid=GRID, scan=scan, **options):
        result = jsct.reconstruct(scan, grid, **{"penalty": PENALTY, "device": "cpu", "passes": 9} | options)
        found[name], found[f"{name}: passes"] = result.volume, len(result.history)
        return result

    for name, geometry in geometries().items():
        pair = jsct.projector(geometry, GRID, device="cpu", kind="native")
        assert (pair.device, pair.kind, pair.matched) == ("cpu", "native", True)
        found[f"{name}: pair"] = pair.back(pair.forward(phantom()))
    for algorithm in ALGORITHMS:
        run(algorithm, algorithm=algorithm, subsets=4)
    run("to the default tolerance", passes=None)
    run("vr-js to a tolerance", algorithm="vr-js", passes=60, tolerance=1e-3)
    run("vr-js from zero", algorithm="vr-js", initial=0.0, passes=PASSES)
    run("vr-js from a volume", algorithm="vr-js", initial=phantom())
    run("vr-js from a poor volume", algorithm="vr-js", initial=10 * phantom()[::-1, ::-1] + 0.1, passes=PASSES)
    run("default grid", None, initial="auto")
    run("padded", jsct.Grid((2, 8, 8), 10.0), pad=True)
    run("not padded", jsct.Grid((6, 10, 12), 10.0), pad=False)
    run("listed subsets", subsets=[np.arange(k, 72, 3) for k in range(3)], seed=4, table="initial")
    run("26 neighbours", penalty=jsct.Penalty(1e6, None, 26), solver="trust-region", projector="native")
    run("no penalty", penalty=jsct.Penalty(0), solver="closed-form")
    run("scaled bound", algorithm="full-gd", lipschitz="scaled")
    run("own projector", projector=jsct.projector(scan.geometry, GRID), subsets=2)
    integrals = np.log(scan.blank / np.maximum(scan.counts, 1))
    run("line integrals", scan=jsct.Scan.from_line_integrals(integrals, scan.geometry, blank=1e4, mask=scan.mask))

    def watch(progress):
        assert progress.volume.shape == GRID.shape
        assert progress.expected_passes <= progress.most_passes
        return progress.record.passes == 5

    result = run("stopped", callback=watch, track_objective=True)
    assert (result.status, result.grid, result.versions["jsct_gpu"]) == ("stopped", GRID, jsct.__version__)
    last = result.history[-1]
    assert last.seconds > 0
    found |= {f"history: {name}": getattr(last, name) for name in ("passes", "change", "objective", "distance")}
    found["objective"] = jsct.objective(
        scan, GRID, phantom(), penalty=PENALTY, smoothing=1, device="cpu", projector="auto"
    )
    choices = {"algorithm": "vr-js", "subsets": 4, "projector": "auto", "penalty": PENALTY, "pad": False}
    plan = jsct.plan_memory(scan, GRID, device="cpu", **choices)
    assert plan.host_bytes > plan.device_bytes == 0
    for kind in (jsct.InputError, jsct.DeviceError, jsct.MemoryLimitError, jsct.DivergenceError):
        assert issubclass(kind, jsct.JsctError)
    assert issubclass(jsct.InputError, ValueError) and issubclass(jsct.JsctWarning, Warning)

    bag = simulate_bag("tiny", seed=2, scanner="stationary", photons=1e4, metal=2, view_fraction=0.25)
    return found | {"bag: counts": bag.scan.counts[::16], "bag: truth": bag.truth[::5], "bag: grid": bag.grid.shape}


def numbers_of_the_commands(scan, folder, jsct_command):
    """`jsct_command` runs a command line, and returns its exit status."""

    def command(line):
        assert jsct_command([word.format(folder) for word in line.split()]) == 0, line

    scan.save(folder / "scan.h5", overwrite=True)
    problem = (
        "--shape 6 12 14 --voxel-size 10 --grid-center 0 1 -2 --no-pad --strength 2e6 --delta 0.001 --neighbors 26 "
        "--device cpu --projector native --initial 0.001 --seed 2 --solver trust-region --table data --lipschitz power"
    )
    run = f"--algorithm osa-js --subsets 3 --passes 4 --tolerance 1e-6 --track-objective {problem}"
    command(f"reconstruct {{0}}/scan.h5 -o {{0}}/a.h5 {run} --checkpoint {{0}}/saved --checkpoint-every 2 --quiet")
    command(f"batch {{0}}/scan.h5 --output {{0}}/many --format h5 --workers 1 {run} -q")
    command(f"compare {{0}}/scan.h5 -o {{0}} --algorithms os-js --subsets 2 4 --passes 2 --optimum-passes 20 {problem}")
    for ending in ("tif", "nii", "nii.gz", "png", "dcs --water 0.019 --bag-id B7"):
        command(
            f"reconstruct {{0}}/scan.h5 --passes 1 --smoothing 2 --pad --device cpu --overwrite -o {{0}}/b.{ending}"
        )
    bag = "--preset tiny --seed 1 --scanner helical --photons 1e4 --metal 0 --view-fraction 0.25"
    command(f"simulate -o {{0}}/bag.h5 --truth {{0}}/truth.h5 {bag}")
    command(f"demo -o {{0}}/demo --passes 2 --device cpu {bag}")
    command("info {0}/a.h5 -o {0}/a.png --overwrite")
    command("devices")

    import h5py

    with h5py.File(folder / "raw.h5", "w") as file:
        file["frames"], file["integrals"] = scan.counts.swapaxes(0, 1) + 50, np.log(1e4 / np.maximum(scan.counts, 1))
        file["flats"], file["darks"], file["bad"] = scan.blank[0] + 50, np.full((4, 24), 50.0), np.eye(4, 24)
    (folder / "angles.txt").write_text("\n".join(str(10 * n) for n in range(-2, 72)))
    (folder / "scanner.toml").write_text(
        'kind = "helical"\nsource_to_axis = 400\nsource_to_detector = 700\npixel_size = 14\nfeed_per_turn = 30\n'
    )
    reading = (
        "--geometry {0}/scanner.toml --center 11.5 --pixel-size 15,15 --angles {0}/angles.txt --angle-unit deg "
        "--angle-entries 2:74 --mask /bad --bin 1,2 --views 0:72:2 --rows 0:4"
    )
    frames = "--data frames --axes row,view,column --flats /flats --darks /darks"
    command(f"reconstruct {{0}}/raw.h5 -o {{0}}/c.h5 {run} {reading} {frames}")
    command(f"reconstruct {{0}}/raw.h5 -o {{0}}/d.h5 {run} {reading} --data integrals --line-integrals --blank 1e4")
    command(f"info {{0}}/raw.h5 -o {{0}}/raw.png {reading} {frames}")

    outcomes = []
    summary = jsct.batch(
        [folder / "scan.h5"],
        folder / "many",
        grid=GRID,
        format="h5",
        overwrite=False,
        scheduler=None,
        workers=1,
        device="cpu",
        scan_options={"bin": 1},
        output_options={},
        callback=outcomes.append,
        passes=1,
    )
    assert (summary.outcomes, summary.skipped, summary.done, summary.failed) == (outcomes, outcomes, [], [])
    assert summary.seconds > summary.bags_per_hour == 0
    assert {"input", "output", "status", "error", "device", "seconds", "warnings"} <= set(vars(outcomes[0]))
    found = {
        f"command: {name}": jsct.load_result(folder / f"{name}.h5").volume for name in ("a", "many/scan", "c", "d")
    }
    return found | {"command: bag": jsct.load_scan(folder / "bag.h5").counts[::16]}


def described(result):
    history = [vars(record) for record in result.history]
    return {"settings": result.settings, "status": result.status, "versions": result.versions, "history": history}


def write_files(folder):
    import tempfile

    from jsct_gpu.cli.main import main

    scan = new_scan()
    scan.save(folder / "scan.h5")
    result = jsct.reconstruct(scan, GRID, passes=5, track_objective=True, device="cpu")
    result.save(folder / "result.h5", overwrite=False)
    (folder / "result.json").write_text(json.dumps(described(result), indent=1) + "\n")
    found = {"counts": scan.counts, "blank": scan.blank, "mask": scan.mask, "result": result.volume}
    for name, (passes, _) in CHECKPOINTS.items():
        resume(scan, name, passes=passes, checkpoint=folder / f"{name}.checkpoint", checkpoint_every=passes)
        found[f"checkpoint: {name}"] = resume(scan, name, passes=PASSES).volume
    with tempfile.TemporaryDirectory() as scratch:
        found |= numbers_of_the_api(scan) | numbers_of_the_commands(scan, Path(scratch), main)
    np.savez_compressed(folder / "numbers.npz", **found)


if __name__ == "__main__":
    write_files(Path(sys.argv[1]))
