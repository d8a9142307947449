"""`jsct view`: linked slices and a 3-D rendering, in a browser."""

import argparse
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from ..files.text import printable
from ..support.errors import InputError, MemoryLimitError
from .console import log
from .flags import options
from .objects import add_limits, limits


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "view", "look around in a volume, in a browser")
    parser.add_argument("volume", type=Path, metavar="VOLUME", help="maps, or a result")
    parser.add_argument("--port", type=int, default=0, metavar="N", help="on 127.0.0.1 (default: any that is free)")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    parser.add_argument("--no-objects", action="store_true", help="do not look for any")
    parser.add_argument("--window", nargs=2, type=float, metavar=("LOW", "HIGH"), help="black and white, at first")
    add_limits(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..objects import objects_in
    from ..readers.volumes import open_volumes
    from ..viewer import show
    from ..writers.picture import check_window

    if not 0 <= args.port < 1 << 16:
        raise InputError(f"--port is {args.port}; expected 0 to 65535")
    source, found, window = open_volumes(args.volume), None, args.window and check_window("--window", args.window)
    if not args.no_objects and "attenuation" in getattr(source, "channels", ["attenuation"]):
        try:
            found = objects_in(source, **limits(args))
        except MemoryLimitError as error:
            log.info("it is shown without objects, since %s", error)
    manner = {"name": printable(args.volume.name), "port": args.port, "window": window, "browser": not args.no_browser}
    with closing(show(source, found, **manner)) as viewer:
        print(f"{viewer.url}\nPress Ctrl-C to end.", flush=True)
        while True:
            time.sleep(1)
