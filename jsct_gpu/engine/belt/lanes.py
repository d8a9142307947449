"""One scan's views, from the source to where they are held: checked, behind the conveyor, and in their true place."""

from typing import Any

from ...model.scan import ScanData
from ...support.errors import InputError
from .empty_belt import EmptyBelt
from .encoder import Encoder
from .views import Views


class Lane:
    """With no `empty_belt`, the views are those of one scan, and all that they show is wanted."""

    def __init__(self, empty_belt: EmptyBelt | None, encoder: Encoder, arrived: int = 0) -> None:
        self.empty_belt, self.encoder, self.arrived = empty_belt, encoder, arrived
        self._form: dict[str, Any] = {}
        self._next: list[Views] = []

    def put_before(self, views: Views) -> None:
        """They go in with the next that are added."""
        views.number, self.arrived = self.arrived, self.arrived + views.count
        self._next.append(views)

    def add(self, index: int, views: Views | None, *, last: bool = False) -> list[Views]:
        """Those that need wait no longer."""
        if views is not None:
            self.put_before(views)
            if views.scan is not None:
                self._check(index, views.scan)
        arrived, self._next = self._next, []
        return self.encoder.add(self.empty_belt.add(arrived, last=last) if self.empty_belt else arrived, last=last)

    def _check(self, index: int, piece: ScanData) -> None:
        geometry = piece.geometry
        detector = geometry.detector_shape, geometry.detector_radius, geometry.beam
        form = {"detector": detector, "spectrum": piece.spectrum, "device": piece._cuda_index}
        self._form = self._form or form
        for name, value in form.items():
            if value != self._form[name]:
                raise InputError(f"piece {index} has the {name} {value}, and the first had {self._form[name]}")
