"""Outputs that appear whole or not at all, and never in place of an input."""

import errno
import os
import platform
import re
import secrets
import shutil
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from ..support.errors import InputError, JsctError
from .text import PathLike, as_path, printable

_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
_ABANDONED_SECONDS = 3600
_FOLDERS = {".zarr": (".zgroup", "zarr.json")}  # formats that are folders, and the files by which one is known


def check_output(path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> None:
    """Raises InputError unless `path` can be written without harm. `inputs` are files, and folders of images."""
    path = as_path("the output", path)
    target, shown = Path(os.path.realpath(path)), printable(path)
    is_image, marks = extension(path) in (".tif", ".tiff", ".png"), _FOLDERS.get(extension(path), ())
    for source in inputs:
        if _same(target, source):
            raise InputError(f"the output {shown} is the input {printable(source)}. Choose another output")
        if marks and target in Path(os.path.realpath(source)).parents:
            raise InputError(f"the output {shown} holds the input {printable(source)}. Choose another output")
        if is_image and (_same(target.parent, source) or _same(path.parent, source)):
            raise InputError(
                f"the output {shown} lies in the input folder {printable(source)}, where it could pass for a "
                "projection. Choose another folder"
            )
    if os.path.isdir(target) and not any((target / name).exists() for name in marks):
        raise InputError(f"the output {shown} is a folder; expected the name of a file{', or of a Zarr' * bool(marks)}")
    if os.path.lexists(target):
        if not (os.path.isfile(target) or os.path.isdir(target)):
            raise InputError(f"the output {shown} is a device, a pipe or a broken link; expected the name of a file")
        if not overwrite:
            raise _exists(path)
        if not os.access(target, os.W_OK):
            raise InputError(f"cannot write {shown}: the file is read-only. Choose another output")
    if not os.path.isdir(target.parent):
        raise InputError(f"cannot write {shown}: there is no folder {printable(target.parent)}. Create it first")
    try:
        with suppress(FileNotFoundError):
            target.stat()  # fails if the name is too long
        remove(_create_beside(target, path))
    except OSError as error:
        raise InputError(f"cannot write {shown}: {error.strerror}. Choose another output") from None


@contextmanager
def atomic_path(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yields a hidden, empty file or folder with the extension of `path`. It takes its place if the block succeeds."""
    check_output(path, overwrite=overwrite)
    path, target = Path(path), Path(os.path.realpath(path))
    _remove_leftovers(target)
    temporary = None
    try:
        temporary = _create_beside(target, path)
        yield temporary
        for written in filter(Path.is_file, temporary.rglob("*") if temporary.is_dir() else [temporary]):
            _sync(written, os.O_RDWR)
        if temporary.is_dir():
            _publish_folder(temporary, target, overwrite)
        elif overwrite:
            os.replace(temporary, target)
        else:
            _publish_new(temporary, target)
        with suppress(OSError):  # not every file system can sync a folder
            _sync(target.parent, os.O_RDONLY)
    except OSError as error:
        raise JsctError(
            f"cannot write {printable(path)}: {_cause(error)}. Nothing was replaced. Make room, or write elsewhere"
        ) from None
    finally:
        if temporary is not None:
            remove(temporary)


def extension(path: Path) -> str:
    """The part of the name that says the format, in lower case: `.h5`, `.nii.gz`."""
    return "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else [path.suffix]).lower()


def _cause(error: OSError) -> str:
    while isinstance(error.__cause__, OSError):  # pydicom wraps it
        error = error.__cause__
    # NumPy reports a short write without an error number.
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or "requested and" in str(error)
    return "the disk is full or a quota is reached" if full else printable(error.strerror or error)


def _exists(path: Path) -> InputError:
    return InputError(
        f"{printable(path)} already exists. Choose another output, or replace it with --overwrite (overwrite=True)"
    )


def _same(path: Path, other: PathLike) -> bool:
    try:
        return os.path.samefile(path, other)
    except OSError:  # one of them does not exist
        return os.path.realpath(path) == os.path.realpath(other)


def _prefix(target: Path) -> str:
    return f".{target.name[:40]}.partial-"


def _create_beside(target: Path, named: Path) -> Path:
    temporary = target.with_name(f"{_prefix(target)}{_HOST}-{os.getpid()}-{secrets.token_hex(4)}{extension(named)}")
    # Unlike mkstemp, these give the permissions that the umask asks for.
    (temporary.mkdir if extension(named) in _FOLDERS else temporary.touch)(exist_ok=False)
    return temporary


def _remove_leftovers(target: Path) -> None:
    """Removes what killed writers of this output left. Another host's writer can only be judged by its silence."""
    pattern = re.compile(re.escape(_prefix(target)) + r"([0-9a-f]{8})-(\d{1,9})-[0-9a-f]{8}")
    with suppress(OSError), os.scandir(target.parent) as entries:
        for entry in entries:
            if found := pattern.match(entry.name):
                with suppress(OSError):
                    dead = found[1] == _HOST and not psutil.pid_exists(int(found[2]))
                    if dead or time.time() - entry.stat().st_mtime > _ABANDONED_SECONDS:
                        remove(Path(entry))


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _publish_folder(temporary: Path, target: Path, overwrite: bool) -> None:
    """No folder replaces another in one step, so the old one is first moved aside."""
    if not os.path.lexists(target):
        os.rename(temporary, target)
        return
    if not overwrite:
        raise _exists(target)
    os.rename(target, old := temporary.with_name(f"{temporary.name}.old"))
    try:
        os.rename(temporary, target)
    except BaseException:
        os.rename(old, target)
        raise
    remove(old)


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _publish_new(temporary: Path, target: Path) -> None:
    """A hard link fails if someone else has made `target` meanwhile; a rename would replace their file."""
    try:
        os.link(temporary, target)
    except OSError:
        if os.path.lexists(target):
            raise _exists(target) from None
        os.replace(temporary, target)  # a file system without hard links
