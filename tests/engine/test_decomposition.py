import runpy
from functools import cache

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

import jsct_gpu as jsct
from tests.beams import GRID, RODS, hu, inside, mu, tube_scan
from tests.belts import assembled, pieces
from tests.cli.running import jsct as command
from tests.scanners import distance


def pair(bowtie=0):
    return [tube_scan(140, bowtie=bowtie), tube_scan(80, 91.0, bowtie=bowtie)]


@cache
def maps_on_the_cpu():
    return jsct.decompose(pair(), GRID, algorithm="vr-js", device="cpu")


def assert_true(maps):
    for name, (*_, density, z) in list(RODS.items())[:3]:
        assert maps.electron_density[inside(name)].mean() == pytest.approx(density, rel=0.02), name
        assert np.median(maps.z_effective[inside(name)]) == pytest.approx(z, abs=0.4), name
    assert abs(hu(maps.at(120), "polyethylene", 120)) < 15 and np.isnan(maps.z_effective[0, 0, 0])


def test_two_scans_with_other_rays_tell_what_things_are_made_of(device):
    assert_true(jsct.decompose(pair(20), GRID, algorithm="vr-js", device=device))


def test_three_scans_in_any_order_with_the_default_algorithm():
    assert_true(jsct.decompose([*pair()[::-1], tube_scan(110)], GRID, device="cpu"))


def test_the_updates_die_down_behind_iron(device):
    maps = jsct.decompose(pair(), GRID, device=device)
    assert maps.status == "converged" and len(maps.history) < 30
    assert_true(maps)


def test_a_decomposition_resumes_bit_for_bit(tmp_path):
    options = {"algorithm": "vr-js", "device": "cpu", "checkpoint": tmp_path / "run"}
    assert jsct.decompose(pair(), GRID, callback=lambda at: at.record.passes == 4, **options).status == "stopped"
    with pytest.raises(jsct.InputError, match="number of scans differs"):
        jsct.reconstruct(pair()[0], GRID, **options)
    np.testing.assert_array_equal(jsct.decompose(pair(), GRID, **options).heavy, maps_on_the_cpu().heavy)


def test_each_scan_has_its_own_projector():
    options = {
        "algorithm": "vr-js",
        "device": "cpu",
        "initial": "auto",
        "passes": 12,
        "penalty": jsct.Penalty(3e5, 1e-3),
    }
    own = [jsct.projector(scan.geometry, GRID) for scan in pair()]
    found, ours = (jsct.decompose(pair(), GRID, projector=each, pad=False, **options) for each in (own, "native"))
    assert distance(found.electron_density, ours.electron_density) < 0.01
    with pytest.raises(jsct.InputError, match="scans with other rays"):
        jsct.decompose(pair(), GRID, projector=own[0], **options)


def test_a_start_is_taken_to_each_scans_energy():
    maps, water = maps_on_the_cpu(), np.full(GRID.shape, mu("water", 70))
    options = {"passes": 0, "device": "cpu", "skip_air": False}
    np.testing.assert_allclose(jsct.decompose(pair(), GRID, initial=water, **options).electron_density, 1, rtol=1e-3)
    for start in (maps, [maps.at(energy) for energy in maps.energies_kev]):
        assert distance(jsct.decompose(pair(), GRID, initial=start, **options).at(60), maps.at(60)) < 1e-4


def test_the_memory_of_all_scans_is_planned_together():
    wide = jsct.Grid((1, 3000, 3000), 0.04)
    one, two = (jsct.plan_memory(scans, wide, device="cpu").host_bytes for scans in (pair()[0], pair()))
    assert 1.6 * one < two < 2 * one


def test_another_simulators_bag_gives_the_same_maps_whole_and_streamed(measured):
    truth, options = runpy.run_path(measured / "bags" / "score.py")["Truth"](), {"algorithm": "vr-js", "device": "cpu"}
    scans = [jsct.load_scan(measured / "bags" / f"A_{kvp}kVp.h5") for kvp in (140, 80)]
    whole = jsct.decompose(scans, truth.grid, **options)
    slabs = jsct.stream(zip(*(pieces(scan, range(90, 1801, 90)) for scan in scans), strict=True), truth.grid, **options)
    streamed = assembled([jsct.Result(maps.electron_density, maps.grid) for maps in slabs], truth.grid)
    for name, solid in truth.solids.items():
        mean = whole.electron_density[solid].mean()
        assert mean == pytest.approx(truth.electron_density[name], rel=0.015), name
        assert streamed[solid].mean() == pytest.approx(mean, rel=1e-3)


def test_what_cannot_be_decomposed_is_named():
    high = tube_scan(140)
    for scans, words in (
        (high, "two or more"),
        ([high, jsct.Scan(high.counts, high.blank, high.geometry)], "scan 1 .* has no spectrum"),
        ([high, tube_scan(138)], "too alike"),
    ):
        with pytest.raises(jsct.InputError, match=words):
            jsct.decompose(scans, GRID)


def test_maps_come_back_from_hdf5_and_open_in_other_readers(tmp_path):
    maps = maps_on_the_cpu()
    for name in ("a.h5", "a.tif", "a.dcs", "a.png"):
        maps.save(tmp_path / name)
    maps.save(tmp_path / "z.nii", quantity="z_effective")
    again = jsct.load_maps(tmp_path / "a.h5")
    np.testing.assert_array_equal(again.z_effective, maps.z_effective)
    assert (again.grid, again.settings, again.history) == (GRID, maps.settings, maps.history)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif")[1], maps.electron_density[0])
    np.testing.assert_array_equal(nibabel.load(tmp_path / "z.nii").get_fdata().T, maps.z_effective)
    dicos = pydicom.dcmread(tmp_path / "a.dcs")
    assert dicos[0x43000902].value == 70 and dicos.pixel_array[inside("water")[0]].mean() == pytest.approx(1000, abs=8)
    red, green, blue = np.asarray(Image.open(tmp_path / "a.png").convert("RGB")).reshape(-1, 3).T.astype(int)
    orange, leaf, sky = (np.sum(mask) for mask in (red > blue + 100, green > red + 80, blue > green + 80))
    assert orange > 5 * leaf > 5 * sky > 0
    with pytest.raises(jsct.InputError, match="load_maps"):
        jsct.load_result(tmp_path / "a.h5")


def test_the_command_takes_a_tube_for_each_scan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, scan in zip(("high.h5", "low.h5"), pair(), strict=True):
        jsct.Scan(scan.counts, scan.blank, scan.geometry).save(name)
    tubes = ["--kvp", 140, 80, "--filters", "Al:6", "--inherent-mm", 0, "--algorithm", "vr-js", "--device", "cpu"]
    assert command("decompose", "high.h5", "low.h5", "-o", "m.h5", "--shape", 1, 64, 64, "--voxel-size", 2, *tubes) == 0
    assert jsct.load_maps("m.h5").at(70)[inside("water")].mean() == pytest.approx(mu("water", 70), rel=0.05)
    assert command("info", "m.h5") == 0 and "electron density up to" in capsys.readouterr().out
    assert (
        command("demo", "--dual-energy", "--preset", "tiny", "--view-fraction", 0.5, "--passes", 3, "--device", "cpu")
        == 0
    )
    assert jsct.load_maps("demo/maps.h5").electron_density.max() > 1 and (tmp_path / "demo/materials.png").exists()
