import numpy as np
import pytest
import tifffile
from PIL import Image

from jsct_gpu import Geometry, InputError, JsctWarning, load_scan
from tests.scanning import (
    ANGLES,
    BLANK,
    COUNTS,
    DARK,
    FLAT,
    FRAMES,
    GEOMETRY,
    assert_clean,
    assert_same_geometry,
    write_folder,
)

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
GIVEN = {"angles": "0:180", "flats": FLAT, "darks": DARK}


@pytest.mark.parametrize(
    "name",
    [
        "view_{}.tif".format,
        "{:05}.TIFF".format,
        "run2_40kV_{}_v3.tif".format,
        lambda index: f"Proj{index + 1}.TIF" if index % 2 else f"proj{index + 1}.tif",
        lambda index: f"at_{index * 7.5 - 90:.1f}deg.tif",
    ],
)
def test_names_are_sorted_by_number_and_strays_ignored(tmp_path, name):
    folder = write_folder(tmp_path / "scan [1]", name)
    for stray in ("notes.txt", "Thumbs.db", f"._{name(3)}"):
        (folder / stray).write_text("not an image")
    for stray in ("preview.png", "slice_100.png"):
        Image.new("RGB", (9, 9), "red").save(folder / stray)
    assert_clean(load_scan(folder, angles="0:180"))


def test_png_images_named_by_angle(tmp_path):
    for index, frame in enumerate(FRAMES):
        Image.fromarray(frame).save(tmp_path / f"Projection{15 * index}.png")
    expected = Geometry.parallel(angles_deg=2 * ANGLES, detector_shape=(6, 35), pixel_size=1)
    assert_clean(load_scan(tmp_path, **GIVEN | {"angles": "names"}), expected)


def test_projections_flats_and_darks_in_subfolders(tmp_path):
    for folder, frames in {"tiffs": FRAMES, "Flats": [FLAT - 5, FLAT + 5], "darks": [DARK]}.items():
        (tmp_path / folder).mkdir()
        for index, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / folder / f"image_{index}.tif", frame)
    assert_clean(load_scan(tmp_path, angles="0:180"))
    assert_clean(
        load_scan(tmp_path / "tiffs", angles="0:180", flats=tmp_path / "Flats", darks=tmp_path / "darks/*.tif")
    )


@pytest.mark.parametrize("angles", ["0:180", ANGLES, np.delete(ANGLES, 10)])
def test_a_gap_is_reported_and_the_others_keep_their_angles(tmp_path, angles):
    folder = write_folder(tmp_path / "scan")
    (folder / "view_10.tif").unlink()
    with pytest.warns(JsctWarning, match=r"1 is missing, between view_9\.tif and view_11\.tif"):
        scan = load_scan(folder, angles=angles, angle_unit="deg")
    np.testing.assert_array_equal(scan.counts, np.delete(COUNTS, 10, axis=0))
    assert_same_geometry(
        scan.geometry, Geometry.from_vectors(np.delete(GEOMETRY.vectors, 10, 0), (6, 35), beam="parallel")
    )


def test_two_series_must_be_told_apart(tmp_path):
    folder = write_folder(tmp_path / "scan")
    for index, frame in enumerate(FRAMES):
        tifffile.imwrite(folder / f"other_{index}.tif", frame // 2)
    with pytest.raises(InputError, match="more than one series"):
        load_scan(folder, angles="0:180")
    assert_clean(load_scan(folder / "view_*.tif", **GIVEN))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: tifffile.imwrite(path, FLAT[:5]), r"has shape \(5, 35\)"),
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "cut off"),
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: Image.new("RGB", (35, 6), "red").save(path), "colour"),
    ],
)
def test_a_bad_image_is_named(tmp_path, spoil, message):
    folder = write_folder(tmp_path / "scan")
    spoil(folder / "view_7.tif")
    with pytest.raises(InputError, match=rf"view_7\.tif.*{message}"):
        load_scan(folder, angles="0:180")


def by_pillow(path, frames):
    first, *rest = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


@pytest.mark.parametrize(
    "write",
    [
        tifffile.imwrite,
        by_pillow,
        lambda path, frames: tifffile.imwrite(path, frames, byteorder=">", bigtiff=True, compression="zlib"),
        lambda path, frames: tifffile.imwrite(path, frames, imagej=True, truncate=True),
    ],
)
def test_multi_page_tiff(tmp_path, write):
    write(tmp_path / "stack.tif", FRAMES)
    tifffile.imwrite(tmp_path / "flats.tif", [FLAT - 1, FLAT, FLAT + 1], photometric="rgb", planarconfig="separate")
    assert_clean(load_scan(tmp_path / "stack.tif", **GIVEN | {"flats": tmp_path / "flats.tif"}))


@pytest.mark.parametrize("array", [FRAMES, np.asfortranarray(FRAMES), FRAMES.astype(">f8")])
def test_npy(tmp_path, array):
    for name, values in {"scan": array, "flat": FLAT, "angles": ANGLES}.items():
        np.save(tmp_path / f"{name}.npy", values)
    given = GIVEN | {"flats": tmp_path / "flat.npy", "angles": tmp_path / "angles.npy", "angle_unit": "deg"}
    assert_clean(load_scan(tmp_path / "scan.npy", **given))
    part = load_scan(tmp_path / "scan.npy", views="1::3", rows="2:5", **given)
    np.testing.assert_array_equal(part.counts, COUNTS[1::3, 2:5])


def test_a_sinogram_is_one_row(tmp_path):
    np.save(tmp_path / "sinogram.npy", FRAMES[:, 2])
    scan = load_scan(tmp_path / "sinogram.npy", angles="0:180", flats=FLAT[2], darks=DARK[2])
    np.testing.assert_array_equal(scan.counts, COUNTS[:, 2:3])
    np.testing.assert_array_equal(scan.blank, BLANK[None, 2:3])


def test_pickled_objects_are_not_loaded(tmp_path):
    np.save(tmp_path / "scan.npy", np.array([[[{}]]], object))
    with pytest.raises(InputError, match="object values"):
        load_scan(tmp_path / "scan.npy", **GIVEN)


def test_images_with_no_angles(tmp_path):
    with pytest.raises(InputError, match=r"no angles.*24 projections.*--angles"):
        load_scan(write_folder(tmp_path / "scan"))


GOLDEN = np.round(np.arange(24) * 111.2461 % 180, 3)


@pytest.mark.parametrize("name", ["s_{angle}_{index:03}.tif", "s_{index}_{angle}.tif", "{angle}deg_{index}_80kV.tif"])
@pytest.mark.parametrize(
    "degrees", [GOLDEN, ANGLES, ANGLES[::-1], np.arange(24) * 7], ids=["golden", "up", "down", "whole"]
)
def test_names_with_an_index_and_an_angle(tmp_path, name, degrees):
    folder = write_folder(tmp_path / "scan", lambda index: name.format(index=index, angle=degrees[index]))
    expected = Geometry.parallel(angles_deg=degrees, detector_shape=(6, 35), pixel_size=1)
    assert_clean(load_scan(folder, angles=degrees, angle_unit="deg"), expected)
    assert_clean(load_scan(folder, angles="names"), expected)


@pytest.mark.parametrize(
    ("name", "angles", "message"),
    [
        (lambda index: f"s_{GOLDEN[index]}_{index}.tif", "0:180", "order of the images is unclear.*--angles names"),
        (lambda index: f"s_{index * 7 % 24}_{index}.tif", "0:180", "order of the images .* is unclear.*Rename"),
        (lambda index: f"s_{index}_{ANGLES[index]}_{9.1 * index:.1f}.tif", "names", "more than one number"),
    ],
)
def test_names_that_can_be_read_in_two_ways_are_asked_about(tmp_path, name, angles, message):
    with pytest.raises(InputError, match=message):
        load_scan(write_folder(tmp_path / "scan", name), angles=angles)


@pytest.mark.parametrize("name", ["scan/Sino_{}.tif", "sinograms/{}.tif"])
def test_a_folder_of_sinograms_is_not_taken_for_projections(tmp_path, name):
    folder = (tmp_path / name).parent
    folder.mkdir()
    for row in range(6):
        tifffile.imwrite(tmp_path / name.format(row), FRAMES[:, row])
    with pytest.raises(InputError, match="--axes row,view,column"):
        load_scan(folder, angles="0:180", blank=2e4)
    assert_clean(load_scan(folder, axes="row,view,column", **GIVEN))


def test_a_tiff_stack_with_one_header(tmp_path):
    tifffile.imwrite(path := tmp_path / "scan.tif", FRAMES, photometric="minisblack", truncate=True)
    assert_clean(load_scan(path, **GIVEN))
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="cut off"):
        load_scan(path, **GIVEN)


def test_the_offset_of_imagejs_signed_images_is_applied(tmp_path):
    line = {"cf": 0, "c0": -32768.0, "c1": 1.0, "axes": "ZYX"}
    tifffile.imwrite(tmp_path / "scan.tif", COUNTS + np.uint16(32768), imagej=True, metadata=line)
    assert_clean(load_scan(tmp_path / "scan.tif", angles="0:180", flats=BLANK))


@pytest.mark.parametrize(("ending", "loss"), [("bmp", 0), ("JPG", 2), ("jpeg", 2)])
def test_folders_of_bmp_and_jpeg(tmp_path, ending, loss):
    frames = np.uint8(200 * (COUNTS / BLANK))
    for index, frame in enumerate(frames):
        Image.fromarray(frame).save(tmp_path / f"view{index}.{ending}", quality=100)
    np.testing.assert_allclose(load_scan(tmp_path, angles="0:180", blank=200).counts, frames, atol=loss)


def test_previews_beside_a_scan_are_passed_over(tmp_path):
    folder = write_folder(tmp_path / "scan")
    for name in ("dark", *(f"view_{index}" for index in range(24))):
        Image.new("L", (9, 9)).save(folder / f"{name}.jpg")
    assert_clean(load_scan(folder, angles="0:180"))
