"""The voxel solvers on seeded random problems, against bisection in float64."""

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.devices.backend import Pairwise, Solver
from jsct_gpu.devices.discovery import open_backend
from tests.reference import pairs_of_neighbors

GRID = jsct.Grid((5, 6, 7), (2.0, 1.0, 1.5))
PAIRS = {neighbors: pairs_of_neighbors(GRID, neighbors) for neighbors in (6, 26)}


def step(device, solver, x, b, g, z, roughness):
    backend = open_backend(device, GRID)
    with backend.active():
        volumes = [backend.new_volume() for _ in range(4)]
        for values, volume in zip((x, b, g), volumes, strict=False):
            backend.write_volume(values.reshape(GRID.shape), volume)
        backend.jensen_step(volumes[0], volumes[3], volumes[1], None, volumes[2], z, roughness, solver)
        return backend.read_volume(volumes[3]).ravel().astype(np.float64)


class Surrogates:
    def __init__(self, seed):
        random = np.random.default_rng(seed)

        def decades(low, high, size=None):
            return np.float32(10 ** random.uniform(low, high, size))

        def chance(share):
            return random.random(GRID.size) < share

        self.z = float(decades(0, 3.5))
        self.roughness = Pairwise(float(decades(-2, 13)), float(decades(-9, 0)), int(random.choice([6, 26])))
        x = decades(-4, -1) * (1 + decades(-5, 0) * random.uniform(-1, 1, GRID.size)) * ~chance(0.15)
        b = decades(-3, 9, GRID.size) * ~chance(0.15)
        g = np.where(
            chance(0.5),
            b * decades(-7, 0, GRID.size) * random.choice([-1, 1], GRID.size),
            decades(-3, 9, GRID.size) - b,
        )
        self.given = [np.float32(values) for values in (x, b, np.where(chance(0.15), -b, g))]
        self.x, self.b, self.g = (values.astype(np.float64) for values in self.given)
        first, second, weights = PAIRS[self.roughness.neighbors]
        self.mine, other = np.concatenate([first, second]), np.concatenate([second, first])
        self.differences, self.weights = (
            self.x[self.mine] - self.x[other],
            self.roughness.strength * np.tile(weights, 2),
        )

    def _over_neighbors(self, values):
        return np.bincount(self.mine, self.weights * values, GRID.size)

    def slope(self, t):
        """With the size of its terms, which sets what float32 can resolve."""
        u = 2 * t[self.mine] + self.differences
        pulls, b_hat = u / (1 + np.abs(u) / self.roughness.delta), self.b + self.g
        near, far = (-self.g, -b_hat * np.expm1(-self.z * t)), (self.b, -b_hat * np.exp(-self.z * t))
        first, second = np.where(self.z * t < 0.7, near, far)
        return first + second + self._over_neighbors(pulls), abs(first) + abs(second) + self._over_neighbors(abs(pulls))

    def rise(self, t):
        delta = self.roughness.delta
        after, before = np.abs(2 * t[self.mine] + self.differences), np.abs(self.differences)
        penalty = delta / 2 * (after - before - delta * np.log1p((after - before) / (delta + before)))
        return self.b * t + (self.b + self.g) * np.expm1(-self.z * t) / self.z + self._over_neighbors(penalty)

    def minimizer(self, rounding):
        """Where the slope crosses that share of its terms' size."""
        low, high = -self.x, self.x.max() + 45 / self.z + 0 * self.x
        for _ in range(110):
            middle = (low + high) / 2
            slope, size = self.slope(middle)
            low, high = np.where(slope > rounding * size, (low, middle), (middle, high))
        return low


@pytest.mark.parametrize("solver", [Solver.FIXED_TRUST_REGION, Solver.TRUST_REGION], ids=lambda solver: solver.name)
def test_iterative_solvers_find_the_minimizer(device, solver):
    for seed in range(40):
        problem = Surrogates(seed)
        new = step(device, solver, *problem.given, problem.z, problem.roughness)
        assert np.all(np.isfinite(new) & (new >= 0)), seed
        t, low, high = new - problem.x, problem.minimizer(-5e-7), problem.minimizer(5e-7)
        spacing = np.spacing(np.float32(np.maximum(new, problem.x)))
        allowed = 1e-3 * np.minimum(abs(low), abs(high)) + spacing
        assert np.all((t >= low - allowed) & (t <= high + allowed)), seed
        assert np.all(problem.rise(t) <= problem.slope(t)[1] * (spacing + 1e-6 * abs(t))), seed


def test_the_closed_form_is_the_logarithm_of_the_ratio(device):
    problem = Surrogates(0)
    new = step(device, Solver.CLOSED_FORM, *problem.given, 50.0, Pairwise(0.0, 1.0, 6))
    x, b, b_hat = problem.x, problem.b, problem.b + problem.g
    regular = (b > 0) & (b_hat > 0)
    expected = np.maximum(x[regular] + np.log(b_hat[regular] / b[regular]) / 50, 0)
    np.testing.assert_allclose(new[regular], expected, rtol=1e-5, atol=1e-8)
    assert np.all(new[(b > 0) & (b_hat == 0)] == 0)
    np.testing.assert_array_equal(new[(b == 0) & (b_hat == 0)], x[(b == 0) & (b_hat == 0)])
    np.testing.assert_allclose((new - x)[(b == 0) & (b_hat > 0)], 1 / 50, rtol=1e-5)
