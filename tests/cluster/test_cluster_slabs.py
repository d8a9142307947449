import logging
import os
import signal

import pytest

import jsct_gpu as jsct
from jsct_gpu.cluster import on_cluster
from tests.belts import CONVEX, GRID, assert_no_seam, bag, scanned, scanner

distributed = pytest.importorskip("distributed")


def test_a_worker_that_dies_costs_only_its_slab(tmp_path, caplog):
    def sabotage():
        from jsct_gpu.engine.driver import Driver

        solve = Driver.solve

        def solve_or_die(*arguments):
            with open(tmp_path / "calls", "a") as calls:
                calls.write(".")
            try:
                os.mkdir(tmp_path / "died")
            except FileExistsError:
                return solve(*arguments)
            os.kill(os.getpid(), signal.SIGKILL)

        Driver.solve = solve_or_die

    scan, quiet = scanned(bag(), scanner()), {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.run(sabotage)
        result = on_cluster(scan, GRID, scheduler=client, device="cpu", **CONVEX)
    assert "a worker died" in caplog.text and result.settings["slabs"] == 2
    assert len((tmp_path / "calls").read_text()) <= 3
    assert_no_seam(result.volume, jsct.reconstruct(scan, GRID, device="cpu", **CONVEX).volume)
