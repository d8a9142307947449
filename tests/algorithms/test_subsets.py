import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.algorithms.subsets import checked_subsets, split_views, visiting_order
from jsct_gpu.coverage import view_angles
from tests.scanners import CONE, helix

STATIONARY = jsct.Geometry.stationary(
    views=4096, sources=64, feed_per_cycle=4.0, detector_shape=(5, 35), pixel_size=6.0, **CONE
)


@pytest.mark.parametrize(
    "geometry", [helix(views=4096, views_per_turn=64), helix(views=4096, views_per_turn=512), STATIONARY]
)
@pytest.mark.parametrize("count", [8, 31, 64])
def test_subsets_share_out_the_views_and_each_sees_all_directions(geometry, count):
    subsets, directions = split_views(geometry, count), view_angles(geometry) % np.pi
    np.testing.assert_array_equal(np.sort(np.concatenate(subsets)), np.arange(4096))
    assert np.ptp([len(views) for views in subsets]) <= 1
    for views in subsets:
        seen = np.sort(directions[views])
        assert np.diff(seen, append=seen[0] + np.pi).max() < np.radians(25)


def test_sa_js_draws_with_replacement_and_by_its_seed():
    order = visiting_order("random", 64, 0, 0)
    assert 30 < len(set(order)) < 52
    assert order == visiting_order("random", 64, 0, 0)
    assert order not in (visiting_order("random", 64, 1, 0), visiting_order("random", 64, 0, 1))


@pytest.mark.parametrize(
    ("subsets", "message"),
    [(65, "64 views"), (0, "at least 1"), ([[0, 64]], "0 to 63"), ([[0], [0]], "view 0 is in 2"), ([[0.5]], "whole")],
)
def test_bad_subsets_are_named(subsets, message):
    with pytest.raises(jsct.InputError, match=message):
        checked_subsets(subsets, 64)
