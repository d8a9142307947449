"""One program at a time in a folder."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..support.errors import InputError, warn
from .text import printable


@contextmanager
def alone_in(folder: Path, name: str) -> Iterator[None]:
    """The system frees the lock when its holder dies. Its file stays: to remove that would let two programs in."""
    with open(folder / f".{name}.lock", "ab") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"another {name} is writing to {printable(folder)}. Choose another folder, or end that one"
                ) from None
            warn(f"{printable(folder)} cannot be locked ({error.strerror}), so see that no other {name} writes to it")
        yield
