"""`jsct devices`: what can run a reconstruction here."""

import argparse
from itertools import chain
from typing import Any

from ..support.checks import free_host_bytes, size_text
from ..support.errors import DeviceError
from .flags import options


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "devices", "list the CPU and GPUs, or say why CUDA is unusable")
    parser.add_argument("--test", action="store_true", help="check each GPU's kernels against the CPU's, and time them")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..devices import discovery

    print(f"cpu: {discovery.cpu_threads()} threads, {size_text(free_host_bytes())} free")
    if problem := discovery.cuda_problem():
        print(f"cuda: unusable: {problem}")
        print("--device auto uses the CPU")
        if args.test:
            raise DeviceError("there is no GPU to test")
        return
    gpus = discovery.cuda_devices()
    for gpu in gpus:
        memory = f"{size_text(gpu.free_bytes)} free of {size_text(gpu.total_bytes)}"
        print(f"cuda:{gpu.index}: {gpu.name}, compute capability {gpu.capability}, {memory}")
        if problem := discovery.gpu_problem(gpu.index):
            print(f"  unusable: {problem}")
    problem = discovery.astra_problem()
    print(f"projectors on CUDA: native only. {problem}" if problem else "projectors on CUDA: native, astra")
    usable = (f"cuda:{gpu.index}" for gpu in gpus if not discovery.gpu_problem(gpu.index))
    print(f"--device auto uses {next(usable, 'the CPU')}")
    if args.test and (failed := [f"cuda:{gpu.index}" for gpu in gpus if not _passes(f"cuda:{gpu.index}")]):
        raise DeviceError(f"the test failed on {', '.join(failed)}. Use another GPU, or the device cpu")


def _passes(device: str) -> bool:
    from .self_test import checks, times

    print(f"\ntesting {device}:", flush=True)
    sound = True
    try:
        for found in chain(checks(device), times(device)):
            if isinstance(found, str):
                print(f"  {found}", flush=True)
                continue
            sound &= found.passed
            verdict = "ok" if found.passed else "FAILED"
            print(f"  {verdict:6} {found.name}: off by {found.error:.1e}; the limit is {found.limit:g}", flush=True)
    except Exception as error:  # a broken GPU fails in many ways, and the others are still to be tested
        print(f"  FAILED {type(error).__name__}: {error}")
        return False
    print(f"{device} {'passed' if sound else 'FAILED'}")
    return sound
