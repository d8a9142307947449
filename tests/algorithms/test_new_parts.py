"""What docs/architecture.md says can be added: a recipe, and a prior."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize

import jsct_gpu as jsct
from jsct_gpu.algorithms.priors.edge_preserving import EdgePreserving
from jsct_gpu.engine.driver import Driver
from jsct_gpu.engine.job import plan_whole
from jsct_gpu.model.catalog import ALGORITHMS, Recipe
from tests.reference import Reference
from tests.scanners import distance

PENALTY = jsct.Penalty(2e6, 1e-3)
STATED = {"penalty": PENALTY, "subsets": 4, "pad": False, "device": "cpu"}


@pytest.mark.parametrize(
    "parts",
    list(itertools.product(("all", "cyclic", "random"), ("none", "average"), ("jensen", "gradient"))),
    ids="-".join,
)
def test_momentum_speeds_up_every_recipe_and_resumes(small, monkeypatch, tmp_path, parts):
    reference, options = Reference(small.matrix, small.scan, small.grid, PENALTY), STATED | {"algorithm": "new"}
    volumes = []
    for momentum in (False, True):
        monkeypatch.setitem(ALGORITHMS, "new", Recipe(*parts, momentum))
        volumes.append(jsct.reconstruct(small.scan, small.grid, passes=10, initial=0.012, **options).volume)
    assert reference.objective(volumes[1]) < reference.objective(volumes[0])
    for passes in (4, 10):
        resumed = jsct.reconstruct(
            small.scan, small.grid, passes=passes, initial=0.012, checkpoint=tmp_path / "a", **options
        )
    np.testing.assert_array_equal(resumed.volume, volumes[1])


def test_parts_that_cannot_combine_are_refused_where_they_are_listed():
    with pytest.raises(ValueError, match="go together"):
        Recipe("cyclic", "snapshot", "jensen")


class Capped(EdgePreserving):
    def jensen_step(self, backend, volumes, z, solver):
        super().jensen_step(backend, volumes, z, solver)
        backend.xp.minimum(volumes[1], 0.015, out=volumes[1])


def test_another_prior_leads_to_its_own_optimum(small):
    plan, whole = plan_whole([small.scan], small.grid, STATED | {"subsets": 64, "passes": 60})
    plan = replace(plan, channels=(replace(plan.channels[0], prior=Capped(**vars(PENALTY))),))
    reference, size = Reference(small.matrix, small.scan, small.grid, PENALTY), small.grid.size
    offset = reference.objective(np.full(size, 0.012))
    optimum = (
        1e-3
        * scipy.optimize.minimize(
            lambda y: (reference.objective(1e-3 * y) - offset, 1e-3 * reference.gradient(1e-3 * y)),
            np.full(size, 12.0),
            jac=True,
            bounds=[(0, 15)] * size,
            options={"ftol": 1e-15},
        ).x
    )
    assert distance(Driver(plan, whole, "cpu").solve().volumes[0].ravel(), optimum) < 1e-3 < np.mean(optimum > 0.01499)
