"""A calibration's file."""

import json

from ..files.atomic import atomic_path
from ..files.text import PathLike
from ..files.versions import FORMAT_VERSIONS
from ..model.calibration import CalibrationData


def save_calibration(calibration: CalibrationData, path: PathLike, *, overwrite: bool = False) -> None:
    header = {"jsct_gpu": "calibration", "format_version": FORMAT_VERSIONS["calibration"]}
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_text(json.dumps(header | calibration.as_settings(), indent=1) + "\n")
