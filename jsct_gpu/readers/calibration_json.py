"""A calibration's file."""

import json
from typing import Any

from ..files.text import PathLike, as_path, blaming, printable, read_text, reading
from ..files.versions import FORMAT_VERSIONS
from ..model.calibration import checked_fields
from ..support import checks
from ..support.errors import InputError


def read_calibration(path: PathLike) -> dict[str, Any]:
    path = as_path("the calibration", path)
    with reading(path):
        stored = json.loads(read_text(path, 1 << 27))
    if not isinstance(stored, dict) or stored.pop("jsct_gpu", None) != "calibration":
        raise InputError(f"{printable(path)} is no calibration. Make one with jsct calibrate")
    with blaming(path):
        if (version := checks.whole("format_version", stored.pop("format_version", None))) > FORMAT_VERSIONS[
            "calibration"
        ]:
            raise InputError(f"its format version is {version}, which is newer. Upgrade jsct-gpu")
        return checked_fields(stored)
