import re
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.scanning import FLAT, write_exchange

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
_LOAD_EACH = """
import sys, jsct_gpu as jsct
from tests.readers.damage import cap_memory
cap_memory()
for path in sys.argv[1:]:
    try:
        print(jsct.load_scan(path, angles="0:180", blank=1000))
    except jsct.JsctError as error:
        print(error)
"""


def python(*words):
    command = [sys.executable, *map(str, words)]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stdout[-300:] + run.stderr[-4000:]
    return run.stdout.splitlines()


@pytest.mark.parametrize(
    "kinds",
    [
        ("h5 scan", "h5 result", "h5 exchange", "h5 compressed", "nxs", "nxs virtual"),
        ("tif", "tif in a folder", "png", "npy", "toml", "txt"),
    ],
    ids=["HDF5", "others"],
)
def test_damage_gives_our_error_or_a_sound_scan(tmp_path, kinds):
    assert len(python("-m", "tests.readers.damage", tmp_path, 100, *kinds)) >= 100 * len(kinds)


def test_a_damaged_heap_on_which_hdf5_would_hang(tmp_path):
    content = bytearray(write_exchange(tmp_path / "scan.h5").read_bytes())
    first_object = content.index(b"GCOL") + 16
    content[first_object : first_object + 16] = bytes(16)
    (tmp_path / "scan.h5").write_bytes(content)
    with h5py.File(tmp_path / "link.h5", "w") as file:
        file["exchange"] = h5py.ExternalLink("scan.h5", "/exchange")
    messages = python("-c", _LOAD_EACH, tmp_path / "scan.h5", tmp_path / "link.h5")
    assert ["scan.h5: its store of text is damaged" in message for message in messages] == [True, True]


def test_headers_that_claim_too_much_are_refused_under_a_memory_cap(tmp_path):
    shapes = {"terabytes": (10**6, 16000, 16000), "endless": (1 << 40, 6, 35)}
    for name, shape in shapes.items():
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            file.create_dataset("exchange/data", shape, np.uint16, chunks=(1, 6, 35))
    with open(tmp_path / "terabytes.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<u2", "fortran_order": False, "shape": (10**4,) * 3})
    tifffile.imwrite(tmp_path / "wide.tif", FLAT)
    with tifffile.TiffFile(tmp_path / "wide.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[tag].overwrite(10**6)
    Image.fromarray(FLAT).save(tmp_path / "wide.png")
    png = bytearray((tmp_path / "wide.png").read_bytes())
    png[16:24] = struct.pack(">II", 10**6, 10**6)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "wide.png").write_bytes(png)

    paths = sorted(tmp_path.iterdir())
    for path, message in zip(paths, python("-c", _LOAD_EACH, *paths), strict=True):
        assert re.search(rf"{path.name}.* needs .*\(\d{{10,}} bytes\).* free", message)
