import os
import subprocess
import sys

PART = "from jsct_gpu.devices.cpu.runtime import inlined\n@inlined\ndef part(x):\n    return {} * x\n"
WHOLE = """
from jsct_gpu.devices.cpu.runtime import kernel
from parts import part

@kernel
def whole(x):
    return part(x) + 1

print(whole(10), sum(whole.stats.cache_hits.values()))
"""


def test_kept_code_follows_a_change_in_another_file_and_a_bad_cache_costs_only_time(tmp_path):
    def result_and_hits(factor):
        (tmp_path / "parts.py").write_text(PART.format(factor))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", tmp_path / "whole.py"]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.split()

    (tmp_path / "whole.py").write_text(WHOLE)
    assert [result_and_hits(factor) for factor in (2, 2, 3)] == [["21", "0"], ["21", "1"], ["31", "0"]]
    for kept in list((tmp_path / "cache").rglob("*.nb?")):  # a folder in its place can be neither read nor written
        kept.unlink()
        kept.mkdir()
    assert result_and_hits(3) == ["31", "0"]
