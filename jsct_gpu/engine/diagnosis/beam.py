"""Hardening, scatter and lag. A volume takes up most of each; but solids come out uneven, and views disagree."""

import numpy as np
from scipy.signal import lfilter

from ...model.detector import turns_steadily
from ...model.geometry import Geometry
from ...model.grid import Grid
from ...physics import solids
from ...physics.evidence import Evidence, Needs, clearest, robust_weights
from ...physics.planes import Plane, disagreeing, inconsistent, trust_in
from ...physics.scatter import KINDS, scatter
from .lines import Lines

_POINTS = 400  # in a plane
_STEP = 0.01  # of each cause, over which its slope is taken: rays behind metal answer far less than in proportion
_LAGS = {"short_lag": 1 / 64, "long_lag": 1 / 16}  # in turns. A shorter one only turns the volume
_FEW_PHOTONS, _MOST_STARVED = 3, 0.02  # the second of the rays in a plane
_LAG_BY_VIEWS = 0.7  # of their disagreement. Things that pass through the rows of a belt mimic over half
_VISIBLE = 0.008  # of the matter's attenuation, on average: an RMS of 10 HU, the grain of a good volume


def beam_causes(
    geometry: Geometry, grid: Grid, seen: list[tuple[Plane, Lines, np.ndarray]], depth: float, has_spectrum: bool
) -> dict[str, float]:
    """The likeliest one, with the share by which it makes the values wrong.

    `seen` has some planes, each with its lines and three slices on `grid` about it.
    """
    if not (seen := [each for each in seen if not _is_starved(each[1])]):
        return {}
    lightest = solids.lightest_solid(np.array([slices[1] for _, _, slices in seen]))
    y, x = grid.coordinates()[1:]
    turns, uneven, cells, moments, effects = turns_steadily(geometry), [], [], [], []
    for index, (plane, lines, slices) in enumerate(seen):
        binned = Lines(*map(plane.binned, lines))
        slopes = _slopes(binned, depth, geometry.vectors[plane.views] if turns else None)
        parallel = plane.parallel(np.array([*slopes.values(), binned.residuals, binned.predicted]))
        moments.append(inconsistent(parallel))
        voxels = np.flatnonzero(slices[1] > lightest)
        voxels = voxels[:: len(voxels) // _POINTS + 1]
        values, labels = slices[1].flat[voxels], solids.labelled(solids.is_core(slices, lightest)[1]).flat[voxels]
        points = (x + 1j * y[:, None]).flat[voxels]
        effects.append(np.vstack([plane.filtered_backprojection(parallel[:-2], points), values]))
        about = [own - solids.means_of(own, labels) for own in effects[-1]] / solids.means_of(values, labels)
        uneven.append(about[:, labels > 0])
        cells.append(solids.cells_of(voxels[labels > 0], slices.shape[1:]) + index * slices[1].size)
    columns, stacked = np.hstack(uneven), np.stack(moments, axis=1)
    coefficients = (stacked[:-1] * trust_in(stacked[-1])).reshape(len(columns), -1)
    *effect, values = np.hstack(effects)
    # Apart, since behind metal the solids answer less than a filtered backprojection does.
    for evidence, for_a_lag in (
        (Evidence.of(columns * robust_weights(columns[-1]), np.concatenate(cells), Needs(solids.MOSTLY)), 0.0),
        (Evidence.of(coefficients, np.indices(stacked.shape[1:])[1].ravel(), disagreeing(has_spectrum)), _LAG_BY_VIEWS),
    ):
        for name, size in clearest([evidence], dict.fromkeys(slopes, (0.0, np.inf)), 1)[0].items():
            errors = size * effect[index := list(slopes).index(name)]
            if name in _LAGS and size**2 * evidence.sums[index, index] < for_a_lag * evidence.sums[-1, -1]:
                continue
            if name in _LAGS or (has_spectrum and name != "hardening"):
                cause, least = "lag" if name in _LAGS else "scatter", _VISIBLE
            else:  # the scale of all values is then a matter of the energy
                cause, least = "spectrum" if has_spectrum else "hardening", solids.BY_COMPOSITION
                errors -= values * np.median(errors / values)
            if (off := float(np.mean(np.abs(errors)) / np.mean(values))) > least:
                return {cause: 100 * off}
    return {}


def _is_starved(lines: Lines) -> bool:
    """Rays with next to no photons read too low, just as hardened ones do."""
    return bool(np.mean((lines.blank > 0) & (lines.blank * np.exp(-lines.measured) < _FEW_PHOTONS)) > _MOST_STARVED)


def _slopes(lines: Lines, depth: float, vectors: np.ndarray | None) -> dict[str, np.ndarray]:
    """What mending each cause adds to the line integrals. `vectors` are those of the views, if these turn steadily."""
    integrals = np.maximum(lines.predicted, 0)
    passed = np.exp(-np.minimum(integrals, 30))
    blank = np.where(lines.blank > 0, lines.blank, np.inf)
    stray = {name: scatter(passed[:, None], lines.blank[:, None], 1.0, {name: 1.0})[:, 0] / blank for name in KINDS}
    if vectors is not None:
        step = np.ptp(np.unwrap(np.arctan2(vectors[:, 7], vectors[:, 6]))) / (2 * np.pi) / (len(vectors) - 1)
        for name, turns in _LAGS.items():
            kept = np.exp(-step / turns)
            stray[name] = lfilter([0, 1 - kept], [1, -kept], passed - passed[0], axis=0) + passed[0] - passed
    slopes = {name: np.log1p(_STEP * share / passed) / _STEP for name, share in stray.items()}
    return {"hardening": integrals**2 / (depth + integrals / 4), **slopes}
