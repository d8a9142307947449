from pathlib import Path

import numpy as np
import pytest

from jsct_gpu import Geometry, InputError, JsctWarning, load_scan
from jsct_gpu.model.geometry import pixel_rays
from tests.scanning import (
    ANGLES,
    BLANK,
    COUNTS,
    DARK,
    FLAT,
    FRAMES,
    assert_clean,
    assert_same_geometry,
    ignoring_warnings,
    write_exchange,
    write_folder,
)

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
EXAMPLES = Path(__file__).parents[2] / "examples"
CONE = "source_to_axis = 100.5\nsource_to_detector = 150\npixel_size = [2.5, 1.5]\n"
CIRCULAR = f'kind = "circular"\n{CONE}'
SAME_CONE = {"source_to_axis": 100.5, "source_to_detector": 150, "pixel_size": (2.5, 1.5), "detector_shape": (6, 35)}
CIRCLE = Geometry.circular(angles_deg=ANGLES, **SAME_CONE)


@pytest.fixture
def load(tmp_path):
    def load(text, scan=None, **options):
        (tmp_path / "scanner.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_scan(scan or write_exchange(tmp_path / "scan.h5"), geometry=tmp_path / "scanner.toml", **options)

    return load


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            'kind = "parallel"\npixel_size = 2\nangles = "90:-90"\ndetector_tilt_deg = 3',
            Geometry.parallel(angles_deg=90 - ANGLES, detector_shape=(6, 35), pixel_size=2, detector_tilt_deg=3),
        ),
        (
            CIRCULAR + "reverse_rotation = true\n[detector]\ndetector_offset = [1, -2.5]\ncurved = true",
            Geometry.circular(angles_deg=-ANGLES, detector_offset=(1, -2.5), curved=True, **SAME_CONE),
        ),
        (
            f'kind = "helical"\n{CONE}views_per_turn = -10\nfeed_per_turn = 4\nstart_angle_deg = 30',
            Geometry.helical(views=24, views_per_turn=-10, feed_per_turn=4, start_angle_deg=30, **SAME_CONE),
        ),
        (
            f'kind = "helical"\n{CONE}feed_per_turn = -4\nangle_unit = "deg"\nangles = {(-4 * ANGLES % 360).tolist()}',
            Geometry.helical(views=24, views_per_turn=-12, feed_per_turn=-4, **SAME_CONE),
        ),
        (
            f'kind = "stationary"\n{CONE}source_angles_deg = [0, 200, 100]\nfeed_per_cycle = 2',
            Geometry.stationary(views=24, source_angles_deg=[0, 200, 100], feed_per_cycle=2, **SAME_CONE),
        ),
    ],
    ids=["parallel", "circular", "helical", "helical with angles", "stationary"],
)
def test_each_kind(load, text, expected):
    assert_clean(load(text), expected)


@pytest.mark.parametrize(("delimiter", "point"), [(" ", "."), (",", "."), (";", ","), ("\t", ",")])
def test_vectors_from_a_file_beside_the_description(load, tmp_path, delimiter, point):
    lines = [delimiter.join(f"{value:.6f}".replace(".", point) for value in view) for view in CIRCLE.vectors]
    (tmp_path / "views.csv").write_text("\n".join(["source, detector, column and row", *lines]))
    assert_clean(load('kind = "vectors"\nvectors = "views.csv"'), CIRCLE)
    (tmp_path / "views.csv").write_text("\n".join(lines[1:]))
    with pytest.raises(InputError, match=r"23 views.*24 projections"):
        load('kind = "vectors"\nvectors = "views.csv"')


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_the_examples_load(load, tmp_path, example):
    np.savetxt(tmp_path / "vectors.txt", CIRCLE.vectors)
    folder = write_folder(tmp_path / "scan", frames=np.full((24, 16, 600), 900, np.uint16))
    for name in ("flat.tif", "dark.tif"):
        (folder / name).unlink()
    text = example.read_text().replace("center = 88.05", "center = 8.05")
    geometry = load(text, folder, blank=900).geometry
    assert (geometry.views, geometry.beam) == (24, "parallel" if example.stem == "parallel" else "cone")


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("flips", [(), (1,), (2,), (1, 2)])
def test_images_that_lie_another_way_give_the_same_scan(load, tmp_path, transpose, flips):
    def stored(frames):
        return np.flip(frames, flips).transpose((0, 2, 1) if transpose else (0, 1, 2))

    path = write_exchange(
        tmp_path / "turned.h5", data=stored(FRAMES), data_white=stored(FLAT[None]), data_dark=stored(DARK[None])
    )
    text = CIRCULAR + f"transpose = {transpose}\nflip_rows = {1 in flips}\nflip_columns = {2 in flips}".lower()
    shifted = Geometry.circular(angles_deg=ANGLES, detector_offset=(0, 2), **SAME_CONE)
    assert_clean(load(text, path, center=19 if 2 in flips else 15), shifted)

    # Rows are counted, and bins begin, as the images are stored.
    scan = load(text, path, rows="0:2", bin=(1, 2))
    rows, first = (np.array([4, 5]) if 1 in flips else np.array([0, 1])), int(2 in flips)
    np.testing.assert_array_equal(scan.counts, COUNTS[:, rows, first : first + 34].reshape(24, 2, 17, 2).sum(axis=3))
    np.testing.assert_array_equal(scan.blank[0], BLANK[rows, first : first + 34].reshape(2, 17, 2).sum(axis=2))
    expected = pixel_rays(CIRCLE, rows, first + 0.5 + 2 * np.arange(17))
    np.testing.assert_allclose(pixel_rays(scan.geometry, [0, 1], np.arange(17)), expected, atol=1e-9)


@pytest.mark.parametrize("more", ["", "curved = true", "detector_offset = [3, 5]\ndetector_tilt_deg = 4"])
def test_center_is_the_column_whose_ray_meets_the_axis(load, more):
    pixels, rays = pixel_rays(load(CIRCULAR + "center = 3\n" + more, center=12.3).geometry, 2.5, 12.3)
    np.testing.assert_allclose(np.cross(pixels, rays)[..., 2], 0, atol=1e-7)


def test_a_missing_image_keeps_its_place_on_a_helix(load, tmp_path):
    (write_folder(tmp_path / "scan") / "view_5.tif").unlink()
    with pytest.warns(JsctWarning, match="gap"):
        scan = load(f'kind = "helical"\n{CONE}views_per_turn = 10\nfeed_per_turn = 4', tmp_path / "scan")
    whole = Geometry.helical(views=24, views_per_turn=10, feed_per_turn=4, **SAME_CONE)
    assert_same_geometry(scan.geometry, Geometry.from_vectors(np.delete(whole.vectors, 5, axis=0), (6, 35)))


@pytest.mark.parametrize(
    "content",
    [
        CIRCULAR.encode("utf-8-sig"),
        CIRCULAR.replace("\n", "\r\n").encode("utf-16"),
        ("# 20 °C, 75 µm\n" + CIRCULAR).encode("cp1252"),
        "Our scanner, June\n" + CIRCULAR,
        CIRCULAR.replace(".", ","),
        CIRCULAR.replace(", ", "; ").replace(".", ","),
        CIRCULAR.replace('"circular"', "\u201ccircular\u201d"),
    ],
)
def test_descriptions_as_people_save_them(load, content):
    with ignoring_warnings():
        assert_clean(load(content), CIRCLE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("source_to_axis", "source_to_axes", "Did you mean 'source_to_axis'"),
        ("pixel_size", "Pixel-Size", "Did you mean 'pixel_size'"),
        ('"circular"', '"circle"', "Did you mean 'circular'"),
        ('"circular"', '"helical"\npitch = 1', "feed_per_turn in millimetres"),
        ('"circular"', '"helical"', "needs feed_per_turn"),
        ('"circular"', '"parallel"', "source_to_axis applies to the kind circular"),
        ('kind = "circular"', "", "kind"),
        ('kind = "circular"', 'curved true\nkind = "circular"', "line 1"),
        ("100.5", "-100.5", "source_to_axis is -100.5"),
        ("100.5", "nan", "source_to_axis is nan"),
        ("100.5", '"far"', "source_to_axis is 'far'"),
        ("100.5", "[100, 5]", r"source_to_axis is \[100, 5\]"),
        ("100.5", "100.5 mm", "line 2.*bare numbers"),
        ("100.5", "1,100", "line 2.*decimals or thousands"),
        ("100.5", "200", "swapped"),
        ("150", "150\ndetector_shape = [35, 6]", "transpose = true"),
        ("150", "150\nviews = 25", "views is 25.*24 frames"),
        ("150", '150\nangles = "lost.txt"', r"lost\.txt does not exist"),
        ("150", '150\nflip_rows = "no"', "flip_rows is 'no'"),
        ("150", '150\ncenter = "left"', "center is 'left'"),
    ],
)
def test_a_fault_is_named_with_its_file(load, old, new, message):
    with pytest.raises(InputError, match=rf"scanner\.toml.*{message}"):
        load(CIRCULAR.replace(old, new))


@pytest.mark.parametrize("path", [r'"lists\theta.txt"', r'"lists\\theta.txt"', r"'.\lists\theta.txt'"])
def test_capitals_and_backslashes(load, tmp_path, path):
    (tmp_path / "lists").mkdir()
    np.savetxt(tmp_path / "lists/theta.txt", -ANGLES, header="degrees")
    scan = load(f'Kind = "CIRCULAR"\n{CONE}angles = {path}\nreverse_rotation = true')
    assert_clean(scan, CIRCLE)


@pytest.mark.parametrize("row", ["{index},{numbers}", "view_{index}.tif,{numbers}", "{numbers},fine"])
def test_vectors_with_an_extra_column(load, tmp_path, row):
    rows = [row.format(index=i, numbers=",".join(map(str, view))) for i, view in enumerate(CIRCLE.vectors)]
    (tmp_path / "views.csv").write_text("\n".join(rows))
    assert_clean(load('kind = "vectors"\nvectors = "views.csv"'), CIRCLE)
    cells = rows[4].split(",")
    (tmp_path / "views.csv").write_text("\n".join([*rows[:4], ",".join([*cells[:3], "", *cells[4:]]), *rows[5:]]))
    with pytest.raises(InputError, match=r"line 5: a cell is empty"):
        load('kind = "vectors"\nvectors = "views.csv"')


def test_the_titles_of_vectors_give_their_order(load, tmp_path):
    titles = [f"{part}_{axis}" for part in ("Source", "Detector", "u", "v") for axis in "xyz"] + ["exposure"]
    order = np.random.default_rng(0).permutation(13)
    values = np.column_stack([CIRCLE.vectors, np.full(24, 0.5)])[:, order]
    np.savetxt(tmp_path / "views.csv", values, delimiter=";", header=";".join(np.take(titles, order)), comments="")
    assert_clean(load('kind = "vectors"\nvectors = "views.csv"'), CIRCLE)
