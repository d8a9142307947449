"""Sources as their writers really treat them. A writer runs in another process, as HDF5 demands."""

import multiprocessing
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.preparation.following import Patience, Source, follow
from tests.rough_belts import measured, saved, steady

COUNTS, VECTORS = measured(steady(0.5), conveyor=[])
ARRAYS = {"counts": COUNTS, "vectors": VECTORS, "blank": np.linspace(0.99e5, 1.01e5, len(COUNTS), dtype=np.float32)}


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr("jsct_gpu.preparation.following.follower._PATIENCE_SECONDS", 0.3)


def followed(path, wait=30.0, linger=0.0, position=None, witnesses=()):
    return follow(Source(path, "/", {}), Patience(wait, linger), position, list(witnesses))


def counts_of(arrivals):
    return np.concatenate([own.scan.counts for own in arrivals if own.scan])


def until(arrivals, views):
    taken = []
    while sum(own.views for own in taken) < views:
        taken.append(next(arrivals))
    return taken


def growing(path):
    file = h5py.File(path, "w", libver="latest")
    for name, values in ARRAYS.items():
        frame = values.shape[1:]
        file.create_dataset(name, (0, *frame), values.dtype, maxshape=(None, *frame), chunks=(8, *frame))
    file.swmr_mode = True
    return file


def fill(file, start, stop, names=ARRAYS, room=0):
    for name in names:
        file[name].resize(max(stop + room, len(file[name])), axis=0)
        file[name][start:stop] = ARRAYS[name][start:stop]
        file[name].flush()


def _run(script, path, pipe):
    for _ in script(path):
        pipe.send(None)
        pipe.recv()
    pipe.send(None)
    os._exit(0)


@contextmanager
def writer(script, path):
    """Runs the script up to its first yield. What it gives takes the script to the next."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_run, args=(script, path, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        yield lambda: (ours.send(None), ours.recv())
    finally:
        process.kill()
        process.join()


def resizes_first(path):
    fill(file := growing(path), 0, 40, room=200)
    fill(file, 40, 120, ["vectors"])
    yield
    fill(file, 40, 120)
    file.close()


def reopens(path):
    with growing(path) as file:
        fill(file, 0, 40)
        yield
    with h5py.File(path, "r+", libver="latest", locking=True) as file:
        file.swmr_mode = True
        fill(file, 40, 120)


def links(path):
    with h5py.File(path, "w") as master:
        for name in ARRAYS:
            master[name] = h5py.ExternalLink("frames.h5", name)
    yield from reopens(path.with_name("frames.h5"))


def maps_frames(path):
    with h5py.File(path, "w", libver="latest") as master:
        for name, values in ARRAYS.items():
            layout = h5py.VirtualLayout(values.shape, values.dtype)
            layout[...] = h5py.VirtualSource("frames.h5", name, values.shape)
            master.create_virtual_dataset(name, layout)
    yield from resizes_first(path.with_name("frames.h5"))


@pytest.mark.parametrize("script", [resizes_first, reopens, links, maps_frames])
def test_every_view_of_a_growing_file_comes_once_with_its_own_blank(script, tmp_path):
    with writer(script, path := tmp_path / "belt.h5") as go_on:
        arrivals = iter(follower := followed(path))
        taken = until(arrivals, 40)
        go_on()
        taken += arrivals
    assert follower.ended and not any(own.reason for own in taken)
    np.testing.assert_array_equal(counts_of(taken), COUNTS)
    blanks = [np.broadcast_to(own.scan.blank[:, 0, 0], own.views) for own in taken]
    np.testing.assert_array_equal(np.concatenate(blanks), ARRAYS["blank"])


def test_a_closed_file_has_ended_only_once_it_has_lingered(tmp_path):
    with growing(path := tmp_path / "belt.h5") as file:
        fill(file, 0, 40)
    assert len(counts_of(followed(path, linger=0.5))) == 40 and time.time() - path.stat().st_mtime > 0.49


def test_a_crashed_writers_views_are_all_read_and_its_belt_has_not_ended(tmp_path):
    with writer(reopens, path := tmp_path / "belt.h5"):
        pass
    assert len(counts_of(follower := followed(path, wait=0))) == 40 and not follower.ended


def test_views_that_are_never_written_whole_are_losses(tmp_path):
    with growing(path := tmp_path / "belt.h5") as file:
        fill(file, 0, 40)
        fill(file, 50, 100)
        fill(file, 100, 120, ["counts"])
        file["vectors"][70, 2] = np.nan
    arrivals = list(followed(path))
    assert [own.reason for own in arrivals if own.reason] == [
        "views 40 to 49 have no position",
        "views 70 to 70 have no position",
        "views 100 to 119 lack their vectors or their blank",
    ]
    assert sum(own.views for own in arrivals) == 120 and len(counts_of(arrivals)) == 89


def test_a_file_that_is_no_belt_is_named(tmp_path):
    (path := tmp_path / "belt.h5").write_bytes(bytes(2000))
    with pytest.raises(jsct.InputError, match=r"cannot read .* as HDF5"):
        list(followed(path))
    with h5py.File(path, "w") as file:
        file["frames"] = COUNTS
    with pytest.raises(jsct.InputError, match="no dataset 'counts'"):
        list(followed(path))


NAMES = {
    "a count, then the time": (lambda k: f"piece-{k + 8}_20250301T1015{k // 3:02}.h5", True),
    "the time, then a count": (lambda k: f"2025-03-01_10-15-{k // 3:02}_{k + 8:04}.h5", True),
    "a count, the time of day and a lane": (lambda k: f"p{k + 8}_1015{k // 3:02}_lane2.h5", True),
    "the time alone": (lambda k: f"20250301T10{15 + (k + 55) // 60}{(k + 55) % 60:02}.h5", False),
    "milliseconds": (lambda k: f"scan_{1740824102000 + 333 * k}.hdf5", False),
    "the first view": (lambda k: f"views-{10 * k}.h5", False),
}


@pytest.mark.parametrize("kind", NAMES)
def test_pieces_come_in_order_and_a_count_tells_which_is_missing(kind, tmp_path):
    name, counted = NAMES[kind]
    for k in set(range(12)) - {7}:
        saved(tmp_path / name(k), COUNTS[10 * k : 10 * k + 10], VECTORS[10 * k : 10 * k + 10])
    (tmp_path / "END").touch()
    arrivals = list(followed(tmp_path))
    np.testing.assert_array_equal(counts_of(arrivals), np.delete(COUNTS, range(70, 80), axis=0))
    assert [own.reason for own in arrivals if own.reason] == ["piece 15 is missing"] * counted
    seen = arrivals[-2].witness
    np.testing.assert_array_equal(counts_of(followed(tmp_path, position=seen.position, witnesses=[seen])), COUNTS[100:])
    saved(tmp_path / seen.position, COUNTS[:10], VECTORS[100:110])
    with pytest.raises(jsct.InputError, match="another belt"):
        list(followed(tmp_path, position=seen.position, witnesses=[seen]))


def copies_slowly(folder):
    content = saved(folder / ".whole", COUNTS[:60], VECTORS[:60]).read_bytes()
    saved(folder / "2.h5", COUNTS[60:], VECTORS[60:])
    with open(folder / "1.h5", "wb", buffering=0) as file:
        yield
        for start in range(0, len(content), len(content) // 60):
            file.write(content[start : start + len(content) // 60])
            time.sleep(0.01)
    (folder / "END").touch()


def test_a_piece_is_awaited_for_as_long_as_it_grows(tmp_path):
    with writer(copies_slowly, tmp_path) as go_on, ThreadPoolExecutor(1) as pool:
        pool.submit(go_on)
        np.testing.assert_array_equal(counts_of(followed(tmp_path)), COUNTS)


@pytest.mark.parametrize("name", ["", "1.h5"])
def test_noise_with_the_beam_off_is_not_taken_for_damage(name, tmp_path):
    saved(tmp_path / "1.h5", np.random.default_rng(0).normal(0, 2, COUNTS.shape), VECTORS)
    (tmp_path / "END").touch()
    (arrival,) = followed(tmp_path / name)
    assert arrival.views == len(COUNTS) and not arrival.scan.counts.any()


def test_a_late_piece_is_told_from_a_gap(tmp_path):
    saved(tmp_path / "2.h5", COUNTS, VECTORS)
    next(arrivals := iter(followed(tmp_path)))
    saved(tmp_path / "1.h5", COUNTS, VECTORS)
    assert next(arrivals).is_late


def test_two_pieces_with_one_number_are_refused(tmp_path):
    for name in ("high-1.h5", "low-1.h5"):
        saved(tmp_path / name, COUNTS, VECTORS)
    with pytest.raises(jsct.InputError, match="the same numbers"):
        list(followed(tmp_path))
