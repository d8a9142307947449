"""The entry point: parses the command line, and turns errors and signals into messages and an exit status."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence

from .._version import __version__
from ..support.errors import JsctError
from . import (
    batch,
    calibrate,
    compare,
    convert,
    decompose,
    demo,
    devices,
    info,
    objects,
    preview,
    reconstruct,
    simulate,
    stream,
    view,
)
from .console import clean_messages, say
from .signals import stop_on_signals

_COMMANDS = (
    demo,
    simulate,
    info,
    calibrate,
    preview,
    reconstruct,
    decompose,
    stream,
    objects,
    view,
    convert,
    compare,
    batch,
    devices,
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jsct",
        description="Statistical X-ray CT reconstruction, on CUDA or the CPU. Lengths are in millimetres.",
        epilog="To see it work: jsct demo -o demo. For a command's flags: jsct COMMAND --help.",
    )
    parser.add_argument("--version", action="version", version=f"jsct {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    with stop_on_signals() as received, clean_messages(quiet=getattr(args, "quiet", False)):
        try:
            status = args.run(args)
            sys.stdout.flush()
        except BaseException as error:
            # Compiled code can replace the signal's exception with one of its own, so the signal is asked first.
            if received:
                say(f"stopped by {received[0].name}")
                return 128 + received[0]
            if isinstance(error, BrokenPipeError):  # as in `jsct info scan.h5 | head`
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                return 128 + getattr(signal, "SIGPIPE", 13)
            if not isinstance(error, JsctError | OSError | MemoryError):
                raise
            say(f"error: {str(error) or 'out of memory. Bin the scan, or use a coarser grid'}")
            return 1
    return status or 0
