"""What a reader finds in a scanner's files, before any option is applied."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..model.beam.spectrum import Spectrum
from ..model.geometry import Geometry
from .angles import Angles
from .frames import COLUMN, ROW, VIEW, Frames
from .image_names import Series

STEADY = 1e-4  # a beam that changes by a smaller share is not worth a blank for each view


@dataclass(frozen=True)
class FlatSet:
    """Flats that were taken together."""

    frames: Frames
    position: float  # among the projections: -0.5 is before the first


@dataclass
class Recording:
    format: str
    projections: Frames
    flats: list[FlatSet] = field(default_factory=list)
    darks: list[Frames] = field(default_factory=list)
    masks: list[Frames] = field(default_factory=list)  # an axis of length 1 holds for all
    levels: np.ndarray | None = None  # of the beam in each projection, in any unit
    flat_levels: dict[float, float] = field(default_factory=dict)  # likewise, by a set's position, where it is known
    angles: Angles | None = None
    scanner: dict[str, Any] = field(default_factory=dict)  # keys of a scanner description
    centers: list[float] = field(default_factory=list)  # if the file's center can be read as any of these columns
    ignored: list[str] = field(default_factory=list)  # what was there but is not used, fit to be shown

    # A list of angles may also have entries for flats, darks or missing images.
    slots: np.ndarray | None = None  # each projection's place in such a list
    slot_count: int = 0
    names: Series | None = None  # of the images. With these, a free slot is a step of the scanner.

    geometry: Geometry | None = None
    blank: Frames | None = None  # an axis of length 1 holds for all
    background: Frames | None = None  # likewise
    spectrum: Spectrum | None = None
    line_integrals: bool = False
    screened: bool = False  # it is a Scan that we saved

    def transposed(self) -> "Recording":
        """With the rows and columns of every frame exchanged."""
        return replace(
            self,
            projections=self.projections.transposed(),
            flats=[replace(flat, frames=flat.frames.transposed()) for flat in self.flats],
            darks=[frames.transposed() for frames in self.darks],
            masks=[frames.transposed() for frames in self.masks],
            blank=None if self.blank is None else self.blank.transposed(),
            background=None if self.background is None else self.background.transposed(),
        )


def one_level(name: str, levels: Any) -> Frames:
    """One value for all rays, or for all of each view."""
    return Frames(name, np.reshape(levels, (-1, 1, 1)), (VIEW, ROW, COLUMN))


def spread(sets: list[Frames], views: int) -> list[FlatSet]:
    """Sets of flats at even intervals, from before the first view to after the last."""
    positions = np.linspace(-0.5, views - 0.5, len(sets))
    return [FlatSet(frames, float(position)) for frames, position in zip(sets, positions, strict=True)]
