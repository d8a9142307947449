"""A user's program against release 7f1ba40, with the names and flags that it added. It must never need a change.

`python program_7f1ba40.py FOLDER`, run with that release, wrote the files in `files-7f1ba40/`.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, Ellipsoid, line_integrals, simulate_belt

CONE = {"source_to_axis": 200.0, "source_to_detector": 400.0, "detector_shape": (2, 16), "pixel_size": 16.0}
GRID, LONG_GRID = jsct.Grid((4, 12, 12), 8.0), jsct.Grid((48, 12, 12), 8.0)
PENALTY, PASSES = jsct.Penalty(2e6, 1e-3), 14
# Each checkpoint's number of scans, passes and arguments.
CHECKPOINTS = {
    "sa-js": (1, 4, {}),
    "sa-js-rings": (1, 4, {"rings": True}),
    "vr-js": (1, 6, {"algorithm": "vr-js"}),
    "vr-js-stated": (1, 8, {"algorithm": "vr-js", "penalty": PENALTY, "rings": True}),
    "decompose": (2, 5, {"algorithm": "vr-js"}),
    "decompose-stated": (2, 4, {"penalty": PENALTY, "initial": "auto", "subsets": 3}),
}
SPLIT = {"algorithm": "vr-js", "passes": PASSES, "device": "cpu"}
SPLIT_CALLS = PASSES + 5  # of the callback, before the split run was stopped: within its second slab
BELT_FLAGS = "--shape 1 12 12 --voxel-size 8 --algorithm vr-js --device cpu --gap 24 --threshold 0.002 --format h5"
BELT_PIECES, FIRST_PIECES = 24, 14


def helix(turns, start=0.0):
    return jsct.Geometry.helical(views=24 * turns, views_per_turn=24, feed_per_turn=16, start_angle_deg=start, **CONE)


def bag(z=0.0, length=28):
    return [Ellipsoid((z, 0, 0), (length, 70, 80), 0.02), Box((z, 10, -12), (length / 2, 20, 24), 0.04)]


def tube_scan(kvp, start):
    """Softer beams are attenuated more. With scatter, and pixels of uneven gain."""
    geometry, random = helix(3, start), np.random.default_rng(kvp)
    gains = 1 + 0.01 * random.standard_normal(geometry.detector_shape)
    counts = random.poisson(2e4 * gains * np.exp(-((140 / kvp) ** 0.3) * line_integrals(bag(), geometry)) + 40)
    spectrum = jsct.Spectrum.tube(kvp, filters={"Al": 3.0}, detector="integrating", inherent_mm=2)
    return jsct.Scan(counts, 2e4, geometry, spectrum=spectrum, background=40.0, find_bad_rays=False)


def belt():
    """Two bags."""
    geometry, shapes = helix(24), bag(-90, 110) + bag(90, 110)
    return jsct.Scan(np.random.default_rng(0).poisson(2e4 * np.exp(-line_integrals(shapes, geometry))), 2e4, geometry)


def pieces(scan):
    for views in np.split(np.arange(scan.geometry.views), BELT_PIECES):
        geometry = jsct.Geometry.from_vectors(scan.geometry.vectors[views], scan.geometry.detector_shape)
        yield jsct.Scan(scan.counts[views], scan.blank, geometry, find_bad_rays=False)


def deliver(scan, folder, count):
    folder.mkdir(exist_ok=True)
    for number, piece in zip(range(count), pieces(scan), strict=False):
        piece.save(folder / f"piece-{number:03}.h5", overwrite=True)
    if count == BELT_PIECES:
        (folder / "END").touch()


def follow(source, output, jsct_command):
    return jsct_command(["stream", str(source), "-o", str(output), "--wait", "0", *BELT_FLAGS.split()])


def resume(scans, name, **changes):
    """The result, and its attenuation."""
    count, _, options = CHECKPOINTS[name]
    options = {"grid": GRID, "device": "cpu"} | options | changes
    made = jsct.reconstruct(scans[0], **options) if count == 1 else jsct.decompose(scans, **options)
    return made, made.volume if count == 1 else made.at(70.0)


def numbers_of_the_api(scans):
    """From calls that state the penalty."""
    high, stated = scans[0], {"penalty": PENALTY, "device": "cpu", "passes": 12, "algorithm": "vr-js"}
    beam = {"energy_kev": 60.0, "materials": ["water", "aluminium"], "model_error": 0, "metal_above": 0}
    result = jsct.reconstruct(high, GRID, skip_air=False, rings=False, track_objective=True, **stated, **beam)
    assert result.fit.keys() >= {"misfit", "worst_view", "view_misfit", "worst_column", "column_misfit"}
    assert result.settings.keys() >= {"padding", "trim", "momentum", "retreats", "strength", "delta", "neighbors"}
    found = {"spectrum": result.volume, "objective": jsct.objective(high, GRID, result.volume, penalty=PENALTY, **beam)}
    maps = jsct.decompose(scans, GRID, energy_kev=60.0, **stated)
    assert len(maps.settings["scans"]) == len(maps.fit["scans"]) == len(maps.energies_kev) == 2
    assert (maps.materials, maps.grid, maps.status, len(maps.history)) == (("water", "iron"), GRID, "completed", 12)
    found |= {"maps: density": maps.electron_density, "maps: at": maps.at(60.0)}
    assert jsct.Spectrum(high.spectrum.energies_kev, high.spectrum.weights) == high.spectrum
    slabs = list(jsct.stream(pieces(belt()), LONG_GRID, **stated))
    assert all(slab.settings["lost"] == [] for slab in slabs)
    piece = next(simulate_belt("tiny", bags=1, seed=1, view_fraction=0.25, aperture=2, focal_spot=1, spectrum=120))
    return found | {"belt: counts": piece.counts}


def described(made):
    history = [vars(record) for record in made.history]
    return {name: getattr(made, name) for name in ("settings", "status", "fit", "versions")} | {"history": history}


def write_split_run(scan, path):
    from unittest.mock import patch

    room = (1 << 26) + 0.55 * (jsct.plan_memory(scan, LONG_GRID, **SPLIT).host_bytes - (1 << 26))
    calls = []

    def stop(progress):
        calls.append(progress)
        return len(calls) == SPLIT_CALLS

    with patch("jsct_gpu.engine.memory.free_host_bytes", lambda: int(room)):
        assert jsct.reconstruct(scan, LONG_GRID, checkpoint=path, callback=stop, **SPLIT).status == "stopped"
        result = jsct.reconstruct(scan, LONG_GRID, **SPLIT)
    return {"split": result.volume, "split: slabs": result.settings["slabs"]}


def write_files(folder):
    from jsct_gpu.cli.main import main

    scans, long = [tube_scan(140, 0.0), tube_scan(80, 97.0)], belt()
    for name, scan in zip(("high", "low", "belt"), (*scans, long), strict=True):
        scan.save(folder / f"{name}.h5")
    high = scans[0]
    found = {"counts": high.counts, "background": high.background, **vars(high.spectrum)}
    maps = jsct.decompose(scans, GRID, passes=5, initial="auto", device="cpu")
    maps.save(folder / "maps.h5")
    (folder / "maps.json").write_text(json.dumps(described(maps), indent=1) + "\n")
    found |= {name: getattr(maps, name) for name in ("light", "heavy", "electron_density", "z_effective")}
    for name, (_, passes, _) in CHECKPOINTS.items():
        start = {} if "stated" in name else {"initial": "auto"}
        resume(scans, name, passes=passes, checkpoint=folder / f"{name}.checkpoint", checkpoint_every=passes, **start)
        found[f"checkpoint: {name}"] = resume(scans, name, passes=PASSES, **start)[1]
    found |= write_split_run(long, folder / "split.checkpoint") | numbers_of_the_api(scans)
    with tempfile.TemporaryDirectory() as scratch:
        source, output = Path(scratch, "belt"), Path(scratch, "bags")
        deliver(long, source, FIRST_PIECES)
        assert follow(source, output, main) == 0
        shutil.copytree(output, folder / "bags")
        deliver(long, source, BELT_PIECES)
        assert follow(source, output, main) == 0
        second = jsct.load_result(output / "bag-0002.h5")
    found |= {"second bag": second.volume, "second bag: z": second.grid.coordinates()[0]}
    np.savez_compressed(folder / "numbers.npz", **found)


if __name__ == "__main__":
    write_files(Path(sys.argv[1]))
