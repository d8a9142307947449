"""The paper's algorithms in plain float64 with an explicit matrix. Shares no code with the engine."""

import itertools

import numpy as np
import scipy.optimize

import jsct_gpu as jsct


def system_matrix(geometry, grid):
    """Column by column from the CPU's forward projector, which has tests of its own."""
    pair, units = jsct.projector(geometry, grid), np.eye(grid.size, dtype=np.float32)
    return np.column_stack([pair.forward(unit.reshape(grid.shape)).ravel() for unit in units]).astype(np.float64)


def pairs_of_neighbors(grid, neighbors):
    """The two voxels and the weight of each pair, once."""
    found = []
    for voxel in np.ndindex(grid.shape):
        for step in itertools.product((-1, 0, 1), repeat=3):
            other = np.add(voxel, step)
            inside = np.all((other >= 0) & (other < grid.shape))
            if inside and step > (0, 0, 0) and (neighbors == 26 or np.abs(step).sum() == 1):
                weight = min(grid.voxel_size) / np.linalg.norm(np.multiply(step, grid.voxel_size))
                found.append((np.ravel_multi_index(voxel, grid.shape), np.ravel_multi_index(other, grid.shape), weight))
    first, second, weights = zip(*found, strict=True)
    return np.array(first), np.array(second), np.array(weights)


def bisect(slope, low, high):
    """The zero of an increasing function in each element, or the end nearest to it."""
    for _ in range(70):
        middle = (low + high) / 2
        rising = slope(middle) > 0
        low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    return (low + high) / 2


class Reference:
    def __init__(self, matrix, scan, grid, penalty):
        self.matrix, self.shape, self.size = matrix, grid.shape, grid.size
        self.counts = scan.counts.astype(np.float64).ravel()
        self.blank = np.broadcast_to(scan.blank, scan.counts.shape).astype(np.float64).ravel()
        self.pixels = scan.counts[0].size
        self.strength, self.delta = penalty.strength, penalty.delta
        self.first, self.second, self.weights = pairs_of_neighbors(grid, penalty.neighbors)
        self.z = matrix.sum(axis=1).max()

    def objective(self, x):
        x = np.ravel(x).astype(np.float64)
        lines, t = self.matrix @ x, np.abs(x[self.first] - x[self.second]) / self.delta
        penalty = self.strength * self.delta**2 * np.sum(self.weights * (t - np.log1p(t)))
        return np.sum(self.counts * lines + self.blank * np.exp(-lines)) + penalty

    def penalty_slope(self, x, new):
        """Of the separable surrogate about `x`, at `new`. Where the two are equal, the penalty's own gradient."""
        total = np.zeros(self.size)
        for mine, other in ((self.first, self.second), (self.second, self.first)):
            t = 2 * new[mine] - x[mine] - x[other]
            total += np.bincount(mine, self.weights * t / (1 + np.abs(t) / self.delta), self.size)
        return self.strength * total

    def gradient(self, x):
        return self.matrix.T @ (self.counts - self.blank * np.exp(-self.matrix @ x)) + self.penalty_slope(x, x)

    def lipschitz(self):
        differences = np.eye(self.size)[self.first] - np.eye(self.size)[self.second]
        hessian = self.blank.max() * self.matrix.T @ self.matrix + self.strength * differences.T @ differences
        return np.linalg.eigvalsh(hessian)[-1]

    def optimum(self):
        scale = 1 / np.sqrt((self.matrix**2).T @ self.counts + 6 * self.strength)
        offset = self.objective(np.zeros(self.size))
        found = scipy.optimize.minimize(
            lambda y: (self.objective(y * scale) - offset, self.gradient(y * scale) * scale),
            np.zeros(self.size),
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, None)] * self.size,
            options={"ftol": 1e-16, "gtol": 1e-9, "maxiter": 5000, "maxcor": 30},
        )
        return (found.x * scale).reshape(self.shape)

    def run(self, algorithm, subsets, orders, initial, fill_table=False):
        """`orders` has the subsets that each pass visits. Keeps a backprojection for each subset, as the paper does."""
        family, step = algorithm.split("-")
        rays = [(np.asarray(views)[:, None] * self.pixels + np.arange(self.pixels)).ravel() for views in subsets]
        x = np.broadcast_to(initial, self.shape).astype(np.float64).ravel()

        def expected(k, at):
            return self.matrix[rays[k]].T @ (self.blank[rays[k]] * np.exp(-self.matrix[rays[k]] @ at))

        measured = [self.matrix[own].T @ self.counts[own] for own in rays]
        stored = [expected(k, x) for k in range(len(rays))] if fill_table else list(measured)
        share = 1 / len(rays) if family == "os" else 1
        lipschitz, ahead, t = self.lipschitz() if step == "gd" else None, x, 1.0
        for k in itertools.chain(*orders):
            stored[k] = expected(k, ahead)
            b, b_hat = (measured[k], stored[k]) if family == "os" else (sum(measured), sum(stored))
            if step == "gd":
                new = np.maximum(x - (b - b_hat + share * self.penalty_slope(x, x)) / (share * lipschitz), 0)
            else:
                new = self._jensen_step(ahead, b, b_hat, share)
            next_t = (1 + np.sqrt(1 + 4 * t * t)) / 2
            ahead = np.maximum(new + (t - 1) / next_t * (new - x), 0) if family == "fast" else new
            x, t = new, next_t
        return x.reshape(self.shape)

    def _jensen_step(self, x, b, b_hat, share):
        def slope(new):
            return b - b_hat * np.exp(-self.z * (new - x)) + share * self.penalty_slope(x, new)

        new = bisect(slope, np.zeros(self.size), np.full(self.size, x.max() + 20 / self.z))
        return np.where((b > 0) | (self.strength > 0), new, x)
