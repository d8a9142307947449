"""Every CUDA source compiles, with or without a GPU."""

import pytest

from jsct_gpu.devices.cuda import kernels

SOURCES = sorted(path.stem for path in kernels.FOLDER.glob("*.cu"))


@pytest.mark.parametrize("neighbors", [6, 26])
@pytest.mark.parametrize("name", SOURCES)
def test_compiles_to_machine_code(name, neighbors):
    pytest.importorskip("nvidia.cuda_nvrtc", reason="NVRTC's wheel is not installed")
    nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc")
    program = nvrtc.createProgram(kernels.source(name, neighbors), f"{name}.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*kernels.OPTIONS, "--gpu-architecture=sm_80"])
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")


def test_the_sources_are_found():
    assert {"jensen", "joseph_back", "joseph_forward"} <= set(SOURCES)
