"""Text that comes from users or files: decoding it, and keeping it harmless in messages."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..support import checks
from ..support.errors import InputError, JsctError, MemoryLimitError

PathLike = str | os.PathLike[str]

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def printable(text: object) -> str:
    """`text` on one line, with control, direction and undecodable characters spelt out as escapes."""
    return "".join(
        ascii(character)[1:-1] if unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp") else character
        for character in str(text)
    )


def quoted(text: object, limit: int = 60) -> str:
    """The start of `text` in quotes, for a message."""
    whole = str(text)
    return f"'{printable(whole[:limit])}{'...' if len(whole) > limit else ''}'"


def as_path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fsdecode(value):
        raise InputError(f"{name} is {quoted(value)}; expected a path")
    return Path(os.fsdecode(value))


def require_file(path: Path) -> None:
    """Refuses what is not a regular file with something in it. Reading a pipe, say, could wait for ever."""
    if os.path.isfile(path):
        if path.stat().st_size == 0:
            raise InputError(f"{printable(path)} is empty. Copy or export it again")
    elif os.path.exists(path):
        raise InputError(f"{printable(path)} is {'a folder' if path.is_dir() else 'a device or pipe'}; expected a file")
    elif os.path.islink(path):
        raise InputError(f"{printable(path)} is a link to {printable(os.readlink(path))}, which does not exist")
    else:
        raise InputError(f"{printable(path)} does not exist. Check the path")


@contextmanager
def reading(what: object) -> Iterator[None]:
    """Reports a library's failure on a file as a fault of that file.

    Decoders raise nearly any type of exception on damaged input, so none narrower can be caught.
    """
    try:
        yield
    except JsctError:
        raise
    except MemoryError:
        raise MemoryLimitError(
            f"reading {printable(what)} takes more than the {checks.size_text(checks.free_host_bytes())} of host "
            "memory that is free. It may be damaged"
        ) from None
    except PermissionError:
        raise InputError(f"cannot read {printable(what)}: permission denied") from None
    except Exception as error:
        cause = printable(str(error)[:300] or type(error).__name__)
        raise InputError(
            f"cannot read {printable(what)}: it is damaged, cut off or of another format ({cause}). "
            "Copy or export it again"
        ) from None


@contextmanager
def blaming(what: object) -> Iterator[None]:
    """Names the file in the messages of checks that see only its values."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{printable(what)}: {error}") from None


def decode(raw: bytes) -> str:
    """Text in any Unicode encoding, or else in Windows' Western code page, which holds the signs ° and µ."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if len(raw) % 2 == 0 and 4 * raw.count(0) > len(raw):  # UTF-16 without a mark
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def read_text(path: Path, limit: int) -> str:
    """A text file of at most `limit` bytes, with plain line ends, spaces and minus signs."""
    require_file(path)
    with reading(path):
        if (size := path.stat().st_size) > limit:
            raise InputError(
                f"{printable(path)} has {checks.size_text(size)}; expected a text file of at most "
                f"{checks.size_text(limit)}. Is it the right file?"
            )
        text = decode(path.read_bytes()).rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{printable(path)} holds binary data; expected text. Is it the right file?")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").replace("\u2212", "-")
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text)  # the fence of text that was copied from a page
