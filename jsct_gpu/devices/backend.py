"""The operations that algorithms ask of a device."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..model.grid import Grid
from .likelihood import PLAIN, Beam, Likelihood, Prefilter, RampFilter

Array = Any  # float32, NumPy's or CuPy's


class TableUse(IntFlag):
    """What a new residual does with the table that holds each ray's last one."""

    NONE = 0
    SUBTRACT = 1  # pass on the new residual less the table's
    STORE = 2
    SWAP = 3  # both


class Weighing(IntEnum):
    """What `Backend.weigh` makes of a ray's value l. A ray that is left out gives 0."""

    CURVATURE = 0  # l times the likelihood's curvature where the ray fits its counts, with room for starved rays
    PARABOLA = 1  # the residual of the likelihood's parabola about that point
    COUNTS = 2  # the likelihood's slope at an endless l, whatever l is; for the paper's likelihood, the counts
    VARIANCE = 3  # of its line integral, over that of a bright ray with no extra error; only under a model error


class Solver(IntEnum):
    """How a voxel's Jensen surrogate is minimized."""

    CLOSED_FORM = 0
    FIXED_TRUST_REGION = 1
    TRUST_REGION = 2


class RayBlock(NamedTuple):
    """The data of some views, each (view, row, column). `blank` and `background` may have one view for all.

    With a spectrum or a background, `counts` are what one energy alone would have given, and `measured` the real ones.
    """

    counts: Array
    blank: Array
    table: Array | None
    measured: Array | None = None
    background: Array | None = None
    likelihood: Likelihood = PLAIN

    def views(self, start: int, stop: int) -> "RayBlock":
        """Some of its views, without their table."""
        arrays = (self.counts, self.blank, None, self.measured, self.background)
        counts, blank, table, measured, background = (a if a is None or len(a) == 1 else a[start:stop] for a in arrays)
        return RayBlock(counts, blank, table, measured, background, self.likelihood)

    def as_measured(self) -> "RayBlock":
        return self if self.measured is None else self._replace(counts=self.measured)


@dataclass(frozen=True)
class Pairwise:
    """The penalty on neighbouring voxels that the kernels minimize, with every value chosen."""

    strength: float
    delta: float
    neighbors: int


class Backend(ABC):
    """One device, working on one grid. A volume is a flat array in an order of the backend's choosing.

    The steps share a convention. `fresh` holds what was just backprojected, and they clear it. With a running sum
    `total`, they add `fresh` to it and use the sum; without one they use `fresh` alone. Either is the
    backprojection of residuals q - d, the negative of the data term's gradient.
    """

    name: str
    xp: ModuleType
    grid: Grid
    volume_size: int
    shares_host_memory = False  # as the GPU of a system on a chip does
    scratch_bytes = 0  # that it takes for itself

    def new_volume(self) -> Array:
        return self.xp.zeros(self.volume_size, np.float32)

    @abstractmethod
    def on_grid(self, grid: Grid) -> "Backend":
        """The same device, for another grid."""

    @abstractmethod
    def free_bytes(self) -> int: ...

    @abstractmethod
    def active(self, *, pooled: bool = False) -> AbstractContextManager[Any]:
        """The methods below are called within this context.

        Unless `pooled`, arrays take exactly their size, and give it back to the device when they go; or else
        they come from the buffers that an engine keeps.
        """

    def reserve(self, size: int) -> None:  # noqa: B027 (the CPU's allocator needs no help)
        """Within `active`. If an engine keeps buffers, it gets that many bytes in one piece, for any later scan."""

    def lasting(self) -> AbstractContextManager[Any]:
        """Within `active`, for arrays that outlive a run, and so must not take up an engine's buffers."""
        return nullcontext()

    def suspended(self) -> AbstractContextManager[Any]:
        """Within `active`, gives the caller's code its own allocator back."""
        return nullcontext()

    @abstractmethod
    def take(self, values: Any) -> Array:
        """A caller's NumPy or CuPy array as contiguous float32 on this device. It may be the same array."""

    @abstractmethod
    def give(self, values: Array, cuda_index: int | None) -> Any:
        """`values` as a CuPy array on that device, or as a NumPy array for None. It may be the same array."""

    @abstractmethod
    def as_volume(self, values: Array) -> Array:
        """A volume, to be read only, from a (z, y, x) array on this device."""

    @abstractmethod
    def give_volume(self, volume: Array, cuda_index: int | None) -> Any:
        """`give` for a volume, as (z, y, x)."""

    @abstractmethod
    def shaped(self, volume: Array) -> Array:
        """A (z, y, x) view of a volume."""

    @abstractmethod
    def write_volume(self, values: np.ndarray, volume: Array) -> None:
        """Copies a (z, y, x) host array into a volume."""

    @abstractmethod
    def read_volume(self, volume: Array) -> np.ndarray:
        """A volume as a new (z, y, x) host array."""

    @abstractmethod
    def upload(self, values: np.ndarray, target: Array) -> None: ...

    @abstractmethod
    def download(self, values: Array) -> np.ndarray:
        """`values` on the host; it may be the same array."""

    def download_later(self, values: Array) -> np.ndarray:
        """A copy on the host, which holds them once `wait` has returned."""
        return np.array(values)

    def wait(self) -> None:  # noqa: B027 (the CPU has nothing under way)
        """For all work so far."""

    @abstractmethod
    def indices(self, values: np.ndarray) -> Array:
        """On this device, to index its arrays with."""

    @abstractmethod
    def shear(self, source: Array, target: Array, shifts: Array) -> None:
        """Each ray of `target` from the wider `source`, at `shifts` columns from its place. Or the adjoint."""

    @abstractmethod
    def put_counts(self, counts: Any, target: Array) -> None:
        """From float32 or integers, wherever they are. They travel as they are, and are converted on arrival."""

    @abstractmethod
    def residuals(self, rays: Array, block: RayBlock, use: TableUse) -> None:
        """Beer's law: turns line integrals l, in place, into residuals, which are the likelihood's slope downhill."""

    @abstractmethod
    def weigh(self, rays: Array, block: RayBlock, least: float, weighing: Weighing) -> None:
        """In place. Counts under `least` are taken as that."""

    @abstractmethod
    def prefilter(self, block: RayBlock, prefilter: Prefilter, spare_rays: Array) -> None:
        """Turns measured counts, in place, into those of `block.likelihood`, each with its extra error."""

    @abstractmethod
    def add_errors(self, block: RayBlock, errors: Array) -> None:
        """Lowers the weights of prefiltered rays. `errors` add in quadrature, in units of the model's error."""

    @abstractmethod
    def corrector(self, beam: Beam) -> Callable[[RayBlock, Array | None, Array | None], None]:
        """A function of a block, its line integrals and their heavy parts, that writes the block's `counts`.

        Each ray's line integral is moved by one Newton step toward explaining the `measured` counts. The integrals
        become those that the real beam would read. Without integrals, all matter is taken to be the light material.
        """

    @abstractmethod
    def misfits(self, rays: Array, block: RayBlock, photon: float, error: float) -> None:
        """Turns line integrals, in place, into their excess over the data's, in standard deviations. 0 if left out."""

    @abstractmethod
    def ramp_filter(self, ramp: RampFilter) -> Callable[[RayBlock, np.ndarray, Array], None]:
        """A function of a block of measured counts, its columns' cosines and the rays to write.

        A ray with no counts takes half the least count of its view. One that is left out takes the value before it
        in its row, and gives 0.
        """

    @abstractmethod
    def smear(self, rows: Array, table: Array, bend: float, sums: Array, weights: Array | None) -> None:
        """Adds to each voxel what its place on each view's filtered `rows` holds, with FDK's weight.

        A view's `table` has a 3 x 4 matrix from a voxel's (x, y, z, 1) to how far up, across and on from the source
        it lies; the row and column opposite the source; their distance; and the view's weight. `bend` is the angle
        between the columns of a curved detector, or 0. With `weights`, a view counts less toward its first and last
        rows, and hardly at all up to half its height beyond them; what it counts is added to those.
        """

    @abstractmethod
    def jensen_step(
        self,
        x: Array,
        out: Array,
        b: Array,
        total: Array | None,
        fresh: Array,
        z: float,
        penalty: Pairwise,
        solver: Solver,
    ) -> None:
        """Minimizes each voxel's surrogate about `x`. `b` is the backprojection of the counts."""

    @abstractmethod
    def gradient_step(
        self, x: Array, out: Array, total: Array | None, fresh: Array, lipschitz: float, penalty: Pairwise
    ) -> None:
        """A projected gradient step of length 1 / lipschitz."""

    @abstractmethod
    def momentum_step(
        self, volumes: "MomentumVolumes", gain: float, step: float, momentum: float, penalty: Pairwise
    ) -> None:
        """A projected step from `ahead`, scaled by the curvature, for the residuals `anchor + gain * fresh`.

        Writes the new iterate over `x` and its extrapolation to `out`, and clears `fresh`.
        """

    @abstractmethod
    def add_roughness_product(self, x: Array, out: Array, scale: float, neighbors: int) -> None:
        """out += scale * C^T C x, with C the unweighted differences between neighbours, each pair once."""

    @abstractmethod
    def add_data_term(self, integrals: Array, block: RayBlock, sums: Array) -> None:
        """sums[0] += the negative log-likelihood, in float64."""

    @abstractmethod
    def add_penalty(self, x: Array, penalty: Pairwise, sums: Array) -> None:
        """sums[0] += the penalty with its strength, in float64."""

    @abstractmethod
    def add_voxel_penalties(self, x: Array, out: Array, penalty: Pairwise) -> None:
        """out += each voxel's half of the penalty of its pairs."""

    @abstractmethod
    def add_surround(self, values: Array, out: Array, reach: int, scale: float) -> None:
        """out += scale * the sum of the six values that lie `reach` voxels away along the axes, or 0 past the grid."""

    @abstractmethod
    def add_relief(self, volumes: "ReliefVolumes", top: float, scale: float, sums: Array) -> None:
        """sums[0] += scale * sum(g (f(1 + top c) - f(1))), in float64.

        g is the roughness, m the surround and c the certainty. f(h) is s / hypot(s, c g), with s = hypot(h, c m).
        """

    @abstractmethod
    def differentiate_relief(self, volumes: "ReliefVolumes", top: float) -> None:
        """Replaces the roughness and the surround by the derivatives of that sum by them."""

    @abstractmethod
    def weighted_gradient(self, x: Array, weights: Array, out: Array, penalty: Pairwise) -> None:
        """out = the penalty's gradient, with each pair's term times the mean of its voxels' weights."""

    @abstractmethod
    def exchange(self, whole: Array, part: Array, out: Array) -> None:
        """out = `part` of each voxel's `whole`, after it has swapped some matter with each of its six neighbours.

        They swap a seventh of the lighter one, times the square of its ratio to the denser one. The sum stays.
        """

    @abstractmethod
    def squares(self, x: Array, other: Array) -> tuple[float, float]:
        """The sums of (x - other)**2 and of x**2, in float64."""

    @abstractmethod
    def largest(self, values: Array) -> float:
        """The largest of some non-negative values."""


class ReliefVolumes(NamedTuple):
    roughness: Array
    surround: Array
    certainty: Array


class MomentumVolumes(NamedTuple):
    x: Array
    ahead: Array
    out: Array
    anchor: Array
    fresh: Array
    curvature: Array
