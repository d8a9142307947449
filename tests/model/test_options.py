"""An option that is declared reaches every way in, and every record."""

import inspect
import json

import h5py
import pytest

import jsct_gpu as jsct
from jsct_gpu.cli.main import build_parser
from jsct_gpu.model.options import DECLARED, Kept
from tests.scanners import GRID, exact_scan, helix, phantom

SCAN = exact_scan(phantom(0.6), helix())


def test_each_option_is_a_keyword_and_a_flag():
    keywords = inspect.signature(jsct.reconstruct).parameters
    assert all(keywords[name].kind is inspect.Parameter.KEYWORD_ONLY for name in DECLARED)
    for command, absent in (("reconstruct", set()), ("batch", {"checkpoint", "checkpoint_every"})):
        flags = vars(build_parser().parse_args([command, "scan.h5", "-o", "out"]))
        assert DECLARED.keys() - flags.keys() == {"penalty", "prior", "callback"} | absent


def test_results_and_checkpoints_record_what_is_declared(tmp_path):
    settings = jsct.reconstruct(SCAN, GRID, passes=1, device="cpu", checkpoint=tmp_path / "saved").settings
    with h5py.File(tmp_path / "saved") as file:
        recorded = json.loads(file["job"][()].tobytes())
    for name in DECLARED.keys() - {"penalty"}:
        assert (name in settings) == (DECLARED[name].kept is not Kept.NOWHERE)
        assert (name in recorded) == (DECLARED[name].kept is Kept.IN_CHECKPOINT)


def test_an_unknown_keyword_is_refused_as_by_any_function():
    with pytest.raises(TypeError, match=r"reconstruct\(\) got an unexpected keyword argument 'pases'"):
        jsct.reconstruct(SCAN, GRID, pases=3)
    with pytest.raises(TypeError, match="'passes'"):
        jsct.objective(SCAN, GRID, None, passes=3)
