"""`jsct devices --test` passes a sound GPU, and names what a faulty one gets wrong."""

import re

import pytest

from jsct_gpu.cli import self_test
from jsct_gpu.devices import discovery
from tests.cli.running import jsct


@pytest.fixture
def one_gpu(monkeypatch):
    first = discovery.cuda_devices()[:1]
    monkeypatch.setattr(discovery, "cuda_devices", lambda: first)


@pytest.mark.gpu
@pytest.mark.usefixtures("one_gpu")
def test_a_sound_gpu_passes_and_is_timed(capsys, monkeypatch):
    subset_of = self_test._subset_of
    monkeypatch.setattr(self_test, "_subset_of", lambda _: subset_of("tiny"))
    monkeypatch.setattr(self_test, "_QUICK", 1e9)
    assert jsct("devices", "--test") == 0
    printed = capsys.readouterr().out
    assert "FAILED" not in printed
    assert re.search(r"ok +paper bag: adjoint.*Jensen step: \d+\.\d ms.*cuda:0 passed", printed, re.S)


@pytest.mark.gpu
@pytest.mark.usefixtures("one_gpu")
def test_a_backprojector_that_drops_a_view_fails(capsys, monkeypatch):
    from jsct_gpu.projectors.cuda.upright import UprightKernels

    def faulty(kernels, launch, rays, *others):
        rays = rays.copy()
        rays[0] = 0
        back(kernels, launch, rays, *others)

    back, cone = UprightKernels.back, self_test._scanners()["cone"]
    monkeypatch.setattr(UprightKernels, "back", faulty)
    monkeypatch.setattr(self_test, "_scanners", lambda: {"cone": cone})
    monkeypatch.setattr(self_test, "times", lambda _: [])
    assert jsct("devices", "--test") == 1
    printed = capsys.readouterr()
    assert re.search(r"ok +cone: forward.*FAILED cone: back.*FAILED cone: adjoint", printed.out, re.S)
    assert "the test failed on cuda:0" in printed.err


def test_it_fails_with_no_gpu(capsys, monkeypatch):
    monkeypatch.setattr(discovery, "cuda_problem", lambda: "the driver sees no GPU")
    assert jsct("devices", "--test") == 1
    assert "no GPU to test" in capsys.readouterr().err
