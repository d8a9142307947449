"""The objects that were found: as a table, and in files."""

import csv
import html
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, overload

import numpy as np

from ..files.atomic import atomic_path, check_output, extension
from ..files.text import as_path
from ..files.versions import FORMAT_VERSIONS
from ..model.grid import Triple
from ..model.volumes import Volumes
from ..writers.results import check_result_output, save

LISTS = (".csv", ".json")
NO_JUDGEMENT = "These are measurements. Nothing here judges whether an object is a threat."
_OF_MAPS = ("mass_g", "electron_density", "z_effective", "z_spread")


@dataclass(frozen=True, kw_only=True)
class FoundObject:
    """Places are (z, y, x) in millimetres, and `box` is its two corners. `kind` is "bulk", "sheet" or "thin".

    Only maps give the last four. `mass_g` is that of water with as many electrons. Values are `reliable` if the
    object has an even core, which no blur has reached, and the rays tell enough of that.
    """

    label: int
    kind: str
    center: Triple
    box: tuple[Triple, Triple]
    volume_ml: float
    attenuation: float  # in 1/mm
    reliable: bool
    mass_g: float | None = None
    electron_density: float | None = None
    z_effective: float | None = None
    z_spread: float | None = None

    def doubted(self) -> "FoundObject":
        return replace(self, reliable=False)


class Objects(Sequence[FoundObject]):
    """It prints as a table. `labels` is a volume on `grid`, with each object's label and 0 for none."""

    def __init__(self, found: list[FoundObject], labels: np.ndarray, source: Any, warning: str = "") -> None:
        self._found, self.labels, self.grid, self._source, self._warning = found, labels, source.grid, source, warning
        self._of_maps = hasattr(source, "z_effective")

    @overload
    def __getitem__(self, index: int) -> FoundObject: ...
    @overload
    def __getitem__(self, index: slice) -> list[FoundObject]: ...
    def __getitem__(self, index: int | slice) -> FoundObject | list[FoundObject]:
        return self._found[index]

    def __len__(self) -> int:
        return len(self._found)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, **options: Any) -> None:
        """The list as .csv or .json, or the labels in any format of volumes; whole or not at all."""
        if (ending := extension(as_path("the output", path))) not in LISTS:
            save(
                Volumes(self.grid, {"labels": self.labels}, self._source.settings), path, overwrite=overwrite, **options
            )
            return
        with atomic_path(path, overwrite=overwrite) as temporary, open(temporary, "w", newline="") as file:
            if ending == ".csv":
                csv.writer(file).writerows(self._columns())
            else:
                header = {"format": "jsct-gpu objects", "format_version": FORMAT_VERSIONS["objects"]}
                header |= {"note": NO_JUDGEMENT, "incomplete": self._warning or None}
                json.dump(header | {"objects": list(map(asdict, self))}, file, indent=1)

    def show(self, *, browser: bool = True) -> Any:
        """Opens the viewer on the volume with these objects. It runs until Python ends, or its `close` is called."""
        from ..viewer import show

        return show(self._source, self, browser=browser)

    def __str__(self) -> str:
        rows = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]
        return "\n".join([*(lines if self else ["No objects."]), *filter(None, (self._warning, NO_JUDGEMENT))])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for row, tag in zip(self._table(), ["th", *["td"] * len(self)], strict=True)
        )
        return (
            f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table><p>{html.escape(f'{self._warning} {NO_JUDGEMENT}')}</p>"
        )

    def _table(self) -> list[list[str]]:
        measures = ["Mass (g)", "Electron density", "Z"] if self._of_maps else ["Attenuation (1/mm)"]
        rows = [["Label", "Kind", "Centre z, y, x (mm)", "Size (mm)", "Volume (ml)", *measures, "Reliable"]]
        for own in self:
            values = [f"{own.attenuation:.4f}"]
            if self._of_maps:
                values = [
                    f"{own.mass_g:.4g}",
                    f"{own.electron_density:.2f}",
                    f"{own.z_effective:.1f} +- {own.z_spread:.1f}",
                ]
            places = (
                ", ".join(f"{place:.4g}" for place in np.round(own.center, 1) + 0.0),
                " x ".join(f"{size:.3g}" for size in np.ptp(own.box, axis=0)),
            )
            rows.append(
                [str(own.label), own.kind, *places, f"{own.volume_ml:.4g}", *values, "yes" if own.reliable else "no"]
            )
        return rows

    def _columns(self) -> list[list[Any]]:
        names = ["volume_ml", *_OF_MAPS * self._of_maps, "attenuation"]
        places = [f"{name}_{axis}_mm" for name in ("center", "low", "high") for axis in "zyx"]
        rows: list[list[Any]] = [["label", "kind", *places, *names, "reliable"]]
        for own in self:
            numbers = (*own.center, *own.box[0], *own.box[1], *(getattr(own, name) for name in names))
            rows.append([own.label, own.kind, *(f"{number:.6g}" for number in numbers), str(own.reliable).lower()])
        return rows


def check_objects_output(path: Any, *, overwrite: bool, inputs: list[Any]) -> None:
    (check_output if extension(path) in LISTS else check_result_output)(path, overwrite=overwrite, inputs=inputs)
