"""What a run's residuals say is wrong with the scanner's description. docs/faults.md has the method."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from ...algorithms.problem import Block, Problem
from ...coverage import Frame, elevation, field_radius
from ...devices.backend import Array
from ...model.detector import axis_column, gantry_angles
from ...model.grid import Grid
from ...model.scan import ScanData
from ...physics.planes import Plane, telling_planes
from ...physics.silhouettes import summed
from ...preparation.axis import SURE_OFFSET, match_opposites
from ...support.errors import InputError
from .alignment import Alignment
from .beam import beam_causes
from .lines import Picker
from .shadows import fringes, truncation

_VOXELS = 128  # across the field, after binning
_LINEAR, _WHOLE_TURN = 2.0, 300.0  # columns and degrees


class Diagnosis:
    """It looks at a sample of a fixed size, and projects nothing. `x` counts only within the grid `wanted`."""

    def __init__(self, problem: Problem, scan: ScanData, x: Array, wanted: Grid) -> None:
        self._scan, self._depth, backend = scan, problem.ray_model.typical.depth, problem.backend
        frame = Frame.of(scan.geometry, aligned=True)
        self._geometry, self._voxel = frame.geometry(scan.geometry), min(frame.grid(backend.grid).voxel_size[1:])
        self._alignment, self._is_level = Alignment(self._geometry), not elevation(self._geometry)
        self._planes: list[tuple[Plane, np.ndarray, np.ndarray]] = []  # with the slices about each, and their order
        if self._is_level:
            volume, grid = backend.shaped(x).transpose(*frame.axes), frame.grid(backend.grid)
            kept = grid.overlap(frame.grid(wanted))[0][0]
            self._bin = min(max(int(2 * field_radius(self._geometry) / self._voxel / _VOXELS), 1), *grid.shape[1:])
            self._grid = _binned_grid(grid, self._bin)
            for index, plane in telling_planes(self._geometry, grid.coordinates()[0], volume, kept).items():
                slices = backend.download_later(volume[max(index - 1, 0) : index + 2])
                self._planes.append((plane, slices, np.clip(np.arange(3) - (index == 0), 0, len(slices) - 1)))
        wanted_lines = [*self._alignment.wanted, *((plane.views, plane.rows) for plane, _, _ in self._planes)]
        self._picker = Picker(problem, frame, wanted_lines)

    def watching(self, projected: Iterable[Block]) -> Iterator[Block]:
        return self._picker.picking(projected)

    def causes(self, *, fits_poorly: bool) -> dict[str, float]:
        """Each with its size. Those of one kind would pass for the later kinds, so the first kind found is all."""
        lines, above, beside, *of_planes = self._picker.lines()
        if not self._depth:
            return {"disorder": 1.0} if fits_poorly else {}
        found = fringes(lines, self._depth) | (truncation(self._geometry, lines, self._depth) if self._is_level else {})
        misplaced = self._alignment.causes(lines, above, beside, self._voxel)
        half_turn, match = np.ptp(gantry_angles(self._geometry)) < _WHOLE_TURN, None
        # Gradients tell only shifts of a column or so, and over half a turn only a part of those.
        if abs(misplaced["axis"]) > _LINEAR * (not half_turn) if "axis" in misplaced else fits_poorly:
            with suppress(InputError):
                match = match_opposites(self._scan)
            if match is None:
                found |= {"disorder": 1.0} if found and fits_poorly else {}
            elif match.is_reversed:
                misplaced = {"sense": 2.0}
            elif abs(offset := match.column - axis_column(self._scan.geometry)) > _LINEAR:
                misplaced = {"axis": offset}
            elif misplaced.pop("axis", None) and abs(offset) > SURE_OFFSET:
                misplaced["axis"] = offset
        found |= {name: size for name, size in misplaced.items() if not found or name in ("axis", "tilt")}
        if found.keys() - {"beam"} or fits_poorly or not self._planes:  # a lag dims some views too
            return found or ({"disorder": 1.0} if fits_poorly else {})
        each = zip(self._planes, of_planes, strict=True)
        seen = [(plane, own, _binned(slices, self._bin)[order]) for (plane, slices, order), own in each]
        return beam_causes(self._geometry, self._grid, seen, self._depth, self._scan.spectrum is not None) or found


def _binned(slices: np.ndarray, size: int) -> np.ndarray:
    rows, columns = (n // size for n in slices.shape[1:])
    return summed(summed(slices[:, : rows * size, : columns * size], 1, size), 2, size) / size**2


def _binned_grid(grid: Grid, size: int) -> Grid:
    sizes, edges = np.array([1, size, size]), np.array(grid.voxel_size)
    shape = grid.shape // sizes
    return Grid(
        shape.tolist(), (sizes * edges).tolist(), (grid.center + (shape * sizes - grid.shape) / 2 * edges).tolist()
    )
