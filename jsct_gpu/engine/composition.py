"""From the volumes at several energies to mixtures that matter can be, and where the rays can tell those.

docs/method.md has the method. It runs once, after the last pass, and uses up the runs.
"""

from collections.abc import Sequence

import numpy as np

from ..devices.backend import Array, Backend
from ..model.beam.maps import mixtures
from ..model.beam.materials import material
from ..physics.mixtures import Bounds, possible_mixtures
from .energies import Energies
from .extent import Extent
from .run import Run

_FEWEST_PHOTONS = 10  # with fewer, a line integral is off by a third or more, and biased
_LEAST_LIT = 0.25  # of a voxel's rays. Within thick metal there are fewer, and just beside it more
_EXCHANGES = 6  # which spread a composition over about a voxel to each side
_IMPOSSIBLE = 0.2  # of a voxel's attenuation, in heavy part beyond the bounds: twice the way from water to them


def compose(runs: Sequence[Run], energies: Energies, extent: Extent) -> tuple[np.ndarray, list[str]]:
    """Rewrites the runs' volumes, unless they state a problem. Returns where they are reliable, and any warnings."""
    backend, xp, xs = runs[0].backend, runs[0].backend.xp, [run.optimizer.x for run in runs]
    lit, starved = _count_scans(runs)
    reliable, opaque = lit >= 2, starved == len(runs)
    whole, part, first, second = (volume for run in runs[:2] for volume in run.spares)
    curves = np.column_stack([material(name).attenuation(energies.of_scans) for name in energies.materials])
    top = curves[energies.hardest]
    parts = top[:, None] * mixtures(energies.materials, energies.of_scans)
    _combine(backend, parts.sum(axis=0), xs, whole, first)
    _combine(backend, parts[1], xs, part, first)
    xp.maximum(whole, 0, out=whole)
    for _ in range(_EXCHANGES):
        backend.exchange(whole, part, first)
        part, first = first, part
    bounds = possible_mixtures(energies.materials, energies.of_scans)
    impossible = _share_beyond(backend, whole, part, bounds, reliable, top[0] / 2)
    if all(run.options.model_error for run in runs):
        if opaque.any():
            backend.write_volume(np.float32(bounds.solid) * opaque, first)
            xp.maximum(whole, first, out=whole)
        _clip(backend, whole, part, bounds, first, second)
        for x, (light, heavy) in zip(xs, curves / top, strict=True):
            _combine(backend, np.array([light, heavy - light]), (whole, part), x, first)
    warnings = []
    if impossible > 0.5:
        warnings.append(
            f"{impossible:.0%} of the matter attenuates as no material does at these energies, so the maps are wrong. "
            "Check that each scan has its own spectrum, and not another's, and that they show the object in one place"
        )
    if shielded := np.count_nonzero(opaque[extent.crop]) * np.prod(backend.grid.voxel_size) / 1e3:
        warnings.append(
            f"nearly all rays through {shielded:.3g} ml are starved, by thick metal or too low a dose. That counts as "
            "dense, of unknown composition, and may hide anything: see the maps' `reliable`"
        )
    return ~extent.on_wanted_grid(~reliable), warnings  # the air around the object is known


def _count_scans(runs: Sequence[Run]) -> tuple[np.ndarray, np.ndarray]:
    """For each voxel, the scans that have enough rays with photons through it, and those that have too few."""
    backend, xp = runs[0].backend, runs[0].backend.xp
    lit, starved = (np.zeros(backend.grid.shape, np.uint8) for _ in range(2))
    for run in runs:
        votes = run.optimizer.fresh
        for block in run.problem.blocks(rewriting=True):
            rays, data = block.rays, block.data.as_measured()
            xp.multiply(data.counts, _FEWEST_PHOTONS * run.problem.ray_model.photon, out=rays)
            xp.sqrt(rays, out=rays)  # what the counts must exceed the background by
            if data.background is not None:
                rays += data.background
            xp.less(rays, data.counts, out=rays)
            rays -= _LEAST_LIT
            rays *= data.blank > 0
            block.projector.back(rays, votes)
        found = backend.read_volume(votes)
        lit += found > 0
        starved += found < 0
    return lit, starved


def _combine(backend: Backend, factors: np.ndarray, volumes: Sequence[Array], out: Array, spare: Array) -> None:
    out.fill(0)
    for factor, volume in zip(factors.tolist(), volumes, strict=True):
        backend.xp.multiply(volume, factor, out=spare)
        out += spare


def _clip(backend: Backend, whole: Array, part: Array, bounds: Bounds, limit: Array, spare: Array) -> None:
    xp = backend.xp
    xp.multiply(whole, bounds.slope, out=limit)
    limit += bounds.offset
    xp.minimum(limit, xp.multiply(whole, bounds.dense, out=spare), out=limit)
    xp.maximum(limit, xp.multiply(whole, bounds.least, out=spare), out=limit)
    xp.maximum(part, limit, out=part)
    xp.minimum(part, xp.multiply(whole, bounds.most, out=limit), out=part)


def _share_beyond(
    backend: Backend, whole: Array, part: Array, bounds: Bounds, reliable: np.ndarray, matter: float
) -> float:
    """Of the reliable voxels that attenuate more than `matter`. A sample, which the host has room for."""
    sample = np.s_[:, ::2, ::2]
    wholes, parts = (backend.read_volume(volume)[sample].copy() for volume in (whole, part))
    chosen = reliable[sample] & (wholes > matter)
    shares = parts[chosen] / wholes[chosen]
    beyond = (shares < bounds.least - _IMPOSSIBLE) | (shares > bounds.most + _IMPOSSIBLE)
    return float(beyond.mean()) if len(beyond) else 0.0
