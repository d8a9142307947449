"""The likelihood with a model error, against its formulas in float64, and what it estimates from a scan."""

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.engine.driver import Driver
from jsct_gpu.engine.job import plan_whole
from jsct_gpu.simulate import Box, Cylinder, line_integrals, rasterize
from tests.reference import Reference, system_matrix
from tests.scanners import GRID, circle, distance, exact_scan, helix, phantom

PENALTY = jsct.Penalty(2e5, 1e-3)
SMALL = jsct.Grid((4, 7, 9), (9.0, 8.0, 8.0))


def noisy(geometry, photons=2e3, shapes=None, **options):
    expected = exact_scan(shapes or phantom(0.6), geometry, photons).counts
    return jsct.Scan(np.random.default_rng(0).poisson(expected), photons, geometry, **options)


def prefiltered(scan, grid, device):
    """The counts and variances that the device works with."""
    options = {"projector": "native", "algorithm": "full-js", "pad": False}
    driver = Driver(*plan_whole([scan], grid, options), device)
    with driver.backend.active():
        problem = driver.start()[0].problem
        problem.prefilter(lambda block: block)
        bits = np.concatenate([problem.backend.download(each.data.counts) for each in problem.blocks()]).view(np.int32)
    variances = problem.ray_model.likelihood.variance * (1 + (bits % 256 / 32) ** 2)
    return (bits - bits % 256).view(np.float32).astype(float), variances


def photon_of(scan, grid):
    return plan_whole([scan], grid, {})[0].channels[0].ray_model.photon


class Weighted(Reference):
    """The residual of docs/method.md, and its integral by quadrature."""

    def __init__(self, scan):
        self.photon = photon_of(scan, SMALL)
        in_counts = jsct.Penalty(PENALTY.strength * self.photon, PENALTY.delta)
        super().__init__(system_matrix(scan.geometry, SMALL), scan, SMALL, in_counts)
        self.counts, self.variances = (values.ravel() for values in prefiltered(scan, SMALL, "cpu"))

    def residuals(self, lines):
        expected = self.blank * np.exp(-lines)
        return (expected - self.counts) / (1 + self.variances * (0.15 * expected + 0.85 * self.counts))

    def gradient(self, x):
        return self.penalty_slope(x, x) - self.matrix.T @ self.residuals(self.matrix @ x)

    def rise(self, start, end):
        places, weights = np.polynomial.legendre.leggauss(40)
        way = np.ravel(end - start).astype(float)
        in_counts = sum(
            w / 2 * self.gradient(start.ravel() + (t + 1) / 2 * way) @ way for t, w in zip(places, weights, strict=True)
        )
        return in_counts / self.photon


@pytest.fixture(scope="module")
def problem():
    scan = noisy(helix(views=192, views_per_turn=96, detector_shape=(3, 13), pixel_size=(15.0, 13.0)))
    return scan, Weighted(scan)


def run(scan, **options):
    stated = {"penalty": PENALTY, "model_error": "auto", "pad": False, "skip_air": False, "projector": "native"}
    return jsct.reconstruct(scan, SMALL, edge_above=0, **stated | options)


@pytest.mark.parametrize(("algorithm", "passes"), [("vr-js", 40), ("sa-js", 60), ("sa-gd", 150)])
def test_algorithms_end_where_the_gradient_vanishes(problem, device, algorithm, passes):
    scan, reference = problem
    x = run(scan, algorithm=algorithm, passes=passes, subsets=16, device=device).volume.ravel().astype(float)
    gradient = reference.gradient(x)
    unmet = np.where(x > 0, gradient, np.minimum(gradient, 0))
    assert np.linalg.norm(unmet) < 1e-5 * np.linalg.norm(reference.gradient(0 * x))


def test_full_js_lowers_the_objective_that_is_reported(problem, device):
    (scan, reference), volumes = problem, []
    options = {"track_objective": True, "device": device, "callback": lambda at: volumes.append(at.volume)}
    values = [record.objective for record in run(scan, algorithm="full-js", passes=12, **options).history]
    assert np.all(np.diff(values) < 0)
    assert values[-1] - values[0] == pytest.approx(reference.rise(volumes[0], volumes[-1]), rel=1e-5)
    stated = {"penalty": PENALTY, "model_error": "auto", "device": device, "projector": "native"}
    assert jsct.objective(scan, SMALL, volumes[-1], edge_above=0, **stated) == pytest.approx(values[-1], rel=1e-9)


def test_the_prefilter_spreads_a_spike_and_lowers_the_weights_of_its_rows(device):
    geometry = helix(detector_shape=(7, 35), pixel_size=4 * 260 / 150)
    integrals = line_integrals(phantom(0.6), geometry)
    mask = np.zeros(geometry.shape, bool)
    mask[9, 3, 4] = True
    integrals[[5, 9], 3, 3] += 2.0  # in the air beside the object
    counts, variances = prefiltered(jsct.Scan.from_line_integrals(integrals, geometry, mask=mask), GRID, device)

    def column_of(step):
        """Blurred across rows by a variance of 2 / 6, and with half of its partial volume restored."""
        return step * np.array([0, 1, 4, 1, 0]) / 6 + 0.5 * step**2 / (24 + 2 * step) * np.array([0, 1, 1, 1, 0])

    spread = np.log(1e5 / counts[5, 1:6, 1:6])
    np.testing.assert_allclose(spread.T, [column_of(2 * share) for share in (0, 1 / 12, 5 / 6, 1 / 12, 0)], atol=0.02)
    assert counts[9, 3, 4] == 0
    # Its neighbour stands in for the masked ray.
    assert np.log(1e5 / counts[9, 3, 3]) == pytest.approx(column_of(2 * 11 / 12)[2], abs=1e-3)
    error = np.sqrt(variances.min() * 1e5 / 1e9)  # a scan with no noise is taken to have 1e9 photons
    extra = 1 + (0.12 * 2 * 5 / 6 / error) ** 2
    np.testing.assert_allclose(variances[5, :, 3] / variances.min(), [1, 1, *[extra] * 3, 1, 1], rtol=0.04)


def test_rows_that_keep_to_their_slices_are_not_mixed():
    geometry = jsct.Geometry.parallel(angles_deg=np.arange(60) * 3.0, detector_shape=(2, 40), pixel_size=1.0)
    scan = exact_scan([Cylinder((0.5, 0, 0), (1, 24, 24), 0.02)], geometry)
    volume = jsct.reconstruct(scan, algorithm="vr-js", smoothing=0, device="cpu").volume
    assert volume[0].max() < 1e-4 and volume[1, 16:24, 16:24].mean() == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize(("photons", "gain"), [(30, 1.0), (1e3, 0.01), (1e5, 1200.0)])
def test_the_gain_is_read_from_the_noise(photons, gain):
    scan = noisy(circle(detector_shape=(13, 70), pixel_size=3.0), photons)
    found = photon_of(jsct.Scan(gain * scan.counts, gain * scan.blank, scan.geometry), GRID)
    assert found == pytest.approx(gain, rel=0.1)


@pytest.mark.parametrize("scale", [10, 25, 50])
def test_long_line_integrals_of_a_simulation_are_as_true_as_short_ones(device, scale):
    geometry = jsct.Geometry.parallel(angles_deg=np.arange(60) * 3.0, detector_shape=(1, 48), pixel_size=1.0)
    shapes = [Cylinder(0, 40, 0.03), Box((0, 4, 0), (40, 12, 12), 0.05)]

    def error(factor):
        scan = jsct.Scan.from_line_integrals(factor * line_integrals(shapes, geometry), geometry)
        result = jsct.reconstruct(scan, algorithm="vr-js", device=device)
        return distance(result.volume / factor, rasterize(shapes, result.grid))

    assert error(scale) < 1.25 * error(1) < 0.065


def test_a_given_strength_keeps_the_plain_likelihood_unless_asked():
    scan, options = noisy(helix()), {"passes": 2, "device": "cpu"}
    chosen = [
        jsct.reconstruct(scan, GRID, **options, **given).settings["model_error"]
        for given in ({}, {"penalty": jsct.Penalty(delta=1e-3)}, {"penalty": PENALTY}, {"model_error": 0})
    ]
    assert chosen[0] == chosen[1] > 0 == chosen[2] == chosen[3]
    assert (
        jsct.reconstruct(scan, GRID, penalty=PENALTY, model_error="auto", **options).settings["model_error"]
        == chosen[0]
    )


@pytest.mark.parametrize("value", ["on", -1, 1e9, True, float("nan")])
def test_a_bad_model_error_is_named(value):
    with pytest.raises(jsct.InputError, match="model_error is"):
        jsct.reconstruct(noisy(helix()), GRID, model_error=value)


@pytest.mark.gpu
def test_the_weights_take_no_more_of_the_gpus_memory_and_the_relief_two_volumes(counters):
    def peak(**more):
        counters.reset()
        jsct.reconstruct(noisy(helix(views=192)), GRID, **options, **more)
        return counters.stats()["peak_device_bytes"]

    options = {"algorithm": "vr-js", "passes": 3, "device": "cuda", "skip_air": False, "pad": False}
    weighted, relieved = peak(edge_above=0), peak()
    assert weighted <= 1.01 * peak(model_error=0) and relieved - weighted < 3 * 4 * GRID.size
    assert relieved <= jsct.plan_memory(noisy(helix(views=192)), GRID, **options).device_bytes
