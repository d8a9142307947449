"""A denoiser as the prior."""

import numpy as np
import pytest
from scipy.optimize import minimize
from skimage.restoration import denoise_tv_chambolle

import jsct_gpu as jsct
from jsct_gpu.simulate import rasterize
from tests import beams
from tests.scanners import GRID, circle, distance, exact_scan, phantom

FAST = {"algorithm": "vr-js", "device": "cpu"}


def total_variation(volume, sigma):
    return denoise_tv_chambolle(volume, weight=sigma)


def noisy(photons=300):
    return jsct.Scan(
        np.random.default_rng(0).poisson(exact_scan(phantom(), circle(), photons).counts), photons, circle()
    )


@pytest.mark.filterwarnings("ignore::jsct_gpu.JsctWarning")
@pytest.mark.parametrize(("algorithm", "most"), [("vr-js", 0.005), ("sa-js", 0.025)])
def test_a_proximal_map_leads_to_the_least_of_its_objective(algorithm, most, device):
    """Halving a volume is the proximal map of a square, whose weight is that of the coupling.

    SA-JS takes its surrogate for a parabola there, which errs by the square of the prior's effect.
    """
    grid, strength, delta, sigmas = jsct.Grid((1, 9, 10), 8.0), 4e5, 1e-3, []
    geometry = circle(detector_shape=(1, 21), pixel_size=(14.0, 9.0))
    scan, pair = exact_scan(phantom(), geometry, 100), jsct.projector(geometry, grid)
    stated = {"penalty": jsct.Penalty(strength, delta), "passes": 60, "pad": False, "skip_air": False}
    found = jsct.reconstruct(
        scan, grid, algorithm=algorithm, device=device, prior=lambda x, sigma: sigmas.append(sigma) or x / 2, **stated
    )
    matrix, counts = np.float64(pair.to_scipy() @ np.eye(grid.size)), np.float64(scan.counts.ravel())
    weight = strength * delta / sigmas[0]

    def objective(x):
        expected = 100 * np.exp(-matrix @ x)
        return counts @ matrix @ x + expected.sum() + weight / 2 * x @ x, matrix.T @ (counts - expected) + weight * x

    limits = {"bounds": [(0, None)] * grid.size, "options": {"ftol": 1e-15, "gtol": 1e-9}}
    least = minimize(objective, np.zeros(grid.size), jac=True, **limits).x
    assert distance(least, rasterize(phantom(), grid).ravel()) > 0.2  # so the prior matters
    assert distance(found.volume.ravel(), least) < most


def test_a_denoiser_lowers_the_error():
    truth = rasterize(phantom(), GRID)
    with_it, without = (
        distance(jsct.reconstruct(noisy(), GRID, prior=prior, passes=20, **FAST).volume, truth)
        for prior in (total_variation, lambda volume, sigma: volume)
    )
    assert with_it < 0.6 * without


def test_it_goes_with_a_spectrum_and_two_energies():
    scans = [beams.tube_scan(140), beams.tube_scan(80)]
    result = jsct.reconstruct(scans[0], beams.GRID, prior=total_variation, energy_kev=70, **FAST)
    assert abs(beams.hu(result.volume, "water")) < 8
    maps = jsct.decompose(scans, beams.GRID, prior=total_variation, **FAST)
    assert maps.electron_density[beams.inside("polyethylene")].mean() == pytest.approx(0.966, rel=0.02)


def test_a_result_s_settings_say_that_it_had_one(tmp_path):
    jsct.reconstruct(noisy(), GRID, prior=total_variation, passes=2, **FAST).save(tmp_path / "a.h5")
    assert jsct.load_result(tmp_path / "a.h5").settings["prior"] == "function"


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (lambda x, sigma: x[0], "shape"),
        (lambda x, sigma: x * np.nan, "NaN"),
        (lambda x, sigma: None, "prior"),
        (3, "function"),
    ],
)
def test_a_denoiser_s_faults_are_named(prior, words):
    with pytest.raises(jsct.InputError, match=words):
        jsct.reconstruct(noisy(), GRID, prior=prior, passes=2, **FAST)
