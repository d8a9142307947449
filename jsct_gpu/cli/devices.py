"""`jsct devices`: what can run a reconstruction here."""

import argparse
from typing import Any

from ..model.checks import free_host_bytes, size_text
from . import options


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "devices", "list the CPU and GPUs, or say why CUDA is unusable")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..devices import discovery

    print(f"cpu: {discovery.cpu_threads()} threads, {size_text(free_host_bytes())} free")
    if problem := discovery.cuda_problem():
        print(f"cuda: unusable: {problem}")
        print("--device auto uses the CPU")
        return
    for gpu in discovery.cuda_devices():
        memory = f"{size_text(gpu.free_bytes)} free of {size_text(gpu.total_bytes)}"
        print(f"cuda:{gpu.index}: {gpu.name}, compute capability {gpu.capability}, {memory}")
    problem = discovery.astra_problem()
    print(f"projectors on CUDA: native only. {problem}" if problem else "projectors on CUDA: native, astra")
    print("--device auto uses cuda:0")
