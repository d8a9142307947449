"""OME-Zarr, with coarser levels, so that a viewer reads only what it shows."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..model.volumes import Volumes
from .marks import incompleteness

_VERSION = "0.4"  # on Zarr 2, which the most viewers read
_COARSEST = 128  # voxels along the longest axis
_VOXELS_AT_ONCE, _IN_A_CHUNK, _DEEPEST = 1 << 22, 1 << 18, 64


def write_zarr(path: Path, volumes: Volumes) -> None:
    import zarr

    grid, sources, (_, first) = volumes.grid, list(volumes.channels.values()), volumes.first
    group, leading = zarr.open_group(path, mode="w", zarr_format=2), [len(sources)] * bool(sources[1:])
    shape, sizes, steps, levels = np.array(grid.shape), np.array(grid.voxel_size), np.ones(3, int), list[Any]()
    is_labels = first.dtype.kind != "f"
    finer: Any = None
    while True:
        depth = min(max(_VOXELS_AT_ONCE // int(np.prod((shape * steps)[1:]) * steps[0]), 1), _DEEPEST)
        chunks = np.minimum([depth, *[math.isqrt(_IN_A_CHUNK // depth)] * 2], shape).tolist()
        array: Any = group.create_array(
            str(len(levels)),
            shape=(*leading, *shape.tolist()),
            dtype=first.dtype,
            chunks=(*[1] * len(leading), *chunks),
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        for number, source in enumerate(sources):
            for start in range(0, shape[0], depth):
                channel, wanted = [number] * len(leading), slice(start * steps[0], (start + depth) * steps[0])
                values = source[wanted] if finer is None else _merged(finer[*channel, wanted], steps, is_labels)
                array[*channel, start : start + depth] = values
        origin = grid.origin + (sizes - grid.voxel_size) / 2
        places = [
            {"type": "scale", "scale": [*[1.0] * len(leading), *sizes.tolist()]},
            {"type": "translation", "translation": [*[0.0] * len(leading), *origin.tolist()]},
        ]
        levels.append({"path": array.basename, "coordinateTransformations": places})
        if shape.max() <= _COARSEST:
            break
        steps = 1 + (shape > 1)
        finer, shape, sizes = array, -(-shape // steps), sizes * steps
    axes = [{"name": "c", "type": "channel"}] * len(leading)
    axes += [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    own = {"channels": list(volumes.channels), "incomplete": incompleteness(volumes)}
    image = {"version": _VERSION, "name": ", ".join(volumes.channels), "axes": axes, "datasets": levels}
    group.attrs.update({"multiscales": [image], "jsct-gpu": own})


def _merged(values: Any, steps: np.ndarray, is_labels: bool) -> np.ndarray:
    if is_labels:
        return np.asarray(values[:: steps[0], :: steps[1], :: steps[2]])
    values = np.pad(values, [(0, -length % step) for length, step in zip(values.shape, steps, strict=True)], "edge")
    return values.reshape(np.column_stack([values.shape // steps, steps]).ravel()).mean(axis=(1, 3, 5))
