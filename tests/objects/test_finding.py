"""Finding and measuring objects."""

import csv
import json

import nibabel
import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, Ellipsoid
from tests import beams
from tests.cli.running import jsct as command
from tests.objects.packed import GRID, THINGS, maps, painted, result, voxels_of


@pytest.fixture(scope="module")
def found():
    return jsct.find_objects(result())


def at(found, voxels):
    return found[np.bincount(found.labels[voxels]).argmax() - 1]


def test_the_case_and_the_clothes_are_left_out(found):
    assert len(found) == len(THINGS)
    assert [own.label for own in found] == list(range(1, len(THINGS) + 1))


@pytest.mark.parametrize("name", THINGS)
def test_each_thing_is_one_object_in_its_place(found, name):
    own, shape, is_thin = at(found, truth := voxels_of(name)), THINGS[name], name in ("sheet", "steel rod")
    voxels = found.labels == own.label
    assert 2 * np.sum(voxels & truth) / (voxels.sum() + truth.sum()) > (0.6 if is_thin else 0.9)
    np.testing.assert_allclose(own.center, shape.center + GRID.center, atol=1.3)
    np.testing.assert_allclose(np.ptp(own.box, axis=0), shape.size, atol=5)
    assert (own.kind == "sheet") == (name == "sheet")
    assert own.reliable or is_thin
    if not is_thin:
        assert own.attenuation == pytest.approx(shape.attenuation, rel=0.02)
        assert own.volume_ml == pytest.approx(painted([shape]).sum() / shape.attenuation / 64, rel=0.1)


def test_a_streak_does_not_cut_a_thing_in_two():
    volume = painted([Box(0, 50, 0.02)])
    volume[:, :, 41:43] *= 0.88
    assert len(jsct.find_objects(jsct.Result(volume, GRID))) == 1


def test_things_with_no_case_are_found_and_air_holds_none():
    assert len(jsct.find_objects(jsct.Result(painted([Ellipsoid(0, 80, 0.02), Box((0, 0, 70), 20, 0.04)]), GRID))) == 2
    assert "No objects" in str(jsct.find_objects(jsct.Result(np.zeros(GRID.shape, np.float32), GRID)))


@pytest.mark.parametrize("name", ["water", "aluminium"])
def test_maps_give_the_matter_and_the_mass(name):
    own, (*_, diameter, density, z) = at(jsct.find_objects(maps()), beams.inside(name)), beams.RODS[name]
    area = diameter**2 - (name == "water") * sum(rod[3] ** 2 for key, rod in beams.RODS.items() if key != name)
    assert own.electron_density == pytest.approx(density, rel=0.03)
    assert own.z_effective == pytest.approx(z, abs=0.4)
    assert own.mass_g == pytest.approx(density * np.pi / 4 * area * 2 / 1000, rel=0.1)


def test_the_command_prints_and_saves_them(found, tmp_path, capsys):
    result().save(tmp_path / "bag.h5")
    outputs = [word for name in ("a.csv", "a.json", "a.nii") for word in ("-o", tmp_path / name)]
    assert command("objects", tmp_path / "bag.h5", *outputs) == 0
    assert "Nothing here judges" in capsys.readouterr().out
    with open(tmp_path / "a.csv") as file:
        rows, listed = list(csv.DictReader(file)), json.loads((tmp_path / "a.json").read_text())["objects"]
    for each in (rows, listed):
        assert [float(own["volume_ml"]) for own in each] == pytest.approx([own.volume_ml for own in found], rel=1e-5)
    np.testing.assert_array_equal(nibabel.load(tmp_path / "a.nii").get_fdata().T, found.labels)


def test_a_notebook_shows_pictures_and_a_table(found, tiny_bag):
    for thing in (tiny_bag.scan, result(), maps()):
        assert thing._repr_png_().startswith(b"\x89PNG")
    assert found._repr_html_().count("<tr>") == len(found) + 1


@pytest.mark.parametrize("wrong", [{"least_density": 0}, {"least_ml": -1}, {"water": "wet"}])
def test_wrong_limits_are_refused(wrong):
    with pytest.raises(jsct.InputError, match=next(iter(wrong))):
        jsct.find_objects(result(), **wrong)
