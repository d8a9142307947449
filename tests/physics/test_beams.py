"""Spectra, backgrounds and metal in one scan."""

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.simulate import line_integrals, simulate_bag
from tests.beams import GRID, RODS, fan, hu, inside, mu, shapes, tube_scan
from tests.scanners import distance
from tests.scanning import ignoring_warnings


def plain(scan, **changes):
    return jsct.Scan(scan.counts, scan.blank, scan.geometry, **changes)


@pytest.mark.parametrize(("algorithm", "kvp", "bowtie"), [("vr-js", 80, 20), ("sa-js", 140, 0)])
def test_a_spectrum_gives_the_attenuation_at_one_energy(device, algorithm, kvp, bowtie):
    options = {"algorithm": algorithm, "device": device, "projector": "native", "subsets": 12}
    volume = jsct.reconstruct(tube_scan(kvp, bowtie=bowtie), GRID, energy_kev=60, **options).volume
    assert abs(hu(volume, "water", 60)) < 8 and abs(hu(volume, "aluminium", 60)) < 100


def test_a_beam_far_softer_than_the_volumes_energy_settles(device):
    energies, grid = np.arange(14.0, 40, 2), jsct.Grid((1, 64, 64), 0.2)
    geometry = jsct.Geometry.from_vectors(fan().vectors / 10, (1, 96))  # a tenth of the size, so that photons pass
    signal = (40 - energies) * np.exp([-mu("aluminium", energy) for energy in energies])
    rods = ([1, 1, 0, 1], [0, 0, 1, 0])
    lengths = np.stack([line_integrals(shapes(row), fan()) / 10 for row in rods], axis=-1)
    passed = np.exp(-lengths @ [[mu(name, energy) for energy in energies] for name in ("water", "aluminium")])
    counts = np.random.default_rng(0).poisson(1e6 * passed @ signal / signal.sum())
    scan = jsct.Scan(counts, 1e6, geometry, spectrum=jsct.Spectrum(energies, signal))
    result = jsct.reconstruct(scan, grid, algorithm="vr-js", device=device)
    assert result.status == "converged"
    assert abs(hu(result.volume, "water")) < 15 and abs(hu(result.volume, "aluminium")) < 100


def test_without_its_spectrum_the_same_scan_reads_high_and_cupped():
    known, unknown = (jsct.reconstruct(s, GRID, device="cpu").volume for s in (tube_scan(80), plain(tube_scan(80))))
    radius, water = np.hypot(*np.ix_(*GRID.coordinates()[1:])), inside("water")
    flat, cupped = (v[water & (radius > 48)].mean() / v[water & (radius < 16)].mean() - 1 for v in (known, unknown))
    assert hu(unknown, "water") > 100 and abs(flat) < 0.02 and cupped > 0.04


def test_naming_a_material_places_it():
    usual, named = (
        hu(jsct.reconstruct(tube_scan(80), GRID, algorithm="vr-js", materials=names).volume, "polyethylene")
        for names in (None, "polyethylene,water,aluminium,iron")
    )
    assert usual < -25 and abs(named) < 20


def test_a_known_background_is_taken_out(device):
    options, scan = {"algorithm": "vr-js", "device": device}, tube_scan(140, background=6000.0)
    assert abs(hu(jsct.reconstruct(scan, GRID, **options).volume, "water")) < 8
    with ignoring_warnings():
        assert (
            hu(
                jsct.reconstruct(plain(scan, spectrum=scan.spectrum), GRID, algorithm="vr-js", device="cpu").volume,
                "water",
            )
            < -50
        )


def test_a_spectrum_of_one_energy_changes_nothing():
    counts = np.random.default_rng(0).poisson(1e5 * np.exp(-line_integrals(shapes([mu(n, 70) for n in RODS]), fan())))
    volumes = [
        jsct.reconstruct(jsct.Scan(counts, 1e5, fan(), spectrum=beam), GRID, algorithm="vr-js", passes=20).volume
        for beam in (None, jsct.Spectrum([70], [1]))
    ]
    assert distance(*volumes) < 5e-3


def test_trusting_metal_less_calms_what_lies_beside_it():
    weighted, trusted = (
        jsct.reconstruct(plain(tube_scan(140)), GRID, algorithm="vr-js", metal_above=level).volume
        for level in (None, 0)
    )
    assert weighted[inside("water")].std() < 0.9 * trusted[inside("water")].std()


def test_the_objective_is_the_likelihood_of_the_whole_beam(device):
    scan, options = tube_scan(80, bowtie=20, background=50.0), {"device": device, "projector": "native"}
    volume = (np.random.default_rng(0).random(GRID.shape) * 0.015).astype(np.float32)  # all of it thin water
    lengths = jsct.projector(fan(), GRID).forward(volume).astype(float) / mu("water", 70)
    passing = np.exp(-lengths[..., None] * [mu("water", energy) for energy in scan.spectrum.energies_kev])
    expected = scan.blank * (scan.spectrum.weights * passing).sum(axis=-1) + 50
    value = np.sum(expected - scan.counts * np.log(expected / scan.blank))
    assert jsct.objective(scan, GRID, volume, penalty=jsct.Penalty(0), **options) == pytest.approx(value, rel=2e-4)
    result = jsct.reconstruct(
        scan, GRID, passes=4, initial="auto", subsets=6, track_objective=True, pad=False, skip_air=False, **options
    )
    assert jsct.objective(scan, GRID, result.volume, **options) == pytest.approx(result.history[-1].objective, rel=1e-6)


@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js"])
@pytest.mark.parametrize("stop", [1, 5])
def test_a_checkpoint_resumes_the_corrections_bit_for_bit(tmp_path, algorithm, stop):
    options = {"algorithm": algorithm, "passes": 9, "initial": "auto", "device": "cpu", "rings": True}
    scan, path = tube_scan(80, bowtie=20, background=50.0), tmp_path / "run"
    jsct.reconstruct(scan, GRID, checkpoint=path, callback=lambda at: at.record.passes == stop, **options)
    with pytest.raises(jsct.InputError, match="the scan differs"):
        jsct.reconstruct(plain(scan, spectrum=jsct.Spectrum.tube(80), background=50), GRID, checkpoint=path, **options)
    resumed = jsct.reconstruct(scan, GRID, checkpoint=path, **options)
    np.testing.assert_array_equal(resumed.volume, jsct.reconstruct(scan, GRID, **options).volume)


@pytest.mark.gpu
def test_rays_that_stay_on_the_host_are_corrected_alike(monkeypatch):
    scan, options = tube_scan(80, background=50.0), {"algorithm": "vr-js", "passes": 5, "subsets": 4, "rings": True}
    expected = jsct.reconstruct(scan, GRID, device="cpu", **options).volume
    monkeypatch.setattr("jsct_gpu.engine.memory._device_blocks", lambda views: [(12, True)])
    assert distance(jsct.reconstruct(scan, GRID, device="cuda", **options).volume, expected) < 1e-3


def test_the_simulated_beam_hardens_and_one_energy_does_not():
    bag = simulate_bag("tiny", view_fraction=0.125, photons=1e12, real_materials=True, metal_case=True)
    assert max(item.attenuation for item in bag.objects) == pytest.approx(mu("iron", 70), rel=1e-3)
    options = {"view_fraction": 0.125, "photons": 1e12, "metal_case": True}
    both = simulate_bag("tiny", spectrum=jsct.Spectrum([70], [1]), second_spectrum=80, bowtie=10, **options)
    mono, same, soft = (np.log(s.blank / np.maximum(s.counts, 1)) for s in (bag.scan, both.scan, both.second_scan))
    np.testing.assert_allclose(same[mono < 12], mono[mono < 12], atol=0.01)
    means = both.second_scan.spectrum.weights @ both.second_scan.spectrum.energies_kev
    assert soft.mean() > 1.1 * mono.mean() and means[0] > means[45] + 2


def test_another_simulators_bag_comes_out_true(measured):
    import runpy

    truth = runpy.run_path(measured / "bags" / "score.py")["Truth"]()
    result = jsct.reconstruct(
        jsct.load_scan(measured / "bags" / "A_80kVp.h5"), truth.grid, algorithm="vr-js", device="cpu"
    )
    assert all(abs(bias) < 15 for name, bias in truth.score(result.volume)["bias"].items() if "water" in name)
    assert "warning" not in result.fit
