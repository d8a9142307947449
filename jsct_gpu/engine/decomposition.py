"""`decompose`: what things are made of, from scans at two or more energies. docs/beams.md has the method."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..model.beam.maps import mixtures
from ..model.beam.materials import material
from ..model.beam.spectrum import Spectrum
from ..model.grid import Grid
from ..model.options import Options, takes_options
from ..physics.hardening import Basis, Ramp, effective_energy
from ..preparation.scan import Scan
from ..results import Maps, Result
from ..support import checks
from ..support.arrays import beside
from ..support.errors import InputError
from .defaults import ENERGY_KEV, MATERIALS
from .extent import padded_extent
from .job import Job
from .solving import open_checkpoint, result_of, solve
from .task import Task, define
from .verdict import worst_status

_DEPTH = 3.5  # the line integral behind which a beam's energy is taken; there, the heavy part matters least
_LEAST_CONTRAST = 1.08  # between the scans, in the heavy material's attenuation over the light one's


@takes_options()
def decompose(scans: Sequence[Scan], grid: Grid | None = None, **options: Any) -> Maps:
    """Electron density, effective atomic number and attenuation, from two or more `scans` with different spectra.

    Their rays need not coincide. Options are those of `reconstruct`, and hold for each scan. The lightest and the
    heaviest of `materials` are the basis, and `energy_kev` is where the maps' attenuation is written.
    """
    asked, spectra = Options(**options), _spectra(scans)
    names = Basis(asked.materials or MATERIALS, ENERGY_KEV).names
    if len(names) < 2:
        raise InputError(f"materials is only {names[0]!r}; expected a light one and a heavy one, such as water,iron")
    pair, energies = (names[0], names[-1]), [effective_energy(spectrum, _DEPTH) for spectrum in spectra]
    _check_contrast(pair, energies)
    saved, tasks = open_checkpoint(asked.checkpoint, len(scans)), list[Task]()
    to_densities = mixtures(pair, energies)
    for index, (scan, energy) in enumerate(zip(scans, energies, strict=True)):
        own = options | {"energy_kev": energy, "materials": pair}
        task = define(scan, tasks[0].extent.wanted if tasks else grid, own, saved.recorded[index] if saved else None)
        slopes = (to_densities[1] * material(pair[1]).attenuation(energy)).tolist()
        ramps = tuple(Ramp(other, 0.0, slope) for other, slope in enumerate(slopes))
        own_share = slopes[index] / (len(scans) - 1)  # with more scans, all of it makes them settle slowly
        tasks.append(replace(task, ramps=ramps, own_share=own_share))
    first, *others = tasks = _on_one_grid(tasks)
    results = list(map(result_of, tasks, solve(Job(first), saved, others)))
    return _maps(results, pair, energies, asked.energy_kev or ENERGY_KEV)


def _spectra(scans: Any) -> list[Spectrum]:
    if not isinstance(scans, Sequence) or len(scans) < 2:
        raise InputError("scans is not a list of two or more; expected one Scan for each spectrum or energy bin")
    for index, scan in enumerate(scans):
        if checks.instance(f"scans[{index}]", scan, Scan).spectrum is None:
            raise InputError(f"scan {index} (counted from 0) has no spectrum. Give each scan its own")
    return [scan.spectrum for scan in scans]


def _check_contrast(pair: tuple[str, str], energies: list[float]) -> None:
    ratios = material(pair[1]).attenuation(energies) / material(pair[0]).attenuation(energies)
    if ratios.max() < _LEAST_CONTRAST * ratios.min():
        raise InputError(
            f"the spectra are too alike to separate {pair[0]} from {pair[1]}: their effective energies are "
            f"{' and '.join(f'{energy:.1f}' for energy in energies)} keV. Use two such as 80 and 140 kV"
        )


def _on_one_grid(tasks: list[Task]) -> list[Task]:
    """The smallest that holds each task's own."""
    padding = np.max([task.extent.padding for task in tasks], axis=0).tolist()
    trim = tuple(map(tuple, np.min([task.extent.trim for task in tasks], axis=0).tolist()))
    extents = [
        own
        if (own := task.extent).settings()["padding"] == padding
        else padded_extent(task.scan.geometry, own.wanted, padding)
        for task in tasks
    ]
    return [replace(task, extent=replace(extent, trim=trim)) for task, extent in zip(tasks, extents, strict=True)]


def _maps(results: list[Result], pair: tuple[str, str], energies: list[float], energy_kev: float) -> Maps:
    first, volumes = results[0], [result.volume for result in results]
    with beside(first.volume):
        rows = mixtures(pair, energies).tolist()
        light, heavy = (sum(weight * volume for weight, volume in zip(row, volumes, strict=True)) for row in rows)
    shared = {name: value for name, value in first.settings.items() if all(r.settings[name] == value for r in results)}
    own = [{name: value for name, value in result.settings.items() if name not in shared} for result in results]
    history = [
        replace(records[0], seconds=sum(record.seconds for record in records))
        for records in zip(*(result.history for result in results), strict=True)
    ]
    return Maps(
        light,
        heavy,
        first.grid,
        materials=pair,
        energies_kev=tuple(energies),
        history=history,
        settings=shared | {"energy_kev": energy_kev, "scans": own},
        status=worst_status(result.status for result in results),
        fit={"scans": [result.fit for result in results]},
    )
