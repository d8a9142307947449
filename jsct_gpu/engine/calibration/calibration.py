"""`Calibration`: what `calibrate` gives, and its file."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...files.atomic import check_output
from ...files.text import printable
from ...model.calibration import CalibrationData, checked_fields
from ...model.grid import Grid
from ...model.scan import ScanData
from ...preparation.calibration import applied, digest, of_the_scanner
from ...preparation.scan import Scan
from ...preparation.stored import StoredScan
from ...readers.calibration_json import read_calibration
from ...support import checks
from ...support.errors import InputError, warnings_into
from ...writers.calibration_json import save_calibration
from ...writers.picture import save_slices


class Calibration(CalibrationData):
    """How a scanner differs from its description, as `jsct.calibrate` finds it. Print it for a report."""

    def apply(self, scan: ScanData) -> Scan:
        """A new scan. On another scan than its own, this applies only what belongs to the scanner."""
        if digest(checks.instance("scan", scan, ScanData)) != self.scan:
            return under(of_the_scanner(self), scan)
        if any(len(values) != scan.geometry.views for values in self.of_views.values()):
            raise InputError("the calibration was made on this scan, but has not a value for each view. Make it again")
        return under(self, scan)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes it as JSON, whole or not at all."""
        save_calibration(self, path, overwrite=overwrite)

    def draw(
        self,
        scan: ScanData,
        path: str | os.PathLike[str],
        grid: Grid | None = None,
        *,
        device: str = "auto",
        overwrite: bool = False,
    ) -> None:
        """Reconstructs the scan without it and with it, and writes slices of both as a PNG."""
        from ..reconstruction import reconstruct

        check_output(path, overwrite=overwrite)
        if not os.fspath(path).lower().endswith(".png"):
            raise InputError(f"the picture is {printable(path)}; expected a .png file")
        with warnings_into([]):  # it is meant to be wrong
            before = reconstruct(scan, grid, algorithm="vr-js", device=device)
        after = reconstruct(scan, before.grid, algorithm="vr-js", device=device, calibrate=self)
        save_slices(path, {"As described": before.volume, "Calibrated": after.volume}, before.grid, overwrite=overwrite)


def under(calibration: CalibrationData, scan: ScanData) -> Scan:
    if isinstance(scan, StoredScan):
        return scan.under(calibration)
    return applied(calibration, scan, np.arange(scan.geometry.views), scan.geometry.views)


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Reads what `Calibration.save` wrote."""
    return Calibration(**read_calibration(path))


def as_calibration(value: Any) -> Calibration:
    """From one, its file or a result's settings."""
    if isinstance(value, Calibration):
        return value
    return Calibration(**checked_fields(value)) if isinstance(value, Mapping) else load_calibration(value)
