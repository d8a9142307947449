"""What editors and type checkers know of the options, and what prints."""

import inspect

import jsct_gpu as jsct
from jsct_gpu.model.keywords import Keywords
from jsct_gpu.model.options import DECLARED
from tests.scanners import GRID, exact_scan, helix, phantom


def test_the_keywords_are_the_options():
    assert set(Keywords.__annotations__) == set(DECLARED)
    assert set(DECLARED) <= set(inspect.signature(jsct.reconstruct).parameters)


def test_plans_and_geometries_print_briefly():
    for thing in (helix(), jsct.plan_memory(exact_scan(phantom(), helix()), GRID, device="cpu")):
        assert max(len(repr(thing)), len(str(thing))) < 200
    assert "64 views" in repr(helix())
