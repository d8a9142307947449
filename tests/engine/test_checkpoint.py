import os
import signal
from dataclasses import replace

import h5py
import numba
import numpy as np
import pytest
import scipy.sparse

from jsct_gpu import Geometry, Grid, InputError, Penalty, Scan, reconstruct
from jsct_gpu.engine import interrupts
from jsct_gpu.model.catalog import ALGORITHMS
from jsct_gpu.simulate import Box, Ellipsoid, line_integrals

GRID = Grid((6, 12, 14), 10.0)
SCANNER = {
    "views": 96,
    "views_per_turn": 48,
    "feed_per_turn": 30.0,
    "source_to_axis": 400.0,
    "source_to_detector": 700.0,
    "detector_shape": (4, 24),
    "pixel_size": 15.0,
}
GEOMETRY = Geometry.helical(**SCANNER)
SETTINGS = {"subsets": 4, "passes": 7, "penalty": Penalty(2e6, 1e-3), "initial": 0.0, "pad": False, "device": "cpu"}


@pytest.fixture(scope="module")
def scan():
    shapes = [Ellipsoid(0, (40, 90, 110), 0.02), Box((0, 10, -20), (20, 20, 30), 0.05)]
    return Scan(np.random.default_rng(0).poisson(1e4 * np.exp(-line_integrals(shapes, GEOMETRY))), 1e4, GEOMETRY)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


@pytest.fixture
def saved(scan, path):
    """The bytes of a checkpoint after 3 passes."""
    run(scan, checkpoint=path, passes=3)
    return path.read_bytes()


def run(scan, grid=GRID, **changes):
    return reconstruct(scan, grid, **SETTINGS | changes)


def resume(scan, path, **changes):
    """The result, and the numbers of the passes that had to be made."""
    made = []
    return run(scan, checkpoint=path, callback=lambda at: made.append(at.record.passes), **changes), made


def assert_same_run(result, expected):
    assert result.volume.tobytes() == expected.volume.tobytes()
    assert (result.settings, result.status) == (expected.settings, expected.status)
    timeless = [[replace(record, seconds=0) for record in one.history] for one in (result, expected)]
    assert timeless[0] == timeless[1]


@pytest.mark.parametrize(
    "changes",
    [
        *({"algorithm": name} for name in ALGORITHMS),
        *({"algorithm": name, "initial": "auto"} for name in ("sa-js", "fast-js", "vr-js")),
        {"table": "initial"},
        {"initial": np.full(GRID.shape, 0.01), "track_objective": True},
        {"grid": Grid((2, 8, 8), 10.0), "pad": True},
    ],
    ids=lambda changes: "-".join(value if isinstance(value, str) else name for name, value in changes.items()),
)
def test_a_run_resumed_after_every_pass_gives_the_same_bits(scan, path, changes):
    for done in range(1, SETTINGS["passes"] + 1):
        result = run(scan, checkpoint=path, callback=lambda _: True, **changes)
        assert len(result.history) == done
    assert_same_run(result, run(scan, **changes))


@pytest.mark.gpu
@pytest.mark.parametrize("algorithm", ["sa-js", "fast-js", "vr-js"])
def test_a_run_resumes_on_the_gpu(scan, path, algorithm):
    changes = {"algorithm": algorithm, "device": "cuda", "passes": 4}
    run(scan, checkpoint=path, **changes | {"passes": 2})
    result, made = resume(scan, path, **changes)
    assert made == [3, 4]
    assert result.volume == pytest.approx(run(scan, **changes).volume, abs=1e-6)


def test_a_run_with_a_tolerance_ends_at_the_same_pass(scan, path):
    changes = {"passes": 100, "tolerance": 0.1}
    expected = run(scan, **changes)
    assert expected.status == "converged"
    run(scan, checkpoint=path, callback=lambda at: at.record.passes == len(expected.history) - 1, **changes)
    assert_same_run(run(scan, checkpoint=path, **changes), expected)


def test_a_finished_run_is_not_repeated_but_can_be_extended(scan, path, saved):
    assert resume(scan, path, passes=3)[1] == []
    result, made = resume(scan, path)
    assert made == [4, 5, 6, 7]
    assert_same_run(result, run(scan))


def test_a_crash_loses_only_the_passes_since_the_last_save(scan, path):
    def crash(at):
        if at.record.passes == 5:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        run(scan, checkpoint=path, checkpoint_every=3, callback=crash)
    assert resume(scan, path)[1] == [4, 5, 6, 7]


def test_an_empty_file_is_a_fresh_start(scan, path):
    path.touch()
    assert resume(scan, path, passes=2)[1] == [1, 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithm": "osa-js"}, r"algorithm differs \(sa-js there, osa-js here\)"),
        ({"subsets": 6}, "subsets differs"),
        ({"subsets": np.split(np.arange(96), 4)}, "split into subsets differs"),
        ({"seed": 1}, "seed differs"),
        ({"penalty": Penalty(2.001e6, 1e-3)}, "strength differs"),
        ({"penalty": Penalty(2e6, 2e-3)}, "delta differs"),
        ({"penalty": Penalty(2e6, 1e-3, 26)}, "neighbors differs"),
        ({"initial": 0.01}, "initial differs"),
        ({"solver": "trust-region"}, "solver differs"),
        ({"table": "initial"}, "table differs"),
        ({"grid": Grid(GRID.shape, 10.0, (0, 0, 1))}, "grid differs"),
        ({"passes": 2}, "has made 3 passes"),
    ],
)
def test_other_settings_are_refused(scan, path, saved, changes, message):
    with pytest.raises(InputError, match=message):
        run(scan, checkpoint=path, **changes)
    assert path.read_bytes() == saved


def test_another_scan_is_refused(scan, path, saved):
    one_ray = np.zeros(GEOMETRY.shape, bool)
    one_ray[50, 2, 7] = True
    for other in (
        Scan(scan.counts + one_ray, 1e4, GEOMETRY),
        Scan(scan.counts, 1.001e4, GEOMETRY),
        Scan(scan.counts, 1e4, GEOMETRY, mask=one_ray),
        Scan(scan.counts, 1e4, Geometry.helical(**SCANNER | {"feed_per_turn": 29.0})),
        Scan(scan.counts, 1e4, Geometry.helical(**SCANNER, curved=True)),
    ):
        with pytest.raises(InputError, match="the scan differs"):
            run(other, checkpoint=path)
    assert path.read_bytes() == saved


def test_another_initial_volume_is_refused(scan, path):
    run(scan, checkpoint=path, passes=1, initial=np.full(GRID.shape, 0.01))
    with pytest.raises(InputError, match="the initial volume differs"):
        run(scan, checkpoint=path, initial=np.full(GRID.shape, 0.02))


def test_the_users_own_projector_resumes_and_another_is_refused(scan, path):
    matrix = 30 * scipy.sparse.random_array((scan.counts.size, GRID.size), density=0.005, rng=0, format="csr")
    run(scan, checkpoint=path, passes=2, projector=matrix)
    with pytest.raises(InputError, match="the projector differs"):
        run(scan, checkpoint=path, projector=1.001 * matrix)
    assert_same_run(run(scan, checkpoint=path, projector=matrix), run(scan, projector=matrix))


def test_a_newer_format_is_refused(scan, path, saved):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(InputError, match=r"format version 4.*Upgrade"):
        run(scan, checkpoint=path)


@pytest.mark.parametrize("write", [Scan.save, lambda scan, path: path.write_text("notes")], ids=["scan", "text"])
def test_another_kind_of_file_is_not_replaced(scan, path, write):
    write(scan, path)
    before = path.read_bytes()
    with pytest.raises(InputError, match="is not a checkpoint"):
        run(scan, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["state", "volumes/x", "table", None])
def test_a_damaged_file_is_refused(scan, path, saved, name):
    damaged = bytearray(saved if name else saved[: len(saved) // 2])
    if name:
        with h5py.File(path) as file:
            damaged[file[name].id.get_chunk_info(0).byte_offset + 20] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(InputError, match=r"damaged.*delete this one"):
        run(scan, checkpoint=path)


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="there is one thread")
def test_the_bits_do_not_depend_on_the_threads(scan, path):
    grid, threads = Grid((24, 48, 56), 2.5), numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        run(scan, grid, checkpoint=path, passes=3)
    finally:
        numba.set_num_threads(threads)
    assert_same_run(run(scan, grid, checkpoint=path), run(scan, grid))


@pytest.mark.parametrize(("echo_seconds", "left"), [(1e9, [3, 4]), (-1.0, [1, 2, 3, 4])], ids=["echo", "deliberate"])
def test_only_a_deliberate_second_ctrl_c_gives_up_the_save(scan, path, monkeypatch, echo_seconds, left):
    def press_twice(at):
        if at.record.passes == 2:
            os.kill(os.getpid(), signal.SIGINT)
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(interrupts, "ECHO_SECONDS", echo_seconds)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(scan, checkpoint=path, checkpoint_every=100, callback=press_twice)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert resume(scan, path, passes=4)[1] == left


def test_what_is_left_to_a_default_is_resumed_as_it_was_recorded(scan, path):
    changes = {"algorithm": "osa-js", "seed": 5, "penalty": Penalty(1e6, 2e-3, 26), "solver": "trust-region"}
    changes |= {"grid": Grid((2, 8, 8), 10.0), "pad": False}
    run(scan, checkpoint=path, passes=3, **changes)
    result = reconstruct(scan, checkpoint=path, passes=7, device="auto", penalty=Penalty(delta=2e-3, neighbors=26))
    assert result.volume.tobytes() == run(scan, **changes).volume.tobytes()
