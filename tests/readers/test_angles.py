import numpy as np
import pytest

from jsct_gpu import Geometry, InputError, JsctWarning, load_scan
from jsct_gpu.readers.angles import Angles, in_degrees
from tests.scanning import ANGLES, FRAMES, assert_clean, write_exchange

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
LINES = [f"{angle:.1f}" for angle in ANGLES]
ORDERS = {
    "ascending": ANGLES,
    "descending": 90 - ANGLES,
    "wrapped": (2 * ANGLES + 200) % 360,
    "many turns": ANGLES * 4,
    "both ends": np.linspace(0, 360, 24),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


def at(angles):
    return Geometry.parallel(angles_deg=angles, detector_shape=(6, 35), pixel_size=1)


@pytest.mark.parametrize("unit", ["deg", "Degrees", "DEGREE", "°", np.bytes_(b"degree"), "rad", "Radians", "radian"])
def test_any_spelling_of_the_unit(path, unit):
    theta = np.radians(ANGLES) if "rad" in str(unit).lower() else ANGLES
    assert_clean(load_scan(write_exchange(path, theta=theta, unit=unit)))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("unit", ["degrees", "radians"])
def test_with_no_unit_the_steps_decide_and_it_is_said(path, order, unit):
    theta = ORDERS[order] if unit == "degrees" else np.radians(ORDERS[order])
    with pytest.warns(JsctWarning, match=f"no unit.*taken as {unit}"):
        assert_clean(load_scan(write_exchange(path, theta=theta, unit=None)), at(ORDERS[order]))


def test_an_unclear_unit_is_asked_for(path):
    write_exchange(path, theta=np.arange(24) * 0.1, unit=None)
    with pytest.raises(InputError, match=r"degrees or radians.*--angle-unit"):
        load_scan(path)
    assert_clean(load_scan(path, angle_unit="rad"), at(np.degrees(np.arange(24) * 0.1)))


def test_a_unit_that_is_unlikely_is_questioned(path):
    with pytest.warns(JsctWarning, match="said to be degrees.*--angle-unit rad"):
        load_scan(write_exchange(path, theta=np.radians(ANGLES)))


@pytest.mark.parametrize("count", [23, 25])
def test_more_or_fewer_angles_than_frames(path, count):
    with pytest.raises(InputError, match=f"{count} angles.*{len(FRAMES)} projections"):
        load_scan(write_exchange(path, theta=np.arange(count) * 7.5))


def test_a_list_that_includes_flats_and_darks(path):
    write_exchange(path, theta=[0, 0, 0, *ANGLES, 172.5001, 172.5])
    with pytest.raises(InputError, match=r"29 angles.*--angle-entries 3:27"):
        load_scan(path)
    assert_clean(load_scan(path, angle_entries="3:27"))


@pytest.mark.parametrize("theta", [np.zeros(24), np.where(ANGLES == 15, np.nan, ANGLES)])
def test_angles_that_are_no_rotation(path, theta):
    with pytest.raises(InputError, match="--angles"):
        load_scan(write_exchange(path, theta=theta))


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(LINES).encode("utf-8-sig"),
        "\r\n".join(["angle (°)", *LINES, ""]).encode("utf-16"),
        "\r\n".join(LINES).encode("utf-16-be"),
        "\r".join(["Winkel in °", *LINES]).replace(".", ",").encode("cp1252"),
        "\n".join(["# scan 12", "", *(f" {line}  # ok" for line in LINES), "", ""]).encode(),
        ", ".join(LINES).encode(),
        "\n".join(["Proj Angle(deg)", *(f"{index + 1}: {line}" for index, line in enumerate(LINES))]).encode(),
        "\n".join(["Scan 7", "file,angle,note", *(f"p{line}.tif,{line},fine" for line in LINES)]).encode(),
        "\n".join(f"{index}\t{line}" for index, line in enumerate(LINES)).encode(),
        "\n".join(["time;angle;current", *(f"3;{line};1.5" for line in LINES)]).replace(".", ",").encode(),
        "\n".join(
            ["index,theta", *(f'{index},"{line.replace(".", ",")}"' for index, line in enumerate(LINES))]
        ).encode(),
    ],
)
def test_angle_files_as_people_save_them(path, tmp_path, content):
    (tmp_path / "angles.txt").write_bytes(content)
    assert_clean(load_scan(write_exchange(path, theta=None), angles=tmp_path / "angles.txt", angle_unit="deg"))


def test_indices_are_not_taken_for_angles(path, tmp_path):
    (tmp_path / "angles.csv").write_text("\n".join(["index,angle", *(f"{index}," for index in range(24))]))
    with pytest.raises(InputError, match="only a column of indices"):
        load_scan(write_exchange(path), angles=tmp_path / "angles.csv")


def test_a_header_gives_the_unit(path, tmp_path):
    np.savetxt(tmp_path / "angles.txt", np.radians(ANGLES), header="theta [rad]")
    assert_clean(load_scan(write_exchange(path, theta=None), angles=tmp_path / "angles.txt"))


@pytest.mark.parametrize(("line", "text"), [(1, "nan"), (5, "3O.0"), (9, "60.0 7")])
def test_a_bad_line_is_named(path, tmp_path, line, text):
    (tmp_path / "angles.txt").write_text("\n".join([*LINES[: line - 1], text, *LINES[line:]]))
    with pytest.raises(InputError, match=rf"angles\.txt, line {line}\b"):
        load_scan(write_exchange(path), angles=tmp_path / "angles.txt")


@pytest.mark.parametrize("step", [111.2461, 137.5078, 68.7539, 23.6281])
@pytest.mark.parametrize("unit", ["degrees", "radians"])
def test_golden_angles_with_no_unit(path, step, unit):
    degrees = np.arange(24) * step
    with pytest.warns(JsctWarning, match=f"taken as {unit}"):
        scan = load_scan(write_exchange(path, theta=degrees if unit == "degrees" else np.radians(degrees), unit=None))
    assert_clean(scan, at(degrees))


@pytest.mark.parametrize("step", [2**0.5, np.pi / 3])
def test_large_steps_that_may_be_radians_are_not_guessed_at(path, step):
    with pytest.raises(InputError, match="degrees or radians"):
        load_scan(write_exchange(path, theta=np.arange(24) * step, unit=None))


def table(header, row, **changed):
    """`changed` has the rows to replace, as row_4."""
    rows = (changed.get(f"row_{i}", row).format(i=i, a=a, r=np.radians(a)) for i, a in enumerate(ANGLES))
    return "\n".join([*header.split("\n"), *rows])


@pytest.mark.parametrize(
    "text",
    [
        table("frame,angle,time\n,rad,s", "{i},{r},0.5"),
        table("frame;name;angle\n-;-;[rad]", "{i};image_{i}.tif;{r}"),
        table("tilt\tangle\tring\ndeg\trad\tmA", "3\t{r}\t200"),
        table("frame,angle (deg),exposure", "{i},{a},0.5", row_0="{i},{a},", row_7=",{a},0.5"),
        table("temperature (deg C),radius,angle (rad)", "2{i},{i},{r}"),
        table("tilt angle (deg),rotation (deg)", "30,{a}"),
        table("angle (deg),angle (rad)", "{a},{r}"),
        table("```csv\nn,angle (deg)", "{i},{a}", row_1="1,\uff17.\uff15") + "\n```\n",
        table("n,angle (deg)", "{i},{a}") + "\nTotal,2070\n",
    ],
)
def test_tables_with_units_empty_cells_and_other_columns(path, tmp_path, text):
    (tmp_path / "angles.csv").write_text(text)
    assert_clean(load_scan(write_exchange(path, theta=None), angles=tmp_path / "angles.csv"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("n,name,angle,time", "{i},p{i}.tif,{a},1", row_4="{i},p.tif,,1"), "line 6: 'angle' is empty"),
        (table("name,angle\n,deg", "image_{i}.tif,{a}", row_0="image.tif,"), "line 3: 'angle deg' is empty"),
        (table("n,angle", "{i},{a}", row_0="{i},"), "line 2: 'angle' is empty"),
        (table("n,angle", "{i},{a}", row_9="{i},7,{a}"), "line 11 has 3 cells"),
        (table("name;angle", "p{i}.tif;{a}", row_23="p.tif;#N/A"), "line 25: 'angle' is '#N/A'"),
        (table("n,angle,mA", "{i},{a},9", row_0="0,about 0,9"), "line 2: 'angle' is 'about 0'"),
        (table("angle", "{a}", row_0="about 0"), "23 angles.*Line 2, 'about 0', is taken as a header"),
        (table("angle", "{a}", row_0="(0.5)"), r"line 2: '\(0.5\)' is not a number"),
        (table("angle", "{a}", row_5=""), "23 angles.*Line 7 is empty"),
        (table("phi,theta", "{i},{a}"), "'phi' and 'theta', which differ"),
    ],
)
def test_a_table_that_cannot_be_read_is_blamed_at_the_right_place(path, tmp_path, text, message):
    (tmp_path / "angles.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_scan(write_exchange(path), angles=tmp_path / "angles.csv")


@pytest.mark.parametrize(("step", "views"), [(1.2, 150), (1.2, 300), (2.4, 150), (1.94, 186)])
def test_round_steps_in_degrees_are_no_golden_angles(step, views):
    with pytest.warns(JsctWarning, match="taken as degrees"):
        np.testing.assert_allclose(np.diff(in_degrees(Angles("a.txt", np.arange(views) * step))), step)
