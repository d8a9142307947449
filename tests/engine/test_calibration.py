"""Calibration, on exact chords through discs, from scanners whose flaws are built by the geometries' own arguments."""

import json
import re
from functools import cache

import numpy as np
import pytest
import xraylib
from PIL import Image

import jsct_gpu as jsct
from jsct_gpu.simulate import Cylinder, Ellipsoid, line_integrals, rasterize, simulate_bag
from jsct_gpu.simulate.aperture import averaged
from jsct_gpu.simulate.shapes import interior_mask
from jsct_gpu.support.sampling import one_of_each_run
from tests.cli.running import jsct as command
from tests.scanners import distance

GRID, VIEWS = jsct.Grid((1, 64, 64), 1.0), 96
SHAPES = [Cylinder((0, 1, -2), (99, 50, 50), 0.04), Cylinder((0, 9, 8), (99, 9, 9), 0.1)]
SHAPES += [Cylinder((0, -12, 5), (99, 7, 7), 0), Cylinder((0, 2, -17), (99, 5, 5), 0.12)]
FAST = {"algorithm": "vr-js", "device": "cpu"}


def fan(turn=360.0, rows=1, **more):
    sizes = {"source_to_axis": 120, "source_to_detector": 240, "pixel_size": 2.0}
    return jsct.Geometry.circular(
        angles_deg=np.arange(VIEWS) * turn / VIEWS, detector_shape=(rows, 64), **sizes, **more
    )


def moved(columns):
    vectors = fan().vectors.copy()
    vectors[:, 3:6] -= vectors[:, 6:9] * np.reshape(columns, (-1, 1))
    return jsct.Geometry.from_vectors(vectors, (1, 64))


def scanned(true=None, *, stated=None, shapes=SHAPES, seen=lambda integrals: np.exp(-integrals), seed=0):
    integrals = averaged(lambda rays: line_integrals(shapes, rays), true or fan(), 2, 0.0)
    return jsct.Scan(np.random.default_rng(seed).poisson(1e5 * seen(integrals)), 1e5, stated or fan())


def error(scan, **options):
    return distance(jsct.reconstruct(scan, GRID, **FAST, **options).volume, rasterize(SHAPES, GRID))


@cache
def off_axis():
    scan = scanned(moved(1.3))
    return scan, jsct.calibrate(scan, device="cpu")


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_scan_stays_as_it_is(seed):
    scan = scanned(seed=seed)
    found = jsct.calibrate(scan, device="cpu")
    assert not found.values and not found.of_views and "the axis's offset: stays as given" in str(found)
    np.testing.assert_allclose(found.apply(scan).geometry.vectors, scan.geometry.vectors, atol=1e-9)


def test_the_end_walls_of_a_sound_bag_pass_for_no_flaw():
    bag = simulate_bag("tiny", view_fraction=0.5, aperture=2)
    found = jsct.calibrate(bag.scan, bag.grid, fit=("geometry", "views"), device="cpu")
    assert not found.values and not found.of_views


@pytest.mark.parametrize(
    ("true", "name", "value", "within"),
    [
        (moved(0.6), "axis", 0.6, 0.03),
        (moved(-5.0), "axis", -5, 0.05),
        (fan(354), "rotation", -100 / 60, 0.1),
        (fan(-360), "rotation", -200, 0.1),
        (moved(np.linspace(-1, 1, VIEWS)), "column_drift", 2, 0.15),
    ],
)
def test_a_flaw_of_the_geometry_is_found_alone(true, name, value, within):
    found = jsct.calibrate(scan := scanned(true), GRID, device="cpu")
    assert found.values == {name: pytest.approx(value, abs=within)}
    assert error(scan, calibrate=found) < 1.25 * error(scanned())


@pytest.mark.parametrize("length", [1, 1.3, 1.875, 2.5, 7])
def test_a_sample_has_no_view_twice_or_its_rotation_would_not_be_steady(length):
    views = one_of_each_run(360, length)
    assert len(views) == int(360 / length) and np.diff(views).min() > 0 and views[0] == 0 and views[-1] < 360


def test_a_panels_tilt_is_found():
    balls = [Ellipsoid((z, 14 * np.cos(z), 14 * np.sin(z)), (9, 9, 9), 0.05) for z in (-6, -3, 0, 2, 4, 7)]
    true = fan(rows=24, detector_tilt_deg=2.0)
    scan = scanned(true, stated=fan(rows=24), shapes=balls)
    found = jsct.calibrate(scan, fit=["geometry"], device="cpu")
    assert found.values["tilt"] == pytest.approx(2, abs=0.15)
    np.testing.assert_allclose(found.apply(scan).geometry.vectors, true.vectors, atol=0.1)


def test_each_views_shift_and_beam_are_found(device):
    random = np.random.default_rng(1)
    shifts, levels = 0.5 * random.standard_normal(VIEWS), 1 + 0.008 * random.standard_normal((VIEWS, 1, 1))
    scan = scanned(moved(shifts), seen=lambda integrals: levels * np.exp(-integrals))
    found = jsct.calibrate(scan, fit="views", device=device)
    assert np.std(found.of_views["column_shifts"] - shifts) < 0.15
    assert np.std(found.of_views["beam"] / 100 - levels.ravel()) < 0.003
    elsewhere = found.apply(other := scanned(seed=1))
    np.testing.assert_allclose(elsewhere.geometry.vectors, other.geometry.vectors, atol=1e-9)
    np.testing.assert_array_equal(elsewhere.blank, other.blank)


def cupping(scan, **options):
    volume = jsct.reconstruct(scan, GRID, **FAST, **options).volume
    others = [Cylinder(each.center, each.size + 4, 0) for each in SHAPES[1:]]
    rim = interior_mask(
        [Cylinder((0, 1, -2), (99, 47, 47), 1), Cylinder((0, 1, -2), (99, 38, 38), 0), *others], 0, GRID
    )
    return (
        volume[rim].mean() / volume[interior_mask([Cylinder((0, 1, -2), (99, 20, 20), 1), *others], 0, GRID)].mean() - 1
    )


def test_hardening_is_straightened_with_no_spectrum():
    scan = scanned(seen=lambda integrals: (np.exp(-0.6 * integrals) + np.exp(-1.8 * integrals)) / 2)
    found = jsct.calibrate(scan, fit=["spectrum"], device="cpu")
    assert cupping(scan) > 0.08 and abs(cupping(scan, calibrate=found)) < 0.015
    with pytest.raises(jsct.InputError, match="corrected twice"):
        found.apply(jsct.Scan(scan.counts, 1e5, scan.geometry, spectrum=jsct.Spectrum.tube(80)))


def test_scatter_is_found_and_follows_another_object():
    def seen(integrals):
        return np.exp(-integrals) + 0.03 * (1 - np.exp(-integrals)).mean(axis=2, keepdims=True)

    found = jsct.calibrate(scan := scanned(seen=seen), fit=["scatter"], device="cpu")
    assert error(scan, calibrate=found) < 0.6 * error(scan)
    smaller = found.apply(scanned(shapes=SHAPES[1:], seen=seen))
    assert found.apply(scan).background[..., 32].mean() == pytest.approx(1780, rel=0.4)  # it is not our model's
    assert smaller.background.mean() < 0.4 * found.apply(scan).background.mean()


def test_settings_files_checkpoints_and_the_objective_agree(tmp_path):
    scan, found = off_axis()
    result = jsct.reconstruct(scan, GRID, calibrate=True, track_objective=True, skip_air=False, pad=False, **FAST)
    result.save(tmp_path / "a.h5")
    again = jsct.reconstruct(scan, GRID, **jsct.load_result(tmp_path / "a.h5").settings)
    np.testing.assert_array_equal(again.volume, result.volume)
    assert jsct.objective(scan, GRID, result.volume, calibrate=result.settings["calibrate"]) == pytest.approx(
        result.history[-1].objective, rel=1e-8
    )
    found.save(tmp_path / "a.json")
    assert jsct.load_calibration(tmp_path / "a.json").as_settings() == found.as_settings()
    assert "the axis's offset: +1.3" in str(found)
    options = FAST | {"calibrate": tmp_path / "a.json", "checkpoint": tmp_path / "run"}
    jsct.reconstruct(scan, GRID, passes=2, **options)
    with pytest.raises(jsct.InputError, match="checkpoint"):
        jsct.reconstruct(scan, GRID, **options | {"calibrate": False})


def test_each_energy_has_its_own():
    spectra = [jsct.Spectrum([energy], [1]) for energy in (90, 50)]
    scans = [
        jsct.Scan(scanned(moved(offset), seen=lambda p, k=k: np.exp(-k * p)).counts, 1e5, fan(), spectrum=spectrum)
        for offset, k, spectrum in zip((1, -2), (0.5, 0.65), spectra, strict=True)
    ]
    maps = jsct.decompose(scans, GRID, calibrate=True, **FAST)
    assert [own["calibrate"]["values"]["axis"] for own in maps.settings["scans"]] == pytest.approx([1, -2], abs=0.05)
    np.testing.assert_array_equal(jsct.decompose(scans, GRID, **maps.settings).light, maps.light)


def test_air_and_a_few_views_decide_nothing():
    few = jsct.Geometry.parallel(angles_deg=[0, 60, 120], detector_shape=(1, 12), pixel_size=6.0)
    for scan in (scanned(seen=np.ones_like), scanned(few, stated=few), jsct.Scan(np.ones(fan().shape), 1, fan())):
        found = jsct.calibrate(scan, device="cpu")
        assert not found.values and not found.of_views


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"jsct_gpu": "scan"}, "is no calibration"),
        ({"format_version": 2}, "newer"),
        ({"values": {"axis": "one"}}, "axis"),
        ({"values": {"axis": float("nan")}}, "axis"),
        ({"values": {"single_scatter": -1}}, "out of range"),
        ({"values": {"wobble": 1}}, "values is no table"),
        ({"of_views": {"beam": [0, 0]}}, "for each view"),
        ({"depth": 0}, "depth"),
        ({"bowtie": [1, -1]}, "bowtie"),
        ({"more": 0}, "unknown key 'more'"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, change, words):
    (scan, found), path = off_axis(), tmp_path / "a.json"
    found.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(jsct.InputError, match=words):
        jsct.load_calibration(path).apply(scan)


def test_what_cannot_be_calibrated_is_refused():
    scan, found = off_axis()
    for call, words in (
        (lambda: jsct.calibrate(scan, fit=["axis"]), "fit is 'axis'"),
        (lambda: jsct.reconstruct(scan, calibrate=1.5), "calibrate is a float"),
        (lambda: jsct.reconstruct(scan, GRID, calibrate=found, projector=jsct.projector(fan(), GRID)), "fixes them"),
    ):
        with pytest.raises(jsct.InputError, match=words):
            call()


def test_the_commands(tmp_path, capsys):
    scan, found = off_axis()
    scan.save(path := tmp_path / "scan.h5")
    assert (
        command("calibrate", path, "-o", tmp_path / "a.json", "--picture", tmp_path / "a.png", "--device", "cpu") == 0
    )
    assert str(found) in capsys.readouterr().out and min(Image.open(tmp_path / "a.png").size) > 300
    for name, files in (("a.h5", []), ("b.h5", [tmp_path / "a.json"])):
        assert (
            command("reconstruct", path, "-o", tmp_path / name, "--passes", 1, "--device=cpu", "--calibrate", *files)
            == 0
        )
        assert jsct.load_result(tmp_path / name).settings["calibrate"]["values"] == found.values
    assert command("calibrate", path, "-o", path, "--overwrite") == 1


def test_the_simulators_flaws_are_those_that_are_found():
    sound, flawed = (
        simulate_bag("tiny", view_fraction=0.5, aperture=2, **more)
        for more in ({}, {"misalignment": 1.5, "jitter": 0.8})
    )
    found = jsct.calibrate(flawed.scan, flawed.grid, fit=("geometry", "views"), device="cpu")
    assert flawed.scan.geometry == sound.scan.geometry and found.values == {"axis": pytest.approx(1.5, abs=0.1)}
    assert np.std(found.of_views["column_shifts"]) == pytest.approx(0.8, rel=0.25)
    scattered = simulate_bag("tiny", view_fraction=0.5, aperture=2, scatter=0.05).scan
    assert 0.002 < (scattered.counts - sound.scan.counts).mean() / 1e5 < 0.05 / np.e


@pytest.mark.parametrize("kind", ["parallel", "curved", "stationary", "lying", "masked"])
def test_the_axis_is_found_on_every_kind_of_scanner(kind):
    def geometry(offset):
        if kind == "parallel":
            own = {"detector_shape": (1, 64), "pixel_size": 1.0, "detector_offset": (0, offset)}
            return jsct.Geometry.parallel(angles_deg=np.arange(VIEWS) * 180 / VIEWS, **own)
        if kind == "stationary":
            own = {"source_to_axis": 120, "source_to_detector": 240, "pixel_size": 2.0, "detector_shape": (4, 64)}
            ring = np.arange(48) * 13 % 48 * 7.5
            return jsct.Geometry.stationary(
                views=192, source_angles_deg=ring, feed_per_cycle=2.0, detector_offset=(0, offset), **own
            )
        return fan(curved=kind == "curved", detector_offset=(0, offset))

    scan = scanned(geometry(-1.2), stated=geometry(0))
    if kind == "lying":
        vectors = scan.geometry.vectors.reshape(-1, 3)[:, [2, 0, 1]].reshape(-1, 12)
        scan = jsct.Scan(scan.counts, 1e5, jsct.Geometry.from_vectors(vectors, (1, 64)))
    if kind == "masked":
        lost = np.random.default_rng(0).random(scan.geometry.shape) < 0.03
        scan = jsct.Scan(np.where(lost, 0, scan.counts + 900), 1e5, scan.geometry, mask=lost, background=900.0)
    assert jsct.calibrate(scan, device="cpu").values == {"axis": pytest.approx(1.2, abs=0.08)}


def test_a_helixs_feed_is_found():
    def helix(feed):
        own = {"source_to_axis": 120, "source_to_detector": 240, "pixel_size": 2.0, "detector_shape": (12, 48)}
        return jsct.Geometry.helical(views=192, views_per_turn=64, feed_per_turn=feed, **own)

    balls = [Ellipsoid((z, 12 * np.cos(z), 12 * np.sin(z)), (9, 9, 9), 0.05) for z in range(-10, 11, 2)]
    sound, found = (
        jsct.calibrate(scanned(helix(feed), stated=helix(10), shapes=balls), fit="geometry", device="cpu")
        for feed in (10, 10.8)
    )
    assert not sound.values and found.values == {"feed": pytest.approx(8, abs=1.5)}


def test_a_wide_cones_height_is_found():
    balls = [Ellipsoid((z, 17 * np.cos(z), 17 * np.sin(z)), (7, 7, 7), 0.05) for z in (-6, -4, -3, 0, 2, 4, 7)]
    true = fan(rows=32, detector_offset=(4.0, 0))
    scan = scanned(true, stated=fan(rows=32), shapes=balls)
    found = jsct.calibrate(scan, fit="geometry", device="cpu")
    np.testing.assert_allclose(found.apply(scan).geometry.vectors, true.vectors, atol=1.0)


def test_a_wide_detectors_axis_is_found_in_its_own_pixels():
    def wide(offset):
        own = {"detector_shape": (1, 1024), "pixel_size": 1 / 16, "detector_offset": (0, offset)}
        return jsct.Geometry.parallel(angles_deg=np.arange(VIEWS + 1) * 180 / VIEWS, **own)

    found = jsct.calibrate(scanned(wide(-0.7), stated=wide(0)), fit="geometry", device="cpu")
    assert found.values == {"axis": pytest.approx(0.7, abs=0.15)}


WATER, ROD = Cylinder((0, 1, -2), (99, 50, 50), 0.01), Cylinder((0, 9, 8), (99, 14, 14), 0.01)
IN_WATER, IN_ROD = ("water", (0, -12, -8)), ("aluminium", (0, 9, 8))


def through_matter(true, stated, bowtie=0.0):
    """Aluminium in water, from xraylib's cross sections."""
    whole, rod = (
        100 * averaged(lambda rays, s=s: line_integrals([s], rays), fan(), 2, 0.0)[..., None] for s in (WATER, ROD)
    )
    water, metal = (
        np.array([xraylib.CS_Total_CP(formula, energy) for energy in true.energies_kev]) * density / 10
        for formula, density in (("H2O", 1.0), ("Al", 2.699))
    )
    weights = 1e6 * true.weights * np.exp(-bowtie * np.linspace(-1, 1, 64)[:, None] ** 2 * metal)
    counts = (weights * np.exp(-(whole - rod) * water - rod * metal)).sum(axis=-1)
    return jsct.Scan(np.random.default_rng(0).poisson(counts), weights.sum(axis=-1), fan(), spectrum=stated)


def off_in(name, volume):
    shapes = [Cylinder(WATER.center, WATER.size - 6, 1), Cylinder(ROD.center, ROD.size + 6, 0)]
    inside = interior_mask(shapes if name == "H2O" else [Cylinder(ROD.center, ROD.size - 6, 1)], 0, GRID)
    true = xraylib.CS_Total_CP(name, 70.0) * (1.0 if name == "H2O" else 2.699) / 10
    return np.sqrt(np.mean((volume[inside] / true - 1) ** 2))


@pytest.mark.parametrize("label", [{}, {"inherent_mm": 0.3}, {"filters": {"Cu": 0.5}}])
def test_known_matter_tells_the_filtration_whatever_the_label_says(label):
    scan = through_matter(jsct.Spectrum.tube(60, inherent_mm=1.5), jsct.Spectrum.tube(60, **label))
    found = jsct.calibrate(scan, GRID, fit="spectrum", references=[IN_WATER], device="cpu")
    before, after = (jsct.reconstruct(scan, GRID, calibrate=own, **FAST).volume for own in (False, found))
    assert off_in("H2O", before) > 0.08 and off_in("H2O", after) < 0.012
    assert "the voltage's excess: stays as given" in str(found)
    if "filters" not in label:
        assert re.search(r"the filtration: as 1\.[3-7]\d* mm", str(found))


def test_two_known_materials_tell_the_voltage_too():
    scan = through_matter(jsct.Spectrum.tube(50, inherent_mm=2), jsct.Spectrum.tube(60, inherent_mm=2))
    found = jsct.calibrate(scan, GRID, fit="spectrum", references=[IN_WATER, IN_ROD], device="cpu")
    volume = jsct.reconstruct(scan, GRID, calibrate=found, **FAST).volume
    assert found.values["voltage"] == pytest.approx(-100 / 6, abs=6)
    assert off_in("H2O", volume) < 0.012 and off_in("Al", volume) < 0.03


def test_a_true_spectrum_stays():
    scan = through_matter(tube := jsct.Spectrum.tube(80), tube)
    for references in (None, [IN_WATER]):
        assert jsct.calibrate(scan, GRID, references=references, device="cpu").apply(scan).spectrum == tube


def test_a_bowtie_is_inferred_from_the_blank_and_saved(tmp_path):
    scan = through_matter(tube := jsct.Spectrum.tube(60, inherent_mm=2), tube, bowtie=12)
    jsct.calibrate(scan, GRID, device="cpu").save(tmp_path / "a.json")
    found = jsct.load_calibration(tmp_path / "a.json")
    before, after = (jsct.reconstruct(scan, GRID, calibrate=own, **FAST).volume for own in (False, found))
    assert off_in("H2O", before) > 0.05 and off_in("H2O", after) < 0.015
    for other, words in ((found.apply(scan), "count twice"), (scanned(), "has none")):
        with pytest.raises(jsct.InputError, match=words):
            found.apply(other)


def test_a_reference_ties_two_energies_from_the_command(tmp_path):
    paths, made = ([tmp_path / f"{kvp}.{ending}" for kvp in (120, 50)] for ending in ("h5", "json"))
    for kvp, path in zip((120, 50), paths, strict=True):
        through_matter(jsct.Spectrum.tube(kvp, inherent_mm=2), jsct.Spectrum.tube(kvp)).save(path)
    flags = ["--reference", "water@0,-12,-8", "--fit", "spectrum", "--device", "cpu"]
    assert command("calibrate", *paths, *flags, "-o", made[0]) == 1
    assert command("calibrate", *paths, *flags, "-o", *made) == 0
    maps = jsct.decompose(list(map(jsct.load_scan, paths)), GRID, calibrate=made, **FAST)
    assert maps.electron_density[0, 38:44, 37:43].mean() == pytest.approx(
        2.34, rel=0.04
    )  # the rod, which was not named


@pytest.mark.parametrize(
    ("references", "words"),
    [
        (("water", (0, 0, 0)), "expected a list of materials"),
        ([("watter", (0, 0, 0))], "Did you mean 'water'"),
        ([("water", (0, 500, 0))], "outside the grid"),
        ([("water", (0, 30, 30))], "no even solid"),
        ([("copper", (0, -12, -8))], "no spectrum explains"),
    ],
)
def test_a_wrong_reference_is_named(references, words):
    scan = through_matter(tube := jsct.Spectrum.tube(80), tube)
    with pytest.raises(jsct.InputError, match=words):
        jsct.calibrate(scan, GRID, fit="spectrum", references=references, device="cpu")
