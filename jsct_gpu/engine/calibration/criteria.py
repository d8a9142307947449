"""What a calibration is judged by. Each is set up on one trial, and then reads any trial in the same way."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...coverage import Frame, elevation
from ...model.beam.materials import material
from ...physics import planes, solids
from ...physics.evidence import Needs
from .references import Reference, check_value, voxels_of
from .trials import Trial

_SECTORS = 24  # of the views, whose errors count as independent
_VISIBLE = 0.005  # of a solid's value, as an RMS: 5 HU


class Criterion(NamedTuple):
    """What is to be 0 in a trial. The residuals of one group may share their errors."""

    residuals: Callable[[Trial], np.ndarray]
    groups: np.ndarray
    needs: Needs
    has_outliers: bool = True
    for_a_spectrum: float = 0.0  # the change that it takes to overrule a stated one


def of_the_geometry(trial: Trial) -> list[Criterion]:
    """The misfit. No volume explains rays that contradict each other."""
    weights = trial.weights.ravel()
    sectors = np.arange(len(weights)) * _SECTORS // len(weights)
    return [Criterion(lambda other: other.residuals.ravel() * weights, sectors, Needs())]


def of_solids(references: Sequence[Reference], trial: Trial, overruling: float = 1.0) -> list[Criterion]:
    """For the beam. Not the misfit, since a volume takes up hardening and most scatter.

    `overruling` is the share that it takes of the usual change, to overrule a stated spectrum.
    """
    labels = solids.labelled(solids.is_core(trial.volume, solids.lightest_solid(trial.volume)))
    known = (_known_matter(own, trial, labels) for own in references)
    return [own._replace(for_a_spectrum=overruling * own.for_a_spectrum) for own in (_unevenness(labels), *known)]


def of_a_known_flaw(trial: Trial) -> list[Criterion]:
    """For its size, however much else is left."""
    return [own._replace(needs=Needs()) for own in of_solids_and_views(trial)]


def of_solids_and_views(trial: Trial) -> list[Criterion]:
    return [*of_solids([], trial), *_disagreement(trial)]


def _unevenness(labels: np.ndarray) -> Criterion:
    """Of the solids' cores, about each one's mean."""
    voxels = np.flatnonzero(labels)

    def residuals(other: Trial) -> np.ndarray:
        values = other.volume.flat[voxels].astype(np.float64)
        return values / np.maximum(solids.means_of(values, labels.flat[voxels]), 1e-30) - 1

    return Criterion(
        residuals, solids.cells_of(voxels, labels.shape), Needs(solids.MOSTLY, _VISIBLE), True, solids.BY_COMPOSITION
    )


def _known_matter(reference: Reference, trial: Trial, labels: np.ndarray) -> Criterion:
    """Its value is known if the volume has an energy, and it is even in any case."""
    voxels, matter = voxels_of(reference, trial.volume, trial.grid, labels), material(reference.material)
    check_value(reference, trial.volume.flat[voxels], trial.energy_kev)

    def residuals(other: Trial) -> np.ndarray:
        values = other.volume.flat[voxels].astype(np.float64)
        return values / (values.mean() if other.energy_kev is None else matter.attenuation(other.energy_kev)) - 1

    return Criterion(
        residuals, solids.cells_of(voxels, labels.shape, fewest=_SECTORS), Needs(0.0, _VISIBLE), True, _VISIBLE
    )


def _disagreement(trial: Trial) -> list[Criterion]:
    """Between the views of some planes, in what any object's views agree on."""
    frame = Frame.of(trial.geometry, aligned=True)
    geometry, z = frame.geometry(trial.geometry), frame.grid(trial.grid).coordinates()[0]
    chosen = planes.telling_planes(geometry, z, trial.volume.transpose(frame.axes), slice(None)).values()
    if not chosen or elevation(geometry):
        return []

    def coefficients(rays: np.ndarray) -> np.ndarray:
        lines = (own.parallel(own.binned(frame.rays(rays)[own.views, own.rows])) for own in chosen)
        return planes.inconsistent(np.array(list(lines)))

    trust = planes.trust_in(of_predictions := coefficients(trial.predicted))
    groups = np.indices(of_predictions.shape)[1].ravel()  # an object runs through many planes, and errs alike in them
    return [
        Criterion(
            lambda other: (trust * coefficients(other.left)).ravel(),
            groups,
            planes.disagreeing(trial.energy_kev is not None),
            False,
            np.inf,
        )
    ]
