"""ASTRA's dictionaries as our geometries and grids. ASTRA need not be installed.

Its 2-D images have their first row on top. So y is mirrored there, and an image is our one slice just as it is.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..support import checks
from ..support.errors import InputError

_FLAT, _SOLID = ("parallel", "fanflat"), ("parallel3d", "cone")


@contextmanager
def _reading(name: str, value: Any, maker: str) -> Iterator[None]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} is a {type(value).__name__}; expected the dictionary that astra.{maker} gives")
    try:
        yield
    except KeyError as error:
        raise InputError(f"{name} has no {error}; expected the dictionary that astra.{maker} gives") from None


def vectors_of(given: Any) -> tuple[np.ndarray, tuple[int, int], float | None, str]:
    """The arguments of `Geometry.from_vectors`."""
    with _reading("proj_geom", given, "create_proj_geom"):
        kinds = [*(name + ending for name in (*_FLAT, *_SOLID) for ending in ("", "_vec")), "cyl_cone_vec"]
        kind = checks.one_of("proj_geom's type", given["type"], kinds)
        if options := given.get("option") or given.get("options"):
            raise InputError(
                f"proj_geom has the options {', '.join(options)}, which are not applied. Use vectors instead"
            )
        is_flat, beam = kind.removesuffix("_vec") in _FLAT, "parallel" if kind.startswith("parallel") else "cone"
        shape = (1, given["DetectorCount"]) if is_flat else (given["DetectorRowCount"], given["DetectorColCount"])
        if kind.endswith("_vec"):
            vectors, width = checks.finite_array("Vectors", given["Vectors"]), 6 if is_flat else 12 + ("cyl" in kind)
            if vectors.ndim != 2 or vectors.shape[1] != width:
                raise InputError(f"Vectors has shape {vectors.shape}; expected {width} numbers for each view of {kind}")
        else:
            vectors = _on_a_circle(given, is_flat, beam)
    if is_flat:
        level = vectors.reshape(-1, 3, 2) * (1, -1)
        vectors = np.zeros((len(level), 4, 3))
        vectors[:, :3, :2], vectors[:, 3, 2] = level, np.linalg.norm(level[:, 2], axis=1)
        return vectors.reshape(-1, 12), shape, None, beam
    if np.ptp(vectors[:, 12:], axis=0).any():
        raise InputError("the detector's radius changes from view to view; expected one for all")
    return vectors[:, :12], shape, float(vectors[0, 12]) if "cyl" in kind else None, beam


def _on_a_circle(given: Any, is_flat: bool, beam: str) -> np.ndarray:
    angles = np.ravel(checks.finite_array("ProjectionAngles", given["ProjectionAngles"]))
    across, back = (
        np.column_stack([*pair, 0 * angles])
        for pair in ((np.cos(angles), np.sin(angles)), (np.sin(angles), -np.cos(angles)))
    )
    near, far = (given["DistanceOriginSource"], given["DistanceOriginDetector"]) if beam == "cone" else (1, 0)
    parts = [near * back, -far * back, across * given["DetectorWidth" if is_flat else "DetectorSpacingX"]]
    if is_flat:
        return np.hstack([part[:, :2] for part in parts])
    return np.hstack([*parts, np.tile((0, 0, given["DetectorSpacingY"]), (len(angles), 1))])


def box_of(given: Any) -> tuple[list[int], list[float], list[float]]:
    """The arguments of `Grid`."""
    with _reading("vol_geom", given, "create_vol_geom"):
        window, is_flat = given.get("option") or given.get("options") or {}, "GridSliceCount" not in given
        shape = [checks.whole(key, given[key]) for key in ("GridSliceCount", "GridRowCount", "GridColCount")[is_flat:]]
    ends = [
        [
            checks.finite(key, window.get(key, sign * count / 2))
            for key, sign in ((f"WindowMin{axis}", -1), (f"WindowMax{axis}", 1))
        ]
        for axis, count in zip("ZYX"[is_flat:], shape, strict=True)
    ]
    sizes, center = (np.diff(ends)[:, 0] / shape).tolist(), np.mean(ends, axis=1).tolist()
    return (
        ([1, *shape], [min(sizes), *sizes], [0.0, -center[0] + 0.0, center[1]]) if is_flat else (shape, sizes, center)
    )
