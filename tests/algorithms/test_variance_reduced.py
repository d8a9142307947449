"""vr-js: where it ends, how soon, and that it cannot be made to diverge."""

import itertools
import warnings

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, line_integrals
from tests.reference import Reference
from tests.scanners import GEOMETRIES, GRID, distance, phantom

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
MILD = jsct.Penalty(2e6, 1e-3)


def run(small, passes, penalty=MILD, **options):
    options = {"algorithm": "vr-js", "device": "cpu", "projector": "native", "initial": 0.0} | options
    return jsct.reconstruct(small.scan, small.grid, passes=passes, penalty=penalty, pad=False, **options)


@pytest.mark.parametrize("penalty", [jsct.Penalty(0, 1e-3), MILD, jsct.Penalty(1e8, 2e-3, 26)], ids=str)
def test_reaches_the_optimum_that_l_bfgs_b_finds(small, device, penalty):
    optimum = Reference(small.matrix, small.scan, small.grid, penalty).optimum()
    assert distance(run(small, 60, penalty, device=device).volume, optimum) < 2e-4


@pytest.mark.parametrize("initial", ["auto", 0.2, "noise", "zeros but one"])
def test_recovers_from_any_start(small, initial):
    volumes = {"noise": np.random.default_rng(0).uniform(0, 0.3, small.grid.shape)}
    volumes["zeros but one"] = 1e-3 * (volumes["noise"] == volumes["noise"].max())
    optimum = Reference(small.matrix, small.scan, small.grid, MILD).optimum()
    assert distance(run(small, 40, initial=volumes.get(initial, initial)).volume, optimum) < 1e-3


def test_a_start_at_the_optimum_stays_there(small):
    optimum = Reference(small.matrix, small.scan, small.grid, MILD).optimum()
    assert distance(run(small, 3, initial=optimum).volume, optimum) < 1e-4


def test_the_guard_undoes_steps_that_are_far_too_long(small, monkeypatch):
    monkeypatch.setattr("jsct_gpu.algorithms.variance_reduced._STEP", 6.0)
    result = run(small, 120, initial=small.truth)
    assert result.settings["retreats"] > 0
    assert distance(result.volume, Reference(small.matrix, small.scan, small.grid, MILD).optimum()) < 0.02


@pytest.mark.parametrize("initial", [0.0, "auto"])
@pytest.mark.parametrize("algorithm", ["vr-js", "sa-js"])
def test_every_projection_is_counted(small, algorithm, initial):
    class Counting:
        views = 0

        def forward(self, volume, views):
            self.views += len(views)
            return (small.matrix @ volume.ravel()).reshape(small.scan.counts.shape)[views]

        def back(self, projections, views):
            self.views += len(views)
            rays = np.zeros(small.scan.counts.shape)
            rays[views] = projections
            return small.matrix.T @ rays.ravel()

    counting = Counting()
    assert len(run(small, 11, algorithm=algorithm, subsets=8, initial=initial, projector=counting).history) == 11
    precomputation, fit = 1, 0.5
    assert counting.views == 2 * 192 * (11 + precomputation + fit)


@pytest.mark.parametrize("name", ["curved helix", "helix past the grid", "stationary", "half fan", "parallel"])
def test_never_diverges(name):
    warnings.filterwarnings("ignore", "the scan has gaps")
    geometry, random = GEOMETRIES[name], np.random.default_rng(0)
    integrals = line_integrals([*phantom(0.7), Box((0, 5, 5), (12, 9, 14), 1.0)], geometry).astype(np.float64)
    for photons, smoothing, subsets in itertools.product((20, 1e7), (0, 1, 1e3), (None, geometry.views)):
        scan = jsct.Scan(random.poisson(photons * np.exp(-integrals)), photons, geometry)
        settings = {"smoothing": smoothing, "subsets": subsets, "device": "cpu", "pad": False, "track_objective": True}
        result = jsct.reconstruct(scan, GRID, algorithm="vr-js", passes=15, **settings)
        objectives = [record.objective for record in result.history]
        assert np.isfinite(result.volume).all()
        # Passes 3, 7, 11 and 15 begin cycles, unless the guard has stepped in.
        assert objectives[-1] < objectives[2] + 0.02 * (photons * scan.counts.size - objectives[2])


def test_is_far_ahead_of_sa_js_on_a_bag(tiny_bag):
    def volume(**options):
        return jsct.reconstruct(tiny_bag.scan, tiny_bag.grid, device="cpu", initial=0.0, edge_above=0, **options).volume

    optimum = volume(algorithm="vr-js", passes=48, seed=1)
    assert distance(volume(algorithm="vr-js", passes=20), optimum) < 0.1 * distance(
        volume(subsets=64, passes=20), optimum
    )
