from contextlib import nullcontext

import h5py
import hdf5plugin
import numpy as np
import pytest

from jsct_gpu import Geometry, InputError, JsctWarning, load_scan
from jsct_gpu.model.detector import axis_column
from tests import discs
from tests.scanning import (
    ANGLES,
    BLANK,
    COUNTS,
    DARK,
    FLAT,
    FRAMES,
    GEOMETRY,
    STACK,
    assert_clean,
    assert_same_geometry,
    write_exchange,
    write_nexus,
)

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


@pytest.mark.parametrize("dtype", ["<u2", ">u2", ">f8", "<f4", "<i4"])
def test_data_exchange_of_any_type(path, dtype):
    assert_clean(load_scan(write_exchange(path, data=FRAMES.astype(dtype))))


@pytest.mark.parametrize("plugin", [hdf5plugin.Blosc, hdf5plugin.LZ4, hdf5plugin.Bitshuffle, hdf5plugin.Zstd])
def test_plugin_compression(path, plugin):
    assert_clean(load_scan(write_exchange(path, layout=dict(plugin()))))


@pytest.mark.parametrize(
    ("axes", "order"), [("y:theta:x", (1, 0, 2)), ("x:y:theta", (2, 1, 0)), ("theta:x:y", (0, 2, 1))]
)
def test_the_axes_attribute_or_option_is_obeyed(path, axes, order):
    arrays = {"data": FRAMES, "data_white": FLAT[None], "data_dark": DARK[None]}
    arrays = {name: values.transpose(order) for name, values in arrays.items()}
    assert_clean(load_scan(write_exchange(path, axes=axes, **arrays)))
    assert_clean(load_scan(write_exchange(path, **arrays), axes=axes))


@pytest.mark.parametrize("references", [{}, {"data_white": None, "data_dark": None}])
def test_another_order_with_no_attribute_names_the_expected_one(path, references):
    with pytest.raises(InputError, match=r"\(view, row, column\).*--axes"):
        load_scan(write_exchange(path, data=FRAMES.transpose(1, 0, 2), **references))


@pytest.mark.parametrize(
    ("size", "unit"),
    [
        (650, "µm"),
        (650, "μm"),
        (650, np.bytes_("µm".encode("latin-1"))),
        (650, "microns"),
        (0.065, "cm"),
        (6.5e-4, "m"),
    ],
)
def test_units_of_length(path, size, unit):
    with h5py.File(write_nexus(path), "a") as file:
        file["entry/instrument/detector/x_pixel_size"] = size
        file["entry/instrument/detector/x_pixel_size"].attrs["units"] = unit
    assert_clean(load_scan(path), Geometry.parallel(angles_deg=ANGLES, detector_shape=(6, 35), pixel_size=0.65))


def test_any_file_with_named_datasets(path, tmp_path):
    with h5py.File(path, "w") as file, h5py.File(tmp_path / "darks.h5", "w") as other:
        file.update({"raw/images": FRAMES, "raw/open": [FLAT, FLAT], "motor": ANGLES})
        other.update({"a/b": DARK, "a/c": FLAT})
    named = {"flats": "/raw/open", "darks": f"{tmp_path / 'darks.h5'}:/a/b", "angles": "motor", "angle_unit": "deg"}
    assert_clean(load_scan(path, data="raw/images", **named))
    with pytest.raises(InputError, match=r"--data.*/raw/images \(24, 6, 35\)"):
        load_scan(path, **named)
    with pytest.raises(InputError, match=r"no dataset 'raw/image'.*/raw/images"):
        load_scan(path, data="raw/image", **named)


def written_by_nxtomo(path, *, virtual=False, change=lambda scan: None):
    nxtomo = pytest.importorskip("nxtomo")
    from nxtomo.nxobject.nxdetector import ImageKey

    units = pytest.importorskip("pint").get_application_registry()
    scan, stack = nxtomo.NXtomo(), np.concatenate([STACK, FRAMES[:2] // 2])
    detector = scan.instrument.detector
    detector.data = stack
    if virtual:
        with h5py.File(path.with_name("frames.h5"), "w") as file:
            file.update({"first": stack[:10], "rest": stack[10:]})
            detector.data = [h5py.VirtualSource(file[name]) for name in ("first", "rest")]
    detector.image_key_control = [ImageKey(key) for key in (2, 1, *[0] * 24, 1, -1, 3)]
    scan.sample.rotation_angle = np.array([0, 0, *ANGLES, 180, 90, 0]) * units.degree
    detector.x_pixel_size, detector.y_pixel_size = 500 * units.micrometer, 0.002 * units.meter
    change(scan)
    scan.save(str(path), "entry0000")
    return path


@pytest.mark.parametrize("virtual", [False, True])
def test_files_of_the_nxtomo_package_without_their_alignment_frames(path, virtual):
    expected = Geometry.parallel(angles_deg=ANGLES, detector_shape=(6, 35), pixel_size=(2, 0.5))
    assert_clean(load_scan(written_by_nxtomo(path, virtual=virtual)), expected)


@pytest.mark.parametrize(("flip", "axis"), [("lr", 2), ("ud", 1)])
def test_a_flipped_detector_of_the_nxtomo_package(path, flip, axis):
    def change(scan):
        getattr(scan.instrument.detector, f"set_transformation_from_{flip}_flipped")(True)

    scan = load_scan(written_by_nxtomo(path, change=change))
    np.testing.assert_array_equal(scan.counts, np.flip(COUNTS, axis))
    np.testing.assert_array_equal(scan.blank[:1], np.flip(BLANK[None], axis))


@pytest.mark.parametrize(("vector", "axes"), [((0, 0, 1), 2), ((0, 1, 0), 1), ((1, 0, 0), (1, 2))])
def test_flips_from_before_nxtomo_3_are_about_the_axes_of_the_esrf(path, vector, axes):
    with h5py.File(write_nexus(path), "a") as file:
        file["entry"].attrs["version"] = 1.4
        turn = file.create_dataset("entry/instrument/detector/transformations/turn", data=180)
        turn.attrs.update(transformation_type="rotation", units="degree", vector=vector)
    np.testing.assert_array_equal(load_scan(path).counts, np.flip(COUNTS, axes))


@pytest.mark.parametrize(
    ("axis", "stored", "views", "message"),
    [
        (34.5, 3, 72, "Column 34.5 is taken, since opposite rays"),
        (26.0, 26, 72, "Column 26 is taken, since opposite rays"),
        (27.5, -4, 72, "offset from the middle: the axis is at column 27.5"),
        (34.5, 3, 30, "Column 34.5 is taken, the nearer to the middle"),
        (33.0, 33, 72, None),
    ],
)
def test_the_axis_in_nxtomo_is_a_column_or_an_offset(path, axis, stored, views, message):
    with h5py.File(write_nexus(path, frames=discs.counts(axis=axis)[:views], keys=[0] * views), "a") as file:
        file["entry/instrument/detector/x_rotation_axis_pixel_position"] = stored
    with pytest.warns(JsctWarning, match=message) if message else nullcontext():
        scan = load_scan(path, blank=discs.I0, angles=discs.DEGREES[:views], angle_unit="deg")
    assert axis_column(scan.geometry) == pytest.approx(axis)


def test_packed_integers_are_unpacked(path):
    with h5py.File(write_exchange(path, data=np.int16(FRAMES.astype(int) - 32768)), "a") as file:
        file["exchange/data"].attrs["add_offset"] = [32768]
    assert_clean(load_scan(path))


def test_a_cone_beam_of_the_nxtomo_package(path):
    def change(scan):
        metre = pytest.importorskip("pint").get_application_registry().meter
        scan.instrument.source.distance, scan.instrument.detector.distance = -0.1 * metre, 0.3 * metre

    expected = Geometry.circular(
        angles_deg=ANGLES, source_to_axis=100, source_to_detector=400, detector_shape=(6, 35), pixel_size=(2, 0.5)
    )
    assert_same_geometry(load_scan(written_by_nxtomo(path, change=change)).geometry, expected)


def test_a_subentry_with_float_keys_and_text_for_distances(path):
    write_nexus(path, entry="entry1/tomo_entry", keys=np.array([2, 1, *[0] * 24, 1], float))
    with h5py.File(path, "a") as file:
        file["entry1/tomo_entry/instrument/detector"].update({"distance": "n/a", "x_pixel_size": "x_pixel_size"})
        file["entry1/unrelated"] = h5py.ExternalLink("elsewhere.h5", "/x")
    assert_clean(load_scan(path))


def test_one_of_several_entries_must_be_chosen(path):
    write_nexus(write_nexus(path, entry="first", frames=STACK // 2), entry="second")
    with pytest.raises(InputError, match="--data: /first, /second"):
        load_scan(path)
    assert_clean(load_scan(path, data="second"))
    assert_clean(load_scan(path, data="/second/instrument/detector/data"))


def test_keys_that_do_not_fit_the_frames(path):
    with pytest.raises(InputError, match="26 entries and there are 27 frames"):
        load_scan(write_nexus(path, keys=[0] * 26))


@pytest.mark.parametrize("kind", ["link", "virtual"])
def test_frames_in_another_file_which_is_named_once_it_is_cut_off_or_missing(path, tmp_path, kind):
    source = tmp_path / "frames 100%.h5"
    with h5py.File(source, "w") as file:
        file["data"] = STACK
    frames = h5py.ExternalLink(source.name, "/data")
    if kind == "virtual":
        frames = h5py.VirtualLayout(STACK.shape, STACK.dtype)
        frames[:] = h5py.VirtualSource(source.name.replace("%", "%%"), "data", STACK.shape)
    assert_clean(load_scan(write_nexus(path, frames=frames)))
    source.write_bytes(source.read_bytes()[:-500])
    with pytest.raises(InputError, match=r"frames 100%\.h5.*cut off"):
        load_scan(path)
    source.unlink()
    with pytest.raises(InputError, match=r"frames 100%\.h5, which is missing"):
        load_scan(path)


def test_a_loop_of_links(path):
    with pytest.raises(InputError, match="loop of links"):
        load_scan(write_nexus(path, frames=h5py.SoftLink("/entry/instrument/detector/data")))


def test_frames_that_were_never_written(path):
    with h5py.File(write_exchange(path, data=None), "a") as file:
        file.create_dataset("exchange/data", FRAMES.shape, np.uint16, chunks=(1, 6, 35), fillvalue=7000)
    with pytest.raises(InputError, match="never written"):
        load_scan(path)


def test_a_chunk_that_was_never_written_is_left_out(path):
    with h5py.File(write_exchange(path, data=None), "a") as file:
        data = file.create_dataset("exchange/data", FRAMES.shape, np.uint16, chunks=(1, 3, 35))
        data[:23], data[23, :3] = FRAMES[:23], FRAMES[23, :3]
    with pytest.warns(JsctWarning, match="105 of 5040 rays"):
        scan = load_scan(path)
    assert scan.mask[23, 3:].all()
    assert scan.geometry == GEOMETRY


@pytest.mark.parametrize(
    ("content", "message"), [(b"", "is empty"), (b"<html>404</html>", "another format"), (None, "does not exist")]
)
def test_what_is_no_scan(path, content, message):
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=rf"scan\.h5.*{message}"):
        load_scan(path)
