"""`Engine`: for one scan after another."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, Unpack

from ..devices.discovery import check_device
from ..devices.keeping import Keep, keeping
from ..model.grid import Grid
from ..model.keywords import Keywords
from ..model.options import takes_options
from ..model.scan import ScanData
from ..results import Maps, Result
from ..support import checks
from ..support.errors import InputError
from .reconstruction import several, solve


class Engine:
    """Keeps a device's buffers and a geometry's tables from scan to scan, until it is closed.

    Its calls are those of the package, and give the same results but for rounding. Threads may share it: one scan is
    then prepared and uploaded while another is solved.
    """

    def __init__(self, device: str = "auto") -> None:
        check_device(device)
        self.device = device
        self._keep: Keep | None = Keep()

    @takes_options()
    def reconstruct(self, scan: ScanData, grid: Grid | None = None, **options: Unpack[Keywords]) -> Result:
        """As `jsct.reconstruct`."""
        return self._solve([checks.instance("scan", scan, ScanData)], grid, options)

    @takes_options()
    def decompose(self, scans: Sequence[ScanData], grid: Grid | None = None, **options: Unpack[Keywords]) -> Maps:
        """As `jsct.decompose`."""
        return self._solve(several(scans), grid, options)

    def close(self) -> None:
        """Gives all memory back."""
        keep, self._keep = self._keep, None
        if keep:
            keep.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Engine on {self.device}{'' if self._keep else ', closed'}>"

    def _solve(self, scans: Sequence[ScanData], grid: Grid | None, options: Mapping[str, Any]) -> Any:
        if self._keep is None:
            raise InputError("the engine is closed. Make another")
        with keeping(self._keep):
            return solve(scans, grid, {"device": self.device, **options})
