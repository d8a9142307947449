"""From a scanner's files to a volume, with one command."""

import re
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from scipy.ndimage import gaussian_filter

from jsct_gpu import Geometry, Scan, load_result, load_scan
from jsct_gpu.model.detector import axis_column
from tests.cli.running import jsct
from tests.scanning import BALLS, STACK, ignoring_warnings, integrals, write_folder, write_nexus

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_a_folder_of_turned_images_gives_an_unmirrored_volume(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    true = Geometry.circular(
        angles_deg=-6 * np.arange(60), source_to_axis=80, source_to_detector=120, detector_shape=(32, 40),
        pixel_size=1.2, detector_offset=(0, 3.4),
    )  # fmt: skip
    Path("images").mkdir()
    for view, frame in enumerate(np.rint(30000 * np.exp(-integrals(true))).astype(np.uint16)):
        tifffile.imwrite(f"images/p{6 * view}.tif", frame[::-1].T)
    Path("scanner.toml").write_text(
        'kind = "circular"\nsource_to_axis = 80\nsource_to_detector = 120\npixel_size = 1.2\nangles = "names"\n'
        "reverse_rotation = true\ntranspose = true\nflip_rows = true"
    )
    flags = "--geometry scanner.toml --center auto --shape 25 --voxel-size 1 --passes 12 --initial auto --device cpu"
    assert jsct("reconstruct", "images", "-o", "images/volume.nii", *flags.split()) == 0
    image = nibabel.load("images/volume.nii")
    for center, _, attenuation in BALLS[1:]:
        for place, expected in ((center, 0.04 + attenuation), (np.multiply(center, (-1, 1, 1)) - (0, 0, 4), 0.04)):
            voxel = np.rint(np.linalg.solve(image.affine, [*place, 1])[:3]).astype(int)
            assert image.get_fdata()[tuple(voxel)] == pytest.approx(expected, abs=0.02)
    above, below = (image.get_fdata()[17, 14, 12 + z] for z in (3, -3))
    assert above > 2 * below


@pytest.mark.parametrize(
    ("scan", "flags", "output"),
    [
        ("scan.nxs", "", "frames.h5"),
        ("images", "--angles 0:180", "images/view_3.tif"),
        ("images", "--angles 0:180", "images/volume.tif"),
        ("images/view_*.tif", "--angles 0:180", "images/view_3.tif"),
        ("scan.nxs", "--flats images/flat.tif", "images/flat.tif"),
        ("scan.nxs", "--geometry scanner.toml", "angles.h5"),
        ("scan.nxs", "--angles angles.h5:/theta", "angles.h5"),
    ],
)
def test_no_input_is_replaced_even_with_overwrite(tmp_path, monkeypatch, capsys, scan, flags, output):
    monkeypatch.chdir(tmp_path)
    write_folder(Path("images"))
    with h5py.File("frames.h5", "w") as frames, h5py.File("angles.h5", "w") as angles:
        frames["data"], angles["theta"] = STACK, np.arange(24) * 7.5
    write_nexus("scan.nxs", frames=h5py.ExternalLink("frames.h5", "/data"))
    Path("scanner.toml").write_text('kind = "parallel"\nangles = "angles.h5"')
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert jsct("reconstruct", scan, "-o", output, "--overwrite", *flags.split()) == 1
    assert re.search("is the input|in the input folder", capsys.readouterr().err)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_file_name_stays_text_in_a_message(tmp_path, capsys):
    assert jsct("reconstruct", tmp_path / "\x1b]0;x\x07\n{0}%s.h5", "-o", tmp_path / "out.h5") == 1
    message = capsys.readouterr().err
    assert r"\x1b]0;x\x07\n{0}%s.h5 does not exist" in message and message.count("\n") == 1


def test_tooth_agrees_with_filtered_backprojection(measured, tmp_path):
    flags = "--center 296.1 --bin 2 --passes 6 --initial auto --device cpu"
    assert jsct("reconstruct", measured / "tooth/tooth.h5", "-o", tmp_path / "tooth.h5", *flags.split()) == 0
    result = load_result(tmp_path / "tooth.h5")
    with h5py.File(measured / "tooth/tooth.h5") as file:
        data, flat, dark, theta = (
            file[f"exchange/{name}"][()] for name in ("data", "data_white", "data_dark", "theta")
        )
    lines = -np.log((data - dark.mean(axis=0)) / (flat - dark).mean(axis=0)).mean(axis=1)
    filtered = np.fft.irfft(np.fft.rfft(lines, 4096) * np.fft.rfftfreq(4096))[:, :640]
    _, y, x = np.meshgrid(*result.grid.coordinates(), indexing="ij")
    views = zip(np.radians(theta), filtered, strict=True)
    expected = sum(np.interp(296.1 + x * np.cos(a) + y * np.sin(a), np.arange(640), row) for a, row in views)
    inside = np.hypot(x, y) < 280
    smoothed = [gaussian_filter(volume, 1)[inside] for volume in (result.volume, expected * np.pi / 181)]
    assert np.corrcoef(*smoothed)[0, 1] > 0.99
    assert smoothed[0].sum() == pytest.approx(smoothed[1].sum(), rel=0.05)


def test_the_axes_of_measured_scans_are_found(measured):
    with ignoring_warnings():
        tooth = load_scan(measured / "tooth/tooth.h5", center="auto")
        pin = load_scan(measured / "pin", angles=measured / "pin/angles.txt", angle_entries="10:101", center="auto")
        cylinder = load_scan(measured / "cylinder", geometry=EXAMPLES / "cylinder.toml", center="auto")
    assert [axis_column(scan.geometry) for scan in (tooth, pin, cylinder)] == pytest.approx(
        [296.1, 85.75, 88.05], abs=0.5
    )
    assert np.argwhere(pin.mask).tolist() == [[0, 0, 0]]
    assert cylinder.blank.item() == pytest.approx(52200, rel=0.02)


def test_diad_loads_and_i13_names_its_missing_file(measured, capsys):
    assert jsct("info", measured / "diad/k11-18014.nxs") == 0
    assert re.search(r"3001 of 22 x 26.*\nflats: +50 \+ 50\ndarks: +100", capsys.readouterr().out)
    assert jsct("info", measured / "i13/24888.nxs") == 1
    assert "pco1-24888.hdf, which is missing" in capsys.readouterr().err


def test_discs_go_in_as_line_integrals_only(measured, tmp_path, capsys):
    lines = scipy.io.loadmat(measured / "discs/htc2022_ta_full.mat", simplify_cells=True)["CtDataFull"]["sinogram"]
    geometry = Geometry.circular(
        angles_deg=np.linspace(0, 360, 721), source_to_axis=410.66, source_to_detector=553.74,
        detector_shape=(1, 560), pixel_size=0.2,
    )  # fmt: skip
    np.save(tmp_path / "discs.npy", lines)
    assert jsct("info", tmp_path / "discs.npy", "--angles", "0:360.5") == 1
    assert "like line integrals" in capsys.readouterr().err
    scan = load_scan(tmp_path / "discs.npy", geometry=geometry, line_integrals=True, center="auto")
    np.testing.assert_allclose(scan.counts, Scan.from_line_integrals(lines[:, None], geometry).counts, rtol=1e-5)
    assert axis_column(scan.geometry) == pytest.approx(279.5, abs=1)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::jsct_gpu.JsctWarning")
def test_one_slice_of_the_cylinder_shows_its_wall(measured, tmp_path):
    """Its detector is tilted and its grid is padded past the fan, where the sheared projector has negative lobes."""
    description = Path(__file__).parents[2] / "examples" / "cylinder.toml"
    flags = ["--geometry", description, "--blank", "air", "--bin", 2, "--algorithm", "vr-js", "--device", "cpu"]
    assert jsct("reconstruct", measured / "cylinder", "-o", tmp_path / "a.h5", "--slice", 10, *flags) == 0
    result = load_result(tmp_path / "a.h5")
    _, y, x = result.grid.coordinates()
    radii = np.hypot(y[:, None], x)
    assert np.median(result.volume[0][abs(radii - 26) < 0.6]) > 3 * np.median(result.volume[0][radii < 22]) > 0
