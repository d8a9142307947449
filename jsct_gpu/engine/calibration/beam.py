"""Fitting the scatter and the spectra of one or more scans of an object."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...model.calibration import PARAMETERS
from ...model.scan import ScanData
from ...physics.evidence import LEAST_GAIN
from ...physics.filtration import bowtie_in, filtration_of, has_bowtie
from ...physics.scatter import KINDS
from ...preparation.calibration import spectrum_under
from ...preparation.stored import sample_of
from .calibration import Calibration
from .copies import COARSE, FINE, Copy
from .criteria import Criterion, of_a_known_flaw, of_solids, of_solids_and_views
from .fitting import refine
from .references import Reference
from .trials import Trial, Trials

_OF_SCATTER = {"single_scatter": 0.2, "multiple_scatter": 0.1}  # each moves values by some 5 HU
_OF_A_CURVE, _OF_A_SPECTRUM = {"hardening": 0.5, "hardening_bend": 0.5}, {"voltage": 2.0, "filtration": 5.0}
_OF_A_BOWTIE = {"bowtie": 10.0}
_VIEWS = 0.75  # of a voxel, for each column: half of what sharp edges need
_ALIKE = 1.5  # the factor by which the model's own error may part two fits of the same scatter
_THINNEST = 0.5  # millimetres of aluminium, as which a beam with less counts: the parameter is a factor on it


def with_label(scan: ScanData, calibration: Calibration) -> Calibration:
    """With the filtration that its spectrum states, and the bowtie that its blank shows and its spectrum lacks."""
    if scan.spectrum is None:
        return calibration
    found = replace(calibration, stated_aluminium=max(filtration_of(scan.spectrum), _THINNEST))
    if has_bowtie(scan.spectrum):
        return found
    spectrum = spectrum_under(replace(found, bowtie=np.zeros(0)), scan) or scan.spectrum
    return replace(found, bowtie=bowtie_in(sample_of(scan).blank, scan.geometry, spectrum))


def fit_beams(
    scans: Sequence[ScanData],
    trials_of: Callable[[Sequence[Copy]], Trials],
    given: Sequence[Calibration],
    groups: Collection[str],
    references: Sequence[Reference],
) -> list[Calibration]:
    """A coarse level tells whether there is a flaw. It overstates scatter, since binning makes views disagree too."""
    found = list(given)

    def level(columns: int) -> Trials:
        return trials_of([Copy(scan, columns, _VIEWS, own) for scan, own in zip(scans, found, strict=True)])

    def fitted(
        trials: Trials, names: Collection[str], judge: Callable[[Trial], list[Criterion]], gain: float = LEAST_GAIN
    ) -> list[Calibration]:
        labelled, steps = list(map(with_label, scans, found)), []
        for scan, own in zip(scans, labelled, strict=True):
            possible = _OF_SCATTER | (_OF_A_CURVE if scan.spectrum is None else _OF_A_SPECTRUM)
            possible |= _OF_A_BOWTIE if len(own.bowtie) else {}
            steps.append({name: step for name, step in possible.items() if name in names})
        return refine(trials, labelled, steps, judge, gain)

    # Voltage and filtration do much the same, and it is the filtration that a label leaves in doubt.
    names = [name for name, own in PARAMETERS.items() if own.group in groups and name != "voltage"]
    by_solids = partial(of_solids, references)
    if references:  # which may be too small for the coarse level
        trials = level(FINE)
        # Alone at first, since it may be so far off that no slope holds.
        found = fitted(trials, {"filtration"}.intersection(names), by_solids)
        found = fitted(trials, names, by_solids)
        if "spectrum" in groups and len({own.material for own in references}) > 1:
            names.append("voltage")
        if all(own.values.keys().isdisjoint(names) for own in found):
            return fitted(level(FINE), names, by_solids)
        # Filtration and scatter trade places, so a label that is nearly right must not hold either of them.
        kept = {"filtration", "voltage", *(name for own in found for name in own.values)}.intersection(names)
        return fitted(level(FINE), kept, partial(of_solids, references, overruling=0.0), gain=0.0)
    for columns in (COARSE, FINE):
        found = fitted(trials := level(columns), names, of_solids_and_views)
        shown = {name for own in found for name in own.values if name in names}
        if shown or trials.copies[0].bins == (1, 1):
            break
    if not shown:
        return found
    kinds = {PARAMETERS[name].group for name in shown}
    # From too little, since too much scatter starves the darkest rays for good. Twice, since a trial's cores favour it.
    found = [_with_scatter(own, _shares(own) / 2) for own in found]
    for _ in range(1 + ("scatter" in kinds)):
        found = fitted(level(FINE), [name for name in names if PARAMETERS[name].group in kinds], of_a_known_flaw)
    return _with_pooled_scatter(found)


def _shares(calibration: Calibration) -> np.ndarray:
    return np.array([calibration.values.get(name, 0.0) for name in KINDS])


def _with_scatter(calibration: Calibration, shares: np.ndarray) -> Calibration:
    values = {name: float(share) for name, share in zip(KINDS, shares, strict=True) if share}
    return replace(calibration, values={**calibration.values, **values})


def _with_pooled_scatter(found: list[Calibration]) -> list[Calibration]:
    """The shares hardly depend on the voltage, and maps magnify what sets the scans' fits apart."""
    shares = np.array(list(map(_shares, found)))
    totals = shares.sum(axis=1)
    if not np.allclose([own.pixel_size for own in found], found[0].pixel_size) or totals.max() >= _ALIKE * totals.min():
        return found
    return [_with_scatter(own, shares.mean(axis=0)) for own in found]
