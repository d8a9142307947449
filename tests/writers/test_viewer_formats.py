import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from PIL import Image

from jsct_gpu import Grid, InputError, JsctWarning, Result, Scan, Spectrum, decompose, load_result
from jsct_gpu.writers.picture import save_slices
from tests import beams
from tests.cli.running import jsct
from tests.scanning import ignoring_warnings

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
GRID = Grid((3, 4, 5), (2.5, 0.7, 1.25), (10, -20, 30))
UNITS = np.arange(60).reshape(GRID.shape) * 50  # modified Hounsfield units
VOLUME = (UNITS * 2e-5).astype(np.float32)
RESULT = Result(VOLUME, GRID)
FIRST = (27.5, -21.05, 7.5)  # the (x, y, z) of voxel 0


@pytest.mark.parametrize("slices", [1, 3])
def test_tiff_has_the_scale_that_imagej_reads(tmp_path, slices):
    Result(VOLUME[:slices], Grid((slices, 4, 5), GRID.voxel_size, GRID.center)).save(tmp_path / "volume.TIF")
    with Image.open(tmp_path / "volume.TIF") as image:
        notes = dict(line.split("=") for line in image.tag_v2[270].split())
        assert (1 / float(image.tag_v2[282]), 1 / float(image.tag_v2[283])) == pytest.approx((1.25, 0.7))
        assert (notes["unit"], float(notes["spacing"]), int(notes.get("slices", 1))) == ("mm", 2.5, slices)
        assert "ImageJ" in notes and -float(notes["xorigin"]) * 1.25 == pytest.approx(FIRST[0])
        image.seek(slices - 1)
        np.testing.assert_array_equal(image, VOLUME[slices - 1])
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "volume.TIF").reshape(-1, 4, 5), VOLUME[:slices])


@pytest.mark.parametrize("name", ["volume.nii", "a.b.nii.gz"])
def test_nifti_puts_each_voxel_in_its_place(tmp_path, name):
    RESULT.save(tmp_path / name)
    image = nibabel.load(tmp_path / name)
    np.testing.assert_array_equal(image.get_fdata().T, VOLUME)
    for affine in (image.get_qform(), image.get_sform()):
        np.testing.assert_allclose(affine @ [4, 2, 1, 1], [27.5 + 5, -21.05 + 1.4, 7.5 + 2.5, 1], rtol=1e-6)
    assert image.header.get_xyzt_units()[0] == "mm"


@pytest.mark.parametrize("bag_id", ["BAG-7", "Gep\u00e4ck $(id) 100%"])
def test_dicos_opens_in_an_independent_reader(tmp_path, bag_id):
    pydicos = pytest.importorskip("pydicos")
    RESULT.save(tmp_path / "bag.dcs", water=0.01, bag_id=bag_id)
    file = pydicos.CTLoader(tmp_path / "bag.dcs")
    np.testing.assert_array_equal(file.get_data(), [2 * UNITS])
    section = file.GetSectionByIndex(0)
    spacing = section.GetSliceSpacing(), section.GetRowSpacing(), section.GetColumnSpacing()
    assert spacing == pytest.approx(GRID.voxel_size)


def test_dicos_tags(tmp_path):
    RESULT.save(tmp_path / "bag.dcs", bag_id="Gep\u00e4ck =1+1 {0}")
    file = pydicom.dcmread(tmp_path / "bag.dcs")
    assert (file.SOPClassUID, file.PatientID) == ("1.2.840.10008.5.1.4.1.1.501.1", "Gep\u00e4ck =1+1 {0}")
    assert file.file_meta[0x00020004].value == file[0x4010103A].value == "V03"
    np.testing.assert_array_equal(file.pixel_array, UNITS.astype(np.uint16), strict=True)
    places = [frame.PlanePositionSequence[0].ImagePositionPatient for frame in file.PerFrameFunctionalGroupsSequence]
    np.testing.assert_allclose(places, np.add(FIRST, np.outer(range(3), [0, 0, 2.5])))


def test_voxels_that_do_not_fit_an_integer_are_clipped_with_a_warning(tmp_path):
    volume, expected = VOLUME.copy(), UNITS.copy()
    volume[1, 1], expected[1, 1] = [np.nan, np.inf, -np.inf, -0.5, 9], [0, 65535, 0, 0, 65535]
    with pytest.warns(JsctWarning, match="5 of 60 voxels"):
        Result(volume, GRID).save(tmp_path / "bag.dcs")
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "bag.dcs").pixel_array, expected)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("bag.dcs", {"bag_id": "a\\b"}, "backslash"),
        ("bag.dcs", {"bag_id": "a\x1b[2J"}, r"a\\x1b\[2J"),
        ("bag.dcs", {"bag_id": "x" * 65}, "64 bytes"),
        ("bag.dcs", {"water": 0}, "water is 0"),
        ("bag.dcs", {"watr": 1}, "Did you mean 'water'"),
        ("bag.tif", {"water": 0.02}, r"applies to \.dcs"),
        ("bag.vol", {}, r"expected one of \.h5"),
    ],
)
def test_bad_options_write_nothing(tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        RESULT.save(tmp_path / name, **options)
    assert not any(tmp_path.iterdir())


def test_the_picture_shows_x_to_the_right_and_y_up(tmp_path):
    volume = np.zeros((20, 20, 20), np.float32)
    volume[:, 10:, 10:], volume[0, 0, 0] = 0.02, np.nan
    save_slices(tmp_path / "slices.png", {r"$\notmath{$": volume}, Grid(20, 1.0))
    pixels = np.asarray(Image.open(tmp_path / "slices.png").convert("L"))
    black = pixels[: len(pixels) // 3] < 5
    axial = pixels[np.ix_(*(np.flatnonzero(black.sum(axis=axis) > 50) for axis in (1, 0)))]
    samples = axial[np.ix_(*([length // 4, 3 * length // 4] for length in axial.shape))]
    assert (samples > 200).tolist() == [[False, True], [False, False]]


def test_dicom_is_valid_and_itk_finds_each_voxel_in_its_place(tmp_path):
    itk = pytest.importorskip("SimpleITK")
    RESULT.save(tmp_path / "bag.dcm", bag_id="Gep\u00e4ck")
    image = itk.ReadImage(tmp_path / "bag.dcm")
    np.testing.assert_array_equal(itk.GetArrayFromImage(image), UNITS - 1000)
    assert image.TransformIndexToPhysicalPoint((4, 2, 1)) == pytest.approx((27.5 + 5, -21.05 + 1.4, 7.5 + 2.5))
    if not shutil.which("dciodvfy"):
        pytest.skip("dciodvfy is not installed")
    said = subprocess.run(["dciodvfy", tmp_path / "bag.dcm"], capture_output=True, text=True, check=False).stderr
    assert "EnhancedCTImage" in said
    assert not [line for line in said.splitlines() if line.startswith("Error")]


@pytest.mark.parametrize(("quantity", "kind"), [("z_effective", "ZEFF"), ("electron_density", "DENSITY")])
def test_dicos_carries_the_maps_and_the_voltage(tmp_path, quantity, kind):
    scans = [beams.tube_scan(kvp) for kvp in (140, 80)]
    scans = [
        Scan(own.counts, own.blank, own.geometry, spectrum=Spectrum.tube(kvp))
        for own, kvp in zip(scans, (140, 80), strict=True)
    ]
    with ignoring_warnings():
        maps = decompose(scans, beams.GRID, algorithm="fbp", device="cpu")
        maps.save(tmp_path / "bag.dcs", quantity=quantity)
    file, inside = pydicom.dcmread(tmp_path / "bag.dcs"), beams.inside("aluminium")
    shared = file.SharedFunctionalGroupsSequence[0]
    assert (file.ImageType[1], shared.CTXRayDetailsSequence[0].KVP) == (kind, 140)
    values = file.pixel_array[None] * float(shared.PixelValueTransformationSequence[0].RescaleSlope)
    np.testing.assert_allclose(values[inside], getattr(maps, quantity)[inside], atol=0.006)
    assert np.shape(pytest.importorskip("pydicos").CTLoader(tmp_path / "bag.dcs").get_data()) == (1, *beams.GRID.shape)


def test_ome_zarr_follows_its_specification_and_has_coarser_levels(tmp_path):
    models, volume = (
        pytest.importorskip("ome_zarr_models.v04"),
        np.random.default_rng(0).random((4, 6, 260), np.float32),
    )
    Result(volume, Grid(volume.shape, GRID.voxel_size)).save(tmp_path / "a.zarr")
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    fine, coarse, _ = models.Image.from_zarr(group).attributes.multiscales[0].datasets
    np.testing.assert_array_equal(group[fine.path][:], volume)
    np.testing.assert_allclose(group[coarse.path][1, 2, 3], volume[2:4, 4:6, 6:8].mean(), rtol=1e-6)
    scale, shift = coarse.coordinateTransformations
    assert [*scale.scale, *shift.translation] == pytest.approx([5, 1.4, 2.5, -2.5, -1.4, -161.25])


@pytest.mark.parametrize("ending", ["h5", "tif", "nii.gz", "zarr", "dcs", "dcm"])
def test_convert_keeps_values_and_places_there_and_back(tmp_path, ending):
    RESULT.save(tmp_path / "first.h5")
    assert jsct("convert", tmp_path / "first.h5", "-o", tmp_path / f"a.{ending}", "-o", tmp_path / "a.png") == 0
    assert jsct("convert", tmp_path / f"a.{ending}", tmp_path / "last.h5") == 0
    back = load_result(tmp_path / "last.h5")
    np.testing.assert_allclose(back.volume, VOLUME, rtol=1e-6)
    np.testing.assert_allclose([back.grid.voxel_size, back.grid.center], [GRID.voxel_size, GRID.center], rtol=1e-6)


def test_a_picture_takes_a_window_and_a_slice(tmp_path):
    volume = np.zeros((20, 20, 20), np.float32)
    volume[3] = 0.03

    def share_of(grey, **options):
        Result(volume, Grid(20, 1.0)).save(tmp_path / "a.png", overwrite=True, **options)
        return np.mean(np.abs(np.asarray(Image.open(tmp_path / "a.png").convert("L"), float) - grey) < 2)

    assert share_of(191, window=(0, 0.04), slice=-6.5) > 0.08
    assert max(share_of(191, window=(0, 0.04)), share_of(191, window=(0, 0.06), slice=-6.5)) < 0.04


def test_a_large_volume_is_bigtiff_and_still_converts(tmp_path, monkeypatch):
    monkeypatch.setattr("jsct_gpu.writers.viewer_formats._MOST_IN_A_TIFF", 100)
    RESULT.save(tmp_path / "a.tif")
    assert (tmp_path / "a.tif").read_bytes()[:4] == b"II+\0"
    assert jsct("convert", tmp_path / "a.tif", tmp_path / "a.h5") == 0
    np.testing.assert_array_equal(load_result(tmp_path / "a.h5").volume, VOLUME)


@pytest.mark.parametrize("name", ["a.zarr", "a.dcm", "a.dcs"])
def test_info_describes_a_volume_that_can_be_no_scan(tmp_path, capsys, name):
    RESULT.save(tmp_path / name)
    assert jsct("info", tmp_path / name) == 0
    assert "3 x 4 x 5 voxels (z, y, x) of 2.5 x 0.7 x 1.25 mm, centred at (10, -20, 30)" in capsys.readouterr().out
