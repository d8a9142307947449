"""Every feature in every way to run, each beside the same feature in one piece on the CPU."""

from functools import cache

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import jsct_gpu as jsct
from jsct_gpu.model.detector import rotating_by, shifted
from tests.belts import assembled, bag, pieces, scanned, scanner, two_tubes
from tests.cli.running import jsct as command
from tests.scanners import distance

GRID, SHAPES, GEOMETRY = jsct.Grid((44, 16, 18), 4.0), bag(0, 140), scanner(11)
CHOSEN = {"algorithm": "vr-js", "passes": 18, "model_error": 0.1, "metal_above": 0.0, "strength": 3e5, "delta": 9e-4}


def blurred(volume, sigma):
    return gaussian_filter(volume, 0.6)


@cache
def feature(name):
    """Its scans and options, and the same without it."""
    plain = scanned(SHAPES, GEOMETRY)
    if name in ("a spectrum", "two energies"):
        high, low = two_tubes(SHAPES, GEOMETRY)
        without = [jsct.Scan(low.counts, low.blank, low.geometry)] if name == "a spectrum" else [low]
        return [low] if name == "a spectrum" else [high, low], {}, without
    if name == "a background":
        scan = jsct.Scan(plain.counts + 8000, 1e5, GEOMETRY, background=8000.0)
        return [scan], {}, [jsct.Scan(scan.counts, 108000, GEOMETRY)]
    if name == "a calibration":
        found = {"axis": 1.5, "rotation": 0.5, "single_scatter": 1.0}
        calibration = jsct.Calibration(pixel_size=(1.0, 6.0), depth=1.0, scan="another", values=found)
        wrong = jsct.Scan(plain.counts, 1e5, rotating_by(shifted(GEOMETRY, 0, -9.0), -0.005))
        return [wrong], {"calibrate": calibration}, [wrong]
    if name == "rings":
        gains = 1 + 0.05 * np.random.default_rng(1).standard_normal(GEOMETRY.detector_shape)
        plain = jsct.Scan(plain.counts * gains, 1e5, GEOMETRY)
    options = {
        "rings": {"rings": True},
        "metal": {"metal_above": 0.05},
        "the paper's objective": {"model_error": 0.0, "strength": 3e7},
        "SA-JS": {"algorithm": "sa-js", "initial": "auto", "passes": 24, "strength": 1e5},
        "a denoiser": {"prior": blurred, "passes": 12},
        "a starting volume": {"initial": np.linspace(0, 0.05, GRID.size).reshape(GRID.shape), "passes": 0},
        "lists of subsets": {"subsets": [np.arange(440)[k::3] for k in range(3)], "passes": 2},
        "a projector of one's own": {"projector": jsct.projector(GEOMETRY, GRID), "passes": 2},
    }
    return [plain], options[name], [plain]


def arguments(options):
    options = CHOSEN | options
    return {"device": "cpu", "penalty": jsct.Penalty(options.pop("strength"), options.pop("delta"))} | options


def attenuation(made):
    return made.volume if isinstance(made, jsct.Result) else made.at(70)


def solve(scans, options, **more):
    call, given = (jsct.decompose, scans) if scans[1:] else (jsct.reconstruct, scans[0])
    return call(given, GRID, **arguments(options) | more)


@cache
def in_one_piece(name):
    """With the feature, and how far that is from the run without it."""
    scans, options, without = feature(name)
    volume = attenuation(solve(scans, options))
    return volume, distance(attenuation(solve(without, {})), volume)


def resumed(scans, options, place, **more):
    more, first, second = more | {"checkpoint": place.folder / "run"}, [], []
    solve(scans, options, callback=lambda at: first.append(at.record.passes) or len(first) == 1, **more)
    made = solve(scans, options, callback=lambda at: second.append(at.record.passes), **more)
    assert first[:1] + second[:1] == [1, 2][: len(made.history)]
    return attenuation(made)


def in_slabs(scans, options, count, **more):
    made = solve(scans, options, **more)
    assert made.settings["slabs"] == count
    assert made.settings["device"] == more.get("device", "cpu") or not made.history  # one GPU then keeps up alone
    return attenuation(made)


def streamed(scans, options, **more):
    each = [pieces(scan, range(50, 440, 50)) for scan in scans]
    slabs = list(jsct.stream(zip(*each, strict=True) if scans[1:] else each[0], GRID, **arguments(options) | more))
    assert np.all(np.diff([slab.grid.center[0] for slab in slabs]) > 0)
    assert len({slab.settings["device"] for slab in slabs if slab.history}) == 1 + (more.get("device") == "cuda:all")
    return assembled([jsct.Result(attenuation(slab), slab.grid) for slab in slabs], GRID)


def saved(scans, folder):
    paths = [folder / name for name in ("high.h5", "low.h5")[: len(scans)]]
    for scan, path in zip(scans, paths, strict=True):
        scan.save(path)
    return paths


def loaded(path, scans):
    made = (jsct.load_maps if scans[1:] else jsct.load_result)(path)
    return np.nan_to_num(assembled([jsct.Result(attenuation(made), made.grid)], GRID))


def batched(scans, options, place):
    inputs = [tuple(saved(scans, place.folder))]
    summary = jsct.batch(inputs, place.folder / "out", grid=GRID, scheduler=place.cluster, **arguments(options))
    assert len(summary.done) == 1, summary
    return loaded(place.folder / "out/high.h5", scans)


def by_command(name, scans, options, place, *more):
    first, *others = saved(scans, place.folder)
    if isinstance(options.get("initial"), np.ndarray):
        np.save(place.folder / "start.npy", options["initial"])
        options = options | {"initial": place.folder / "start.npy"}
    if "calibrate" in options:
        options["calibrate"].save(place.folder / "scanner.json")
        options = options | {"calibrate": place.folder / "scanner.json"}
    flags = [
        f"--{key.replace('_', '-')}{f'={value}' * (value is not True)}" for key, value in (CHOSEN | options).items()
    ]
    output, found = {"batch": ("out", "out/high.h5"), "stream": ("out", "out/bag-0001.h5")}.get(name, ("a.h5", "a.h5"))
    others = ["--second", *others] if others and name == "batch" else others
    name = "decompose" if others and name == "reconstruct" else name
    flags += ["--shape", *GRID.shape, "--voxel-size", 4, "--device", "cpu", "-o", place.folder / output]
    assert command(name, first, *others, *flags, *more) == 0
    return loaded(place.folder / found, scans)


WAYS = {
    "resumed": resumed,
    "in slabs": lambda scans, options, place: in_slabs(scans, options, 3, slabs=3),
    "resumed in slabs": lambda scans, options, place: resumed(scans, options, place, slabs=2),
    "on Dask": lambda scans, options, place: in_slabs(scans, options, 2, scheduler=place.cluster),
    "on all GPUs": lambda scans, options, place: in_slabs(scans, options, place.gpus, **place.on_gpus),
    "streamed": lambda scans, options, place: streamed(scans, options),
    "streamed on Dask": lambda scans, options, place: streamed(scans, options, scheduler=place.cluster),
    "streamed on all GPUs": lambda scans, options, place: streamed(scans, options, **place.on_gpus),
    "in a batch": batched,
    "by command, in slabs": lambda *given: by_command(
        "reconstruct", *given, "--slabs", 2, "--checkpoint", given[2].folder / "run"
    ),
    "by command, on Dask": lambda *given: by_command("reconstruct", *given, *given[2].scheduler),
    "by command, streamed": lambda *given: by_command("stream", *given),
    "by command, in a batch": lambda *given: by_command("batch", *given, *given[2].scheduler),
}
FLAGS = ["a spectrum", "a background", "two energies", "rings", "metal", "the paper's objective", "SA-JS"]
FLAGS += ["a calibration"]
OBJECTS = ["a denoiser", "lists of subsets", "a projector of one's own"]  # which have no flag
FEATURES = [*FLAGS, "a starting volume", *OBJECTS]


def refusal(name, way):
    if name not in [*FLAGS, "a denoiser"] and "streamed" in way:
        return "endless belt"
    return "its rays are not known" if "projector" in name and way not in ("resumed", "in a batch") else None


class Place:
    """What a way may need, made when it asks."""

    def __init__(self, request):
        self._request, self.folder = request, request.getfixturevalue("tmp_path")
        self.on_gpus = {"device": "cuda:all"}

    @property
    def cluster(self):
        return self._request.getfixturevalue("two_workers")

    @property
    def scheduler(self):
        return "--scheduler", self.cluster.scheduler_address

    @property
    def gpus(self):
        return pytest.importorskip("cupy").cuda.runtime.getDeviceCount()


@pytest.mark.filterwarnings("ignore::jsct_gpu.JsctWarning")
@pytest.mark.parametrize(
    ("name", "way"),
    [
        pytest.param(name, way, marks=[pytest.mark.gpu] * ("GPUs" in way))
        for way in WAYS
        for name in FEATURES
        if not ("command" in way and name in OBJECTS)
    ],
)
def test_a_feature_works_in_a_way(name, way, request, capsys):
    (scans, options, _), place = feature(name), Place(request)
    if "GPUs" in way:
        if place.gpus < 2:
            pytest.skip("it needs two GPUs")
        place.on_gpus |= {} if "projector" in options else {"projector": "native"}
    if words := refusal(name, way):
        with pytest.raises(AssertionError if "command" in way else jsct.InputError) as caught:
            WAYS[way](scans, options, place)
        assert words in str(caught.value) + capsys.readouterr().err
        return
    if "GPUs" in way:  # an emulated one is slow, so it takes a few passes, beside the CPU's in the same way
        options = options | {"passes": min(arguments(options)["passes"], 6)}
        expected = (
            streamed(scans, options) if "streamed" in way else attenuation(solve(scans, options, slabs=place.gpus))
        )
        assert distance(WAYS[way](scans, options, place), expected) < 1e-4
        return
    (expected, effect), found = in_one_piece(name), WAYS[way](scans, options, place)
    rounding = 1e-5 if "in a batch" in way else None  # its coverage is kept on the grid before trimming
    assert distance(found, expected) <= (0 if way == "resumed" else rounding or min(0.01, effect / 5))
