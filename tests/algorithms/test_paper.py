"""The paper's algorithms against float64 versions and an independent optimizer."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jsct_gpu as jsct
from jsct_gpu.algorithms.subsets import visiting_order
from jsct_gpu.engine.driver import Driver
from jsct_gpu.engine.job import plan_whole
from tests.reference import Reference
from tests.scanners import distance

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")

PAPER = ["sa-js", "osa-js", "os-js", "full-js", "fast-js", "sa-gd", "os-gd", "full-gd"]
PENALTIES = {"none": jsct.Penalty(0, 1e-3), "dominant": jsct.Penalty(1e9, 2e-3, 26), "mild": jsct.Penalty(2e6, 1e-3)}
SUBSETS = [np.arange(k, 192, 5) for k in (3, 0, 4, 1, 2)]


def both(small, algorithm, penalty, passes=4, table="data", **options):
    initial = np.random.default_rng(1).uniform(0.005, 0.02, small.grid.shape)
    settings = {"algorithm": algorithm, "subsets": SUBSETS, "passes": passes, "initial": initial, "table": table}
    result = jsct.reconstruct(small.scan, small.grid, penalty=penalty, seed=3, pad=False, **settings, **options)
    subsets = [np.arange(192)] if algorithm.startswith("f") else SUBSETS
    order = "random" if algorithm.startswith("sa") else "cyclic"
    orders = [visiting_order(order, len(subsets), 3, n) for n in range(table == "initial", passes)]
    reference = Reference(small.matrix, small.scan, small.grid, penalty)
    expected = reference.run(algorithm, subsets, orders, initial, fill_table=table == "initial")
    return result.volume - initial, expected - initial


@pytest.mark.parametrize("penalty", ["none", "dominant"])
@pytest.mark.parametrize("algorithm", PAPER)
def test_follows_the_float64_version(small, device, algorithm, penalty):
    assert distance(*both(small, algorithm, PENALTIES[penalty], device=device, projector="native")) < 1e-3


@pytest.mark.parametrize("algorithm", ["sa-js", "osa-js"])
def test_the_papers_start_fills_the_table_in_one_pass(small, device, algorithm):
    options = {"table": "initial", "device": device, "projector": "native"}
    assert distance(*both(small, algorithm, PENALTIES["mild"], **options)) < 1e-3


@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_classic_trust_region_takes_the_same_steps(small, device, penalty):
    options = {"solver": "trust-region", "device": device, "projector": "native"}
    assert distance(*both(small, "sa-js", PENALTIES[penalty], **options)) < 1e-3


def test_the_solvers_agree_after_an_overshoot_has_left_only_rounding_in_the_running_sum(tiny_bag, device):
    stated = {"penalty": jsct.Penalty(15000, 1e-3), "subsets": 8, "passes": 4, "projector": "native"}
    fixed = jsct.reconstruct(tiny_bag.scan, tiny_bag.grid, device=device, **stated)
    classic = jsct.reconstruct(tiny_bag.scan, tiny_bag.grid, device="cpu", solver="trust-region", **stated)
    assert distance(fixed.volume, classic.volume) < 1e-3


@pytest.mark.gpu
@pytest.mark.parametrize("algorithm", [*PAPER, "vr-js"])
def test_every_algorithm_runs_on_astra(small, algorithm):
    settings = {"algorithm": algorithm, "subsets": 4, "passes": 4, "penalty": PENALTIES["mild"], "pad": False}
    on_astra = jsct.reconstruct(small.scan, small.grid, device="cuda", projector="astra", initial=0, **settings)
    on_cpu = jsct.reconstruct(small.scan, small.grid, device="cpu", initial=0, **settings)
    assert distance(on_astra.volume, on_cpu.volume) < 0.05


def test_os_js_redoes_backprojections_that_it_cannot_keep(small, monkeypatch):
    monkeypatch.setattr("jsct_gpu.algorithms.steps._MOST_STORED_BYTES", 0)
    assert distance(*both(small, "os-js", PENALTIES["mild"], device="cpu")) < 1e-3


class Methods:
    def __init__(self, matrix):
        self.matrix = matrix

    def forward(self, volume):
        return self.matrix @ volume.ravel()

    def back(self, projections):
        return self.matrix.T @ projections.ravel()


@pytest.mark.parametrize("wrap", [scipy.sparse.csc_matrix, scipy.sparse.linalg.aslinearoperator, Methods])
def test_the_users_operator_is_the_projector(small, device, wrap):
    stretched = type(small)(**vars(small) | {"matrix": 1.3 * small.matrix})
    assert (
        distance(*both(stretched, "sa-js", PENALTIES["mild"], device=device, projector=wrap(stretched.matrix))) < 1e-3
    )


@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
def test_full_js_never_raises_the_objective(small, device, penalty):
    reference, values = Reference(small.matrix, small.scan, small.grid, penalty), []
    result = jsct.reconstruct(
        small.scan,
        small.grid,
        algorithm="full-js",
        passes=25,
        penalty=penalty,
        device=device,
        projector="native",
        pad=False,
        track_objective=True,
        callback=lambda progress: values.append(reference.objective(progress.volume)),
    )
    assert np.all(np.diff(values) < 0)
    assert [record.objective for record in result.history] == pytest.approx(values, rel=1e-7)
    at_end = jsct.objective(small.scan, small.grid, result.volume, penalty=penalty, device=device, projector="native")
    assert at_end == pytest.approx(values[-1], rel=1e-7)


def test_sa_js_reaches_the_optimum_where_os_js_stalls(small):
    optimum = Reference(small.matrix, small.scan, small.grid, PENALTIES["mild"]).optimum()

    def distance_after(algorithm, passes):
        settings = {"subsets": 64, "penalty": PENALTIES["mild"], "device": "cpu", "pad": False}
        return distance(
            jsct.reconstruct(small.scan, small.grid, algorithm=algorithm, passes=passes, **settings).volume, optimum
        )

    assert distance_after("sa-js", 100) < 1e-4
    assert 1e-2 < distance_after("os-js", 100) == pytest.approx(distance_after("os-js", 50), rel=0.05)


def test_the_running_sum_holds_after_ten_thousand_updates(small, device):
    penalty = PENALTIES["mild"]
    options = {"subsets": 64, "passes": 157, "device": device, "projector": "native", "penalty": penalty, "pad": False}
    driver = Driver(*plan_whole([small.scan], small.grid, options), device)
    with driver.backend.active():
        (run,) = driver.start()
        for _ in range(157):
            run.advance(driver.runs)
        table = np.empty(small.scan.counts.shape)
        for index, views in enumerate(run.problem.block_views):
            table[views] = run.problem.store.read_table(index)
        volumes = {name: run.backend.read_volume(volume) for name, volume in run.saved_volumes().items()}
    drift = volumes["total"].ravel() - small.matrix.T @ table.ravel()
    assert np.abs(drift / (small.matrix.T @ small.scan.counts.ravel())).max() < 1e-5
    assert distance(volumes["x"], Reference(small.matrix, small.scan, small.grid, penalty).optimum()) < 1e-4


@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
def test_the_lipschitz_bound_is_the_top_eigenvalue(small, device, penalty):
    settings = {"algorithm": "full-gd", "passes": 0, "penalty": penalty, "device": device, "projector": "native"}
    bound = jsct.reconstruct(small.scan, small.grid, pad=False, **settings).settings["lipschitz_bound"]
    assert bound == pytest.approx(Reference(small.matrix, small.scan, small.grid, penalty).lipschitz(), rel=1e-4)


def test_the_scaled_estimate_is_near_the_bound(tiny_bag):
    settings = {"algorithm": "full-gd", "passes": 0, "penalty": jsct.Penalty(15000, 1e-3), "device": "cpu"}
    power, scaled = (
        jsct.reconstruct(tiny_bag.scan, tiny_bag.grid, lipschitz=method, **settings).settings["lipschitz_bound"]
        for method in ("power", "scaled")
    )
    assert scaled == pytest.approx(power, rel=0.1)
