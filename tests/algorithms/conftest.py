from types import SimpleNamespace

import numpy as np
import pytest

import jsct_gpu as jsct
from tests.reference import system_matrix
from tests.scanners import helix


@pytest.fixture(scope="session")
def small():
    """A noisy helical scan whose matrix can be written out."""
    grid = jsct.Grid((4, 7, 9), (9.0, 8.0, 8.0))
    geometry = helix(views=192, views_per_turn=96, detector_shape=(3, 13), pixel_size=(15.0, 13.0))
    matrix, random = system_matrix(geometry, grid), np.random.default_rng(0)
    truth = random.choice([0.0, 0.01, 0.03], grid.shape)
    blank = random.uniform(1500, 2500, geometry.detector_shape)
    counts = random.poisson(blank * np.exp(-matrix @ truth.ravel()).reshape(geometry.shape))
    return SimpleNamespace(grid=grid, matrix=matrix, truth=truth, scan=jsct.Scan(counts, blank, geometry))
