import shutil
from contextlib import suppress
from functools import partial

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.model.detector import axis_column, gantry_angles
from jsct_gpu.simulate import rasterize
from tests.cli.running import jsct as command
from tests.readers.vendor_folders import SHAPES, bruker, nikon, rtk, waygate
from tests.scanners import distance
from tests.scanning import ignoring_warnings

GRID = jsct.Grid((6, 40, 40), 0.8)


def error(scan):
    return distance(jsct.reconstruct(scan, GRID, algorithm="vr-js", device="cpu").volume, rasterize(SHAPES, GRID))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", [nikon, waygate, bruker, rtk, partial(rtk, compressed=True)])
def test_a_folder_comes_out_sharp_and_unmirrored(tmp_path, write):
    path = write(tmp_path)
    scan = jsct.load_scan(tmp_path)
    assert error(scan) < 0.16 and scan.geometry == jsct.load_geometry(path) == jsct.load_scan(path).geometry


@pytest.mark.parametrize("write", [nikon, waygate, bruker])
def test_wrong_signs_are_corrected_and_reported(tmp_path, write):
    write(tmp_path, stated=-2.0)
    with pytest.warns(jsct.JsctWarning, match="offset of the axis, whose sign seems wrong"):
        assert axis_column(jsct.load_scan(tmp_path).geometry) == pytest.approx(25.5, abs=0.2)
    assert axis_column(jsct.load_scan(tmp_path, center=20).geometry) == pytest.approx(20)
    write(tmp_path, sense=-1)
    with pytest.warns(jsct.JsctWarning, match="sense of rotation"):
        assert error(jsct.load_scan(tmp_path)) < 0.16


def test_the_command_finds_the_file_takes_one_from_elsewhere_and_spares_the_inputs(tmp_path, capsys):
    path = waygate(folder := tmp_path / "scan")
    assert command("reconstruct", folder, "-o", tmp_path / "a.h5", "--passes", 2, "--device", "cpu") == 0
    assert command("reconstruct", path, "-o", folder / "part_700001.tif", "--overwrite") == 1
    path = path.rename(tmp_path / path.name)
    (folder / "part_700007.tif").unlink()
    with pytest.warns(jsct.JsctWarning, match="1 of the 60 images"):
        scan = jsct.load_scan(folder, geometry=path, pixel_size=3.0, blank="air", center=25.5, find_bad_rays=False)
    assert np.linalg.norm(scan.geometry.vectors[0, 6:9]) == pytest.approx(3)
    np.testing.assert_allclose(gantry_angles(scan.geometry)[5:7], [30, 42])


def test_each_view_has_its_own_open_beam(tmp_path):
    np.testing.assert_allclose(jsct.load_scan(waygate(tmp_path)).blank[[0, -1], 0, 0], [45000, 49916.7])


@pytest.mark.parametrize(
    ("write", "old", "new", "words"),
    [
        (nikon, b"[XTekCT]", b"[XTekHelixCT]", "helical"),
        (nikon, b"Units=mm", b"ObjectTilt=30", "laminography"),
        (nikon, b"SrcToObject=60.0", b"SrcToObject=sixty", "line 3: SrcToObject"),
        (nikon, b"Projections=60", b"Projections=90", "90 views"),
        (waygate, b"[Image]", b"[Multiscan]\nActive=1\n[Image]", "multiscan"),
        (waygate, b"[Image]", b"[Helixscan]\nActive=1\n[Image]", "helical"),
        (waygate, b"FOD=60.0", b"FOD=60.0\nFOD=61", "different values"),
        (bruker, b"Rotation Direction=CC", b"Scanning Trajectory=SPIRAL", "helical"),
        (bruker, b"Rotation Direction=CC", b"Number of connected scans=3", "3 stacked sub-scans"),
        (rtk, b"ProjectionOffsetX", b"RadiusCylindricalDetector", "cylindrical"),
        (rtk, b"</RTKThreeDCircularGeometry>", b"", "not valid XML"),
    ],
)
def test_what_is_not_supported_or_is_damaged_is_named(tmp_path, write, old, new, words):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes().replace(old, new))
    with ignoring_warnings(), pytest.raises(jsct.InputError, match=words):
        jsct.load_scan(tmp_path)


@pytest.mark.parametrize("write", [nikon, waygate, bruker, rtk])
def test_a_file_means_the_same_in_any_encoding_and_damage_gives_no_traceback(tmp_path, write):
    path, random = write(tmp_path), np.random.default_rng(0)
    text, expected = path.read_text(encoding="latin-1"), jsct.load_geometry(path)
    for encoding, ending in (("utf-8-sig", "\r\n"), ("utf-16", "\r")):
        path.write_bytes(text.replace("\n", ending).encode(encoding))
        assert jsct.load_geometry(path) == expected
    for _ in range(150):
        at, junk = (
            random.integers(len(text)),
            random.choice(["", "\n", "=", "-", "0", "e999", "[", "nan", "9" * 30, "\0"]),
        )
        path.write_text(text[:at] + junk + text[at + random.choice([0, 1, 9, 9999]) :])
        with ignoring_warnings(), suppress(jsct.JsctError):
            assert np.isfinite(jsct.load_geometry(path).vectors).all()


@pytest.mark.parametrize(
    ("write", "setting"),
    [
        (nikon, "DetectorSlant = 0.4"),
        (waygate, "DetectorSkew = 1"),
        (bruker, "Image Rotation = 0.23"),
        (bruker, "Flip = ON"),
    ],
)
def test_a_setting_that_moves_the_rays_and_is_not_applied_is_named(tmp_path, write, setting):
    with open(path := write(tmp_path), "a") as file:
        file.write(f"{setting}\n[Helixscan]\nActive=0\nHelixPitch=2\n")
    with pytest.warns(jsct.JsctWarning, match=f"^{setting} in .* not applied"):
        jsct.load_geometry(path)


def test_thermal_shifts_are_named(tmp_path):
    bruker(tmp_path).with_name("bone_2k__TS.csv").write_text("bone_2k_00000000.tif, 1.5, 0.2\n")
    with pytest.warns(jsct.JsctWarning, match="thermal shifts in .*_TS.csv"):
        jsct.load_scan(tmp_path)


def test_rtks_projections_mean_the_same_as_nifti(tmp_path):
    itk, expected = pytest.importorskip("SimpleITK"), jsct.load_scan(rtk(tmp_path))
    itk.WriteImage(itk.ReadImage(tmp_path / "projections.mha"), tmp_path / "projections.nii.gz")
    (tmp_path / "projections.mha").unlink()
    found = jsct.load_scan(tmp_path)
    np.testing.assert_array_equal(found.counts, expected.counts)
    np.testing.assert_allclose(found.geometry.vectors, expected.geometry.vectors, atol=1e-5)


def test_a_description_of_ours_needs_its_sizes(tmp_path):
    (path := tmp_path / "a.toml").write_text('kind = "parallel"\nangles = "0:180"\npixel_size = 2')
    with pytest.raises(jsct.InputError, match="views or detector_shape"):
        jsct.load_geometry(path)
    path.write_text(path.read_text() + "\nviews = 4\ndetector_shape = [2, 9]")
    assert jsct.load_geometry(path) == jsct.Geometry.parallel(
        angles_deg=[0, 45, 90, 135], detector_shape=(2, 9), pixel_size=2
    )


# The distances, the shape, the pitch, the step, and 1 if what lies before the axis moves to higher columns.
REAL = {
    "nikon/lego/Lego_alignment test_1.xtekct": (33.97571, 679.5143, (1570, 1000, 1000), 0.4, 0.2299575, 1),
    "nikon/axitom/settings.xtekct": (76.71925, 1127.464, (3142, 2000, 2000), 0.2, 0.1145767, 1),
    "nikon/axitom/radiogram.xtekct": (76.7512, 1127.464, (3142, 2000, 1500), 0.2, 0.1145767, 1),
    "waygate/409/XXX230530_409.pca": (41.52975, 807.13535, (1300, 2024, 2014), 0.2, 360 / 1300, -1),
    "waygate/413/XXX230530_413.pca": (49.359, 807.13535, (900, 2024, 2014), 0.2, 0.4, -1),
    "bruker/1172_full.log": (72.07, 212.399, (7202, 2672, 4000), 0.0088, 0.05, 1),
    "bruker/1172_short.log": (76.87, 212.399, (1991, 2672, 4000), 0.0088, 0.1, 1),
    "bruker/1173_short.log": (197.738, 364, (1200, 2240, 2240), 0.049417, 0.2, 1),
    "bruker/1272_binned.log": (200.709, 270.98833, (471, 896, 1075), 0.02673, 0.4, 1),
    "bruker/1272_short.log": (61.111, 274.07267, (1878, 3280, 4904), 0.0074, 0.1, 1),
    "bruker/1273_full.log": (140.546, 500.607, (3601, 1944, 3072), 0.0748, 0.1, 1),
    "bruker/1273_offset.log": (60.236, 500.607, (2401, 1944, 4832), 0.0748, 0.15, 1),
    "bruker/2214_cw.log": (34.328, 320.958, (2001, 1944, 2929), 0.0748, 0.18, -1),
}


@pytest.mark.filterwarnings("ignore:.*(stacked sub-scans|Image Rotation|SCO)")
@pytest.mark.parametrize("name", REAL)
def test_real_files_give_the_values_that_other_readers_find(measured, name):
    geometry = jsct.load_geometry(measured / "scanners" / name)
    source, center, column, row = geometry.vectors[0].reshape(4, 3)
    normal = np.cross(column, row) / np.linalg.norm(np.cross(column, row))
    step = np.ptp(gantry_angles(geometry)) / (geometry.views - 1)
    found = np.hypot(*source[:2]), abs((center - source) @ normal), np.linalg.norm(column), step
    to_axis, to_detector, shape, pitch, step, sense = REAL[name]
    assert found == pytest.approx((to_axis, to_detector, pitch, step), rel=1e-4) and geometry.shape == shape
    assert np.sign(source[:2] @ geometry.vectors[10, 6:8]) == sense


def test_real_offsets_and_a_real_refusal(measured):
    folder = measured / "scanners"
    assert axis_column(jsct.load_geometry(folder / "nikon" / "lego")) == pytest.approx(499.5 - 1.387, abs=0.01)
    with pytest.raises(jsct.InputError, match="one side of an offset scan"):
        jsct.load_geometry(folder / "bruker" / "1273_offset_left.log")
    with pytest.raises(jsct.InputError, match=r"header of the \.mha"):
        jsct.load_geometry(folder / "rtk" / "geometry_varian.xml")


@pytest.mark.parametrize(
    ("name", "views", "expected"),
    [
        ("elekta", 691, [(791.036, 0, -611.770), (-352.877, -2.350, 419.866), (-0.61177, 0, -0.79104), (0, 1, 0)]),
        ("varian", 895, [(776.074, 0, -630.642), (-287.134, 0.041, 439.493), (-0.63064, 0, -0.77607), (0, 1, 0)]),
    ],
)
def test_real_rtk_files_give_rtks_own_vectors(measured, tmp_path, name, views, expected):
    shutil.copy(measured / "scanners" / "rtk" / f"geometry_{name}.xml", tmp_path)
    (tmp_path / "a.mhd").write_text(f"DimSize = 1 1 {views}\nElementDataFile = a.raw\n")
    x, y, z = jsct.load_geometry(tmp_path).vectors[100].reshape(4, 3).T
    np.testing.assert_allclose(np.column_stack([x, z, -y]), expected, atol=1e-3)


def test_rtks_own_projector_and_writers_agree_with_ours(tmp_path):
    itk = pytest.importorskip("itk", reason="itk-rtk is in the extra peers")
    random, orbit = np.random.default_rng(0), itk.RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.arange(12) * 31.0:
        orbit.AddProjection(90, 170, angle, *random.uniform(-6, 6, 6))
    itk.RTK.write_geometry(orbit, str(tmp_path / "orbit.xml"))
    grid = jsct.Grid(80, 0.5)
    volume, rays = (
        itk.image_from_array(np.ascontiguousarray(a, np.float32))
        for a in (rasterize(SHAPES, grid).transpose(1, 0, 2)[::-1], np.zeros((12, 30, 40)))
    )
    for image, spacing, origin in ((volume, [0.5] * 3, [-19.75] * 3), (rays, [2.0, 2.5, 1.0], [-35.0, -40.0, 0.0])):
        image.SetSpacing(spacing)
        image.SetOrigin(origin)
    theirs = itk.RTK.JosephForwardProjectionImageFilter[type(rays), type(volume)].New()
    theirs.SetInput(0, rays)
    theirs.SetInput(1, volume)
    theirs.SetGeometry(orbit)
    theirs.Update()
    itk.imwrite(theirs.GetOutput(), str(tmp_path / "rays.mha"), compression=True)
    scan = jsct.load_scan(tmp_path, find_bad_rays=False)
    ours = jsct.projector(scan.geometry, grid).forward(rasterize(SHAPES, grid))
    assert distance(ours, np.log(scan.blank / scan.counts)) < 0.01
