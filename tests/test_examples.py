"""The scripts in examples/ run, and each method that they show beats the one that they start from."""

import re
import runpy
from pathlib import Path

import pytest


@pytest.mark.parametrize("script", sorted(Path(__file__).parents[1].glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example(script, capsys):
    pytest.importorskip("astra" if "astra" in script.name else "torch")
    runpy.run_path(str(script), run_name="__main__")
    first, *others = map(float, re.findall(r"error ([\d.]+)", capsys.readouterr().out))
    assert max(others) < 0.8 * first
