"""`jsct devices --test`: checks a GPU's kernels against the CPU's, and times them."""

import time
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..algorithms.subsets import split_views
from ..devices.backend import Array, MomentumVolumes, Pairwise, RayBlock, Solver, TableUse
from ..devices.discovery import astra_problem, open_backend
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..projectors.choice import open_system
from ..simulate import preset_geometry, preset_grid

_SUBSETS = 64
_PENALTY, _LONGEST_PATH = Pairwise(1e4, 0.1, 6), 50.0
_AGREEMENT, _ADJOINT = 1e-4, 1e-5
_ASTRA_AGREEMENT, _ASTRA_ADJOINT = 0.03, 0.01  # it holds no z, and its textures interpolate in 8 bits
_QUICK = 0.005  # seconds. A GPU that takes longer for the small trial is not given the large one
_LARGE_TRIAL_BYTES = 2 << 30
_ROUNDS = 3


class Check(NamedTuple):
    name: str
    error: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.error <= self.limit  # and so not NaN


class _Trial:
    """A projector, and fixed random volumes and rays, on one device."""

    def __init__(self, device: str, kind: str, geometry: Geometry, grid: Grid, views: Any = slice(None)) -> None:
        self.backend = backend = open_backend(device, grid)
        random, views = np.random.default_rng(0), np.arange(geometry.views)[views]
        self.x = random.random(grid.shape, np.float32)
        self.y = random.random((len(views), *geometry.detector_shape), np.float32) - 0.5
        with backend.active():
            (self.projector,) = open_system(kind, geometry, backend).projectors([views])
            self.volumes = MomentumVolumes(*(backend.new_volume() for _ in MomentumVolumes._fields))
            self.given, self.rays = backend.take(self.y), backend.take(self.y.copy())
            self.block = RayBlock(self.given + 1, self.given[:1] + 2, None)

    def forward(self) -> Array:
        self.projector.forward(self.volumes.ahead, self.rays)
        return self.rays

    def back(self) -> Array:
        self.projector.back(self.given, self.volumes.fresh)
        return self.volumes.fresh

    def residuals(self) -> Array:
        self.volumes.ahead[...] *= 1e-3
        self.projector.residuals(self.volumes.ahead, self.block, TableUse.NONE, self.rays)
        return self.rays

    def jensen_step(self) -> Array:
        _, ahead, out, anchor, fresh, counts = self.volumes
        self.backend.jensen_step(ahead, out, counts, anchor, fresh, _LONGEST_PATH, _PENALTY, Solver.FIXED_TRUST_REGION)
        return out

    def momentum_step(self) -> Array:
        self.projector.back_and_step(self.given, self.volumes, 100.0, 1.0, 0.5, _PENALTY)
        return self.volumes.out

    def reset(self) -> None:
        x, ahead, _, anchor, fresh, curvature = self.volumes
        self.backend.write_volume(self.x, ahead)
        x[...], anchor[...], curvature[...], fresh[...] = ahead, ahead, ahead, 0
        anchor *= 1e3
        curvature *= 1e5

    def result(self, task: "Callable[[_Trial], Array]") -> np.ndarray:
        """Of an update, how far it moves the volume."""
        with self.backend.active():
            self.reset()
            found = task(self)
            values = self.backend.download(found) if found is self.rays else self.backend.read_volume(found)
            return values.astype(np.float64) - (self.x if found is self.volumes.out else 0)

    def seconds(self, task: "Callable[[_Trial], Array]") -> float:
        """The fastest of a few runs, of which the first may compile."""
        times: list[float] = []
        with self.backend.active():
            for _ in range(_ROUNDS):
                self.reset()
                self.backend.download(self.rays[:1, :1, :1])  # waits for the device
                began = time.perf_counter()
                task(self)
                self.backend.download(self.rays[:1, :1, :1])
                times.append(time.perf_counter() - began)
        return min(times)

    def adjoint_error(self) -> float:
        """Beside the size of a product with noise, which does not grow with the number of rays as their sum does."""
        forward, back = self.result(_Trial.forward), self.result(_Trial.back)
        return float(abs(np.vdot(back, self.x) - np.vdot(forward, self.y)) / np.linalg.norm(forward) / self.y.std())

    def repeat_error(self) -> float:
        """Threads that race would not give the same sums twice."""
        return float(np.max([_difference(self.result(task), self.result(task)) for task in _PAIR.values()]))


_PAIR = {"forward": _Trial.forward, "back": _Trial.back}
_UPDATES = {"Jensen step": _Trial.jensen_step, "back with momentum step": _Trial.momentum_step}


def _subset_of(preset: str) -> tuple[Geometry, Grid, np.ndarray]:
    """With the whole geometry, by which ASTRA's calls are sized."""
    geometry = preset_geometry(preset)
    return geometry, preset_grid(preset), np.sort(split_views(geometry, _SUBSETS)[0])


@cache
def _scanners() -> dict[str, tuple[Geometry, Grid]]:
    """Small enough for the CPU. Between them they take the fast kernels with z held and not, and the general ones."""
    distances: dict[str, Any] = {"source_to_axis": 200.0, "source_to_detector": 320.0}
    helix = Geometry.helical(
        views=12,
        views_per_turn=7,
        feed_per_turn=12.0,
        detector_shape=(12, 150),
        pixel_size=1.3,
        curved=True,
        **distances,
    )

    def cone(tilt: float) -> Geometry:
        angles = np.arange(7) * 50.0
        return Geometry.circular(
            angles_deg=angles, detector_shape=(40, 45), pixel_size=3.0, detector_tilt_deg=tilt, **distances
        )

    cube = Grid((37, 30, 35), 2.0)
    return {"helix": (helix, Grid((35, 42, 99), 1.0)), "cone": (cone(0), cube), "tilted cone": (cone(5), cube)}


def _difference(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def checks(device: str) -> Iterator[Check]:
    for name, (geometry, grid) in _scanners().items():
        cpu, gpu = (_Trial(place, "native", geometry, grid) for place in ("cpu", device))
        tasks = _PAIR | {"residuals": _Trial.residuals} | _UPDATES if name == "helix" else _PAIR
        for label, task in tasks.items():
            yield Check(
                f"{name}: {label}, against the CPU", _difference(gpu.result(task), cpu.result(task)), _AGREEMENT
            )
        yield Check(f"{name}: adjoint", gpu.adjoint_error(), _ADJOINT)
        yield Check(f"{name}: repeats", gpu.repeat_error(), 0.0)
        if name == "helix" and not astra_problem():
            astra = _Trial(device, "astra", geometry, grid)
            error = _difference(astra.result(_Trial.forward), cpu.result(_Trial.forward))
            yield Check(f"{name}: ASTRA's forward, against the CPU", error, _ASTRA_AGREEMENT)
            yield Check(f"{name}: ASTRA's adjoint", astra.adjoint_error(), _ASTRA_ADJOINT)


def times(device: str) -> Iterator[str | Check]:
    """Lines of text; and, if the GPU can take the `paper` bag, checks at that size, where races would show."""
    place: tuple[Any, ...] = _scanners()["helix"]
    trial, subject, repeats = _Trial(device, "native", *place), "the small helix", 1
    if trial.seconds(_Trial.back) < _QUICK and trial.backend.free_bytes() > _LARGE_TRIAL_BYTES:
        place, subject, repeats = (
            _subset_of("paper"),
            f"a pass of the paper bag, as {_SUBSETS} times one subset",
            _SUBSETS,
        )
        trial = _Trial(device, "native", *place)
        yield Check("paper bag: adjoint", trial.adjoint_error(), _ADJOINT)
        yield Check("paper bag: repeats", trial.repeat_error(), 0.0)
    yield f"times for {subject}:"
    for label, task in (_PAIR | _UPDATES).items():
        yield f"  {label}: {1e3 * repeats * trial.seconds(task):.1f} ms"
    if not astra_problem():
        del trial
        astra = _Trial(device, "astra", *place)
        for label, task in _PAIR.items():
            yield f"  ASTRA's {label}: {1e3 * repeats * astra.seconds(task):.1f} ms"
