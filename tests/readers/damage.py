"""Property checks on damaged files. They run in a process of their own, so that a crash or a hang fails one test."""

import faulthandler
import sys
import warnings
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import psutil
import tifffile
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from PIL import Image

from jsct_gpu import Grid, JsctError, JsctWarning, Result, Scan, load_result, load_scan
from tests.scanning import ANGLES, BLANK, COUNTS, FRAMES, GEOMETRY, STACK, write_exchange, write_folder, write_nexus

SCANNER = """kind = "helical"
source_to_axis = 100.5
source_to_detector = 150
pixel_size = [2.5, 1.5]
curved = true
views_per_turn = 12
feed_per_turn = 4
center = 16.5
"""
FRAMES_ONLY = {"angles": "0:180", "blank": 20000}


def cap_memory():
    """Leaves this process 500 MB more than it has."""
    process = psutil.Process()
    cap = process.memory_info().vms + 500_000_000
    process.rlimit(psutil.RLIMIT_AS, (cap, cap))


def make(kind, folder):
    """The file to damage, a function that reads it, and whether checksums cover all that it holds."""
    path = folder / f"file.{kind.partition(' ')[0]}"
    if kind == "h5 result":
        Result(FRAMES[:2].astype(np.float32), Grid((2, 6, 35), 1), settings={"seed": 1}).save(path)
        return path, lambda: load_result(path), True
    if kind == "nxs virtual":
        with h5py.File(folder / "frames.h5", "w") as file:
            layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
            layout[:] = h5py.VirtualSource(file.create_dataset("data", data=STACK))
        return write_nexus(path, frames=layout), lambda: load_scan(path), False
    if kind == "png":
        for index, frame in enumerate(FRAMES[:4]):
            Image.fromarray(frame).save(folder / f"{index}.png")
        return folder / "2.png", lambda: load_scan(folder, **FRAMES_ONLY), True
    if kind == "tif in a folder":
        return (
            write_folder(folder / "scan", frames=FRAMES[:3]) / "view_0.tif",
            lambda: load_scan(folder / "scan", angles="0:180"),
            False,
        )
    if kind in ("toml", "txt"):
        scan, option = write_exchange(folder / "scan.h5"), "geometry" if kind == "toml" else "angles"
        path.write_text(SCANNER if kind == "toml" else "\n".join(["angle (deg)", *map(str, ANGLES)]))
        return path, lambda: load_scan(scan, **{option: path}), False
    {
        "h5 scan": lambda: Scan(COUNTS, BLANK, GEOMETRY, mask=BLANK > 21900).save(path),
        "h5 exchange": lambda: write_exchange(path, axes="theta:y:x"),
        "h5 compressed": lambda: write_exchange(path, layout={"chunks": (8, 6, 35), **hdf5plugin.Blosc()}),
        "nxs": lambda: write_nexus(path),
        "tif": lambda: tifffile.imwrite(path, FRAMES[:6], compression="zlib"),
        "npy": lambda: np.save(path, FRAMES[:2]),
    }[kind]()
    return path, lambda: load_scan(path, **FRAMES_ONLY if kind in ("tif", "npy") else {}), kind == "h5 scan"


def contents(item):
    if isinstance(item, Result):
        return item.volume.tobytes(), item.grid, item.settings
    return item.counts.tobytes(), item.blank.tobytes(), np.asarray(item.mask).tolist(), item.geometry


def check(kind, folder, examples):
    path, load, checksummed = make(kind, folder)
    sound = path.read_bytes()
    with warnings.catch_warnings(action="ignore", category=JsctWarning):
        expected = contents(load())
    # Headers are mostly zeros and pixels are not, so this aims at the structure.
    places = st.sampled_from([place for place in range(len(sound)) if 0 < sound[place : place + 8].count(0) < 8] or [0])
    places |= st.integers(0, len(sound) - 1)
    words = [b"\xff" * 8, b"\0" * 8, b"\x7f", b"nan", b"-", b"1e400", b"9" * 400, b"[", b",", b"\n", b"0"]
    edits = st.lists(
        st.tuples(places, st.binary(min_size=1, max_size=2) | st.sampled_from(words)), min_size=1, max_size=3
    )

    @settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(edits | st.integers(0, len(sound) - 1))
    def survives(damage):
        cut_off = isinstance(damage, int)
        content = bytearray(sound[:damage] if cut_off else sound)
        for place, word in () if cut_off else damage:
            content[place : place + len(word)] = word
        path.write_bytes(content)
        print(damage, flush=True)
        faulthandler.dump_traceback_later(120, exit=True)
        try:
            with warnings.catch_warnings(action="error"):
                warnings.simplefilter("ignore", JsctWarning)
                found = load()
        except JsctError as error:
            assert str(error).isprintable() and len(str(error)) < 2000
            return
        if checksummed or (cut_off and kind not in ("toml", "txt")):
            assert contents(found) == expected
        else:  # a changed pixel or digit cannot be told from a true one
            assert np.isfinite(found.counts).all() and np.isfinite(found.blank).all()

    survives()


if __name__ == "__main__":
    faulthandler.enable()
    cap_memory()
    for number, name in enumerate(sys.argv[3:]):
        Path(sys.argv[1], str(number)).mkdir()
        check(name, Path(sys.argv[1], str(number)), int(sys.argv[2]))
