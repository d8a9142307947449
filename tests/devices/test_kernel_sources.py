"""Every CUDA source compiles, with or without a GPU."""

import re

import pytest

from jsct_gpu.devices.cuda import kernels

VARIANTS = list(kernels.variants())
BOUNDED = [own for own in VARIANTS if "__launch_bounds__" in kernels.source(own[0])]
TARGETS = [("sm_80", *own) for own in VARIANTS] + [(arch, *own) for arch in ("sm_100", "sm_120") for own in BOUNDED]


@pytest.mark.parametrize(("target", "name", "constants"), TARGETS, ids=str)
def test_compiles_to_machine_code_without_spills(target, name, constants):
    pytest.importorskip("nvidia.cuda_nvrtc", reason="NVRTC's wheel is not installed")
    nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc")
    program = nvrtc.createProgram(kernels.source(name, **constants), f"{name}.cu", [], [])
    options = [*kernels.OPTIONS, f"--gpu-architecture={target}", "--ptxas-options=-v", "--no-cache"]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")
    assert set(re.findall(r"(\d+) bytes spill", nvrtc.getProgramLog(program))) == {"0"}


def test_the_sources_are_found():
    assert ("jensen", {"NEIGHBORS": 26}) in VARIANTS
    assert ("upright_back", {"HOLD": 1}) in VARIANTS
