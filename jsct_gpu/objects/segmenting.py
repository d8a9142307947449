"""Telling things apart: bulk grows from even cores to half its height, and thin things are what is then left."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from skimage.segmentation import watershed

_STEP = 0.04  # of a voxel's value, which parts two things. Within a core, its neighbours may span twice that
_STREAK = 0.16  # likewise, by which a voxel or a seam may differ from its thing
_NOISY = 2.0  # times the usual span in even matter, where that is more
_FEWEST = 8  # voxels of a core, or of anything else
_GROWTH = 3  # voxels from a core to the edge
_NECK = 0.5  # of a core's greatest depth. A neck that is thinner parts two things
_WALL = 4  # voxels, of a case and its blur
_METAL = 3.0  # times water. Glass has less
_FLAT = 0.25  # a sheet's thickness over its breadth, at most
_FACES, _CUBE = ndimage.generate_binary_structure(3, 1), np.ones((3, 3, 3), bool)


def segment(density: np.ndarray, least_density: float, least_voxels: float) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The labels, from 1 for the largest; the cores among them; and each label's kind. `density` is 1 for water."""
    low, high = ndimage.minimum_filter(density, footprint=_FACES), ndimage.maximum_filter(density, footprint=_FACES)
    cores = _cores(density, low, high, least_density)
    labels = _joined(_grown(cores, density), cores, density)
    bulk, near = int(labels.max()), ndimage.maximum_filter(labels > 0, 2 * _GROWTH + 1)
    _add_thin_things(labels, density, (density > least_density) & ~_case(density, least_density))
    sizes, kinds = np.bincount(labels.ravel()), {}
    for label, box, thing in _parts(labels, 0):
        kind = _kind(thing, label <= bulk)
        is_container = kind == "thin" and near[box][thing].mean() > 0.75 and np.median(density[box][thing]) < _METAL
        if sizes[label] >= least_voxels and not is_container:
            kinds[label] = kind
    kept = sorted(kinds, key=lambda label: -sizes[label])
    numbers = np.zeros(len(sizes), np.uint16 if len(kept) < 1 << 16 else np.uint32)
    numbers[kept] = np.arange(1, len(kept) + 1)
    return numbers[labels], cores > 0, [kinds[label] for label in kept]


def around(box: tuple[slice, ...], margin: int) -> tuple[slice, ...]:
    return tuple(slice(max(own.start - margin, 0), own.stop + margin) for own in box)


def _parts(labels: np.ndarray, margin: int) -> Any:
    """Each label that has enough voxels, with a box around it and its voxels there."""
    sizes = np.bincount(labels.ravel())
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box and sizes[label] >= _FEWEST:
            yield label, (box := around(box, margin)), labels[box] == label


def _cores(density: np.ndarray, low: np.ndarray, high: np.ndarray, least: float) -> np.ndarray:
    dense, spans = low > least, (high - low) / np.maximum(density, least)
    noise = _NOISY * np.quantile(spans[dense], 0.25) if dense.any() else 0.0
    even, seeds = dense & (spans < max(2 * _STEP, noise)), ndimage.label(dense & (spans < max(_STEP, noise)))[0]
    seeds[np.bincount(seeds.ravel())[seeds] < _FEWEST] = 0
    parted = watershed(spans, seeds, mask=even)
    unseeded, cores, count = ndimage.label(even & (parted == 0))[0], np.zeros(density.shape, np.int32), 0
    for _, box, core in _parts(np.where(unseeded, unseeded + parted.max(), parted), 1):
        depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(core))
        seeds, found = ndimage.label(depth > _NECK * depth.max(), _CUBE) if depth.max() > 2 else (core, 1)
        pieces = watershed(-depth, seeds, mask=core) if found > 1 else core
        cores[box][core] = count + pieces[core]
        count += found
    return cores


def _grown(cores: np.ndarray, density: np.ndarray) -> np.ndarray:
    """A voxel joins a thing that it is more like than it is like the far side. Of two, it joins the more alike."""
    labels, unlikeness = cores.copy(), np.where(cores > 0, np.float32(-1), np.float32(np.inf))
    low, high = ndimage.minimum_filter(density, 3), ndimage.maximum_filter(density, 3)
    for label, box, core in _parts(cores, _GROWTH):
        values, level = density[box], np.median(density[box][core])
        far = np.where(values < level, level - low[box], high[box] - level)
        apart = np.abs(values - level)
        alike = apart < np.maximum(far / 2, _STREAK * level)
        grown = ndimage.binary_fill_holes(ndimage.binary_dilation(core, _FACES, _GROWTH, mask=alike))
        steps = ndimage.distance_transform_cdt(~core, "taxicab")
        own = np.where(grown & (alike | (apart < level / 4)), apart / level + _STREAK / 2 * steps, np.inf)
        won = own < unlikeness[box]
        labels[box][won], unlikeness[box][won] = label, own[won]
    return labels


def _joined(labels: np.ndarray, cores: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Streaks cut cores in two. Pieces are one if they are alike, and meet over a broad face with no gap."""
    count, pairs, seams = int(labels.max()) + 1, [], []
    for axis in range(3):
        own, values = np.moveaxis(labels, axis, 0), np.moveaxis(density, axis, 0)
        meet = (own[1:] != own[:-1]) & (own[1:] > 0) & (own[:-1] > 0)
        pairs.append(np.sort([own[1:][meet], own[:-1][meet]], axis=0))
        seams.append(np.minimum(values[1:][meet], values[:-1][meet]))
    met, which, faces = np.unique(np.hstack(pairs), axis=1, return_inverse=True, return_counts=True)
    sizes = np.bincount(labels.ravel(), minlength=count)
    inner, values = cores[cores > 0], density[cores > 0].astype(float)
    levels, squares = (
        np.bincount(inner, own, count)[met] / np.bincount(inner, minlength=count)[met] for own in (values, values**2)
    )
    seam, spread = np.bincount(which.ravel(), np.hstack(seams)) / faces, np.sqrt(np.maximum(squares - levels**2, 0))
    alike = (np.ptp(levels, axis=0) < _STEP * seam + spread.sum(axis=0)) & (
        np.ptp([*levels, seam], axis=0) < _STREAK * seam
    )
    alike &= faces > _NECK * sizes[met].min(axis=0) ** (2 / 3)
    return connected_components(coo_array((np.ones(alike.sum()), met[:, alike]), (count, count)))[1][labels]


def _add_thin_things(labels: np.ndarray, density: np.ndarray, dense: np.ndarray) -> None:
    """Sheets, rods and uneven metal. What lines a solid is its blur or its container."""
    lining, count = ndimage.maximum_filter(labels > 0, 3), int(labels.max())
    for _, box, thing in _parts(ndimage.label(dense & ~lining, _CUBE)[0], 2):
        values = density[box]
        ring = ndimage.binary_dilation(thing, _CUBE, 2) & ~ndimage.binary_dilation(thing, _CUBE)
        floor = np.median(values[ring]) if ring.any() else 0.0
        above = values > (np.quantile(values[thing], 0.9) + floor) / 2
        pieces = ndimage.label(thing & above, _CUBE)[0]
        pieces = np.where(
            thing & above, pieces, ndimage.grey_dilation(pieces, footprint=_FACES) * (above & lining[box])
        )
        free = (pieces > 0) & (labels[box] == 0)
        labels[box][free] = count + pieces[free]
        count += int(pieces.max())


def _case(density: np.ndarray, least: float) -> np.ndarray:
    """The skin of whatever encloses something lighter."""
    walls = ndimage.maximum_filter(density > least / 2, 3)
    filled = np.stack([ndimage.binary_fill_holes(plane) for plane in walls])
    inner = ndimage.minimum_filter(filled, 2 * _WALL + 1, mode="nearest")
    if not inner.any() or np.mean(density[inner] > least) > 0.9:
        return np.zeros(density.shape, bool)
    return ndimage.maximum_filter(inner, 2 * _WALL + 5) & ~inner


def _kind(thing: np.ndarray, has_core: bool) -> str:
    thin, broad, _ = np.sqrt(np.linalg.eigvalsh(np.cov(np.nonzero(thing))) + 1 / 12)
    if thin < _FLAT * broad and thin * 12**0.5 < 2 * _GROWTH:
        return "sheet"
    return "bulk" if has_core else "thin"
