import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from jsct_gpu import Geometry, Grid, InputError, JsctWarning, Penalty, Scan, projector, reconstruct
from jsct_gpu.engine.comparison import Comparison, Curve, compare
from jsct_gpu.model.result import PassRecord

GRID = Grid((1, 8, 8), 10.0)
PROBLEM = {"penalty": Penalty(0.0, 1e-3), "pad": False, "device": "cpu"}


@pytest.fixture(scope="module")
def problem():
    """A scan, and its objective and gradient from an explicit matrix in float64."""
    geometry = Geometry.parallel(angles_deg=np.arange(96) * 180 / 96, detector_shape=(1, 36), pixel_size=3.3)
    pair, random = projector(geometry, GRID, device="cpu"), np.random.default_rng(0)
    matrix = np.stack([pair.forward(unit.reshape(GRID.shape)).ravel() for unit in np.eye(GRID.size)], 1).astype(float)
    counts = random.poisson(1e4 * np.exp(-matrix @ random.uniform(0.005, 0.02, GRID.size)))

    def objective(volume):
        integrals = matrix @ volume.ravel()
        mean = 1e4 * np.exp(-integrals)
        return counts @ integrals + mean.sum(), matrix.T @ (counts - mean)

    return Scan(counts.reshape(geometry.shape), 1e4, geometry), objective


def test_the_table_holds_the_normalized_error_to_the_true_optimum(problem, tmp_path):
    scan, objective = problem
    options = {"ftol": 1e-15, "gtol": 1e-9}
    optimum = minimize(objective, np.zeros(GRID.size), jac=True, bounds=[(0, None)] * GRID.size, options=options).fun
    runs = {"algorithms": ["os-js", "full-gd"], "subsets": [2, 4], "passes": 4, "optimum_passes": 200}
    compare(scan, GRID, **runs, **PROBLEM).save_csv(tmp_path / "errors.csv")
    with open(tmp_path / "errors.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 3 * 4
    for row in rows:
        settings = {"algorithm": row["algorithm"], "subsets": int(row["subsets"]), "passes": int(row["passes"])}
        volume = reconstruct(scan, GRID, initial=0.0, **settings, **PROBLEM).volume
        assert float(row["normalized_error"]) == pytest.approx(objective(volume)[0] / optimum - 1, rel=0.01)


def test_compiling_in_the_first_pass_is_not_charged_to_the_algorithm(problem, monkeypatch):
    def slow_start(*arguments, **options):
        history = [PassRecord(n, seconds, 0.0, 1.0) for n, seconds in enumerate([9.0, 10.0, 12.0], 1)]
        return replace(reconstruct(*arguments, **options), history=history)

    monkeypatch.setattr("jsct_gpu.engine.comparison.reconstruct", slow_start)
    (curve,) = compare(problem[0], GRID, algorithms=["full-js"], passes=3, optimum_passes=3, **PROBLEM).curves
    assert [record.seconds for record in curve.history] == [2.0, 3.0, 5.0]


def test_an_optimum_that_has_not_settled_is_reported(problem):
    with pytest.warns(JsctWarning, match="Raise --optimum-passes"):
        compare(problem[0], GRID, algorithms=["vr-js"], passes=4, optimum_passes=4, initial="auto", **PROBLEM)


def test_a_run_that_blew_up_is_marked_in_every_output(tmp_path):
    def history(*values):
        return [PassRecord(n, 0.1 * n, 0.0, value) for n, value in enumerate(values, 1)]

    curves = [Curve("sa-js", 8, history(150.0, 110.0), False), Curve("osa-js", 8, history(1e30, np.nan), True)]
    comparison = Comparison({8: curves, 16: [Curve("osa-js", 16, [], True)]}, 100.0, history(101.0, 100.0))
    assert [line.split()[-1] for line in comparison.summary().splitlines()[1:4]] == ["1.00e-01", "diverged", "diverged"]
    comparison.save_csv(tmp_path / "errors.csv")
    assert (tmp_path / "errors.csv").read_text().splitlines()[-1] == "osa-js,8,2,0.2,nan,inf,1"
    comparison.save_plot(tmp_path / "errors.png")
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments", [{"algorithms": []}, {"algorithms": ["sirt"]}, {"subsets": [0]}, {"passes": 9, "optimum_passes": 3}]
)
def test_bad_arguments_are_refused(problem, arguments):
    with pytest.raises(InputError):
        compare(problem[0], GRID, **arguments)
