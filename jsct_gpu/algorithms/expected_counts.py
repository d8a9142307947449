"""The one model of what a ray should count: gain * blank * sum(w_E exp(-a_E l - b_E m)) + background.

l is the line integral of the volume, and m that of its heavy part. The optimizers know only `blank * exp(-l)`. So the
model is linearized about a volume, and written into the blank and the counts that they see. See docs/method.md.
For a part of the object, l and m also hold what lies outside it, and the blank that they see is dimmed by that.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from ..devices.backend import Array
from ..devices.likelihood import Beam
from ..physics.hardening import Ramp, inverted
from .outside import Outside
from .problem import Block, Problem

_DEEPEST = 50.0  # a line integral behind which float32 still holds a blank
_TINY = 1e-30


class ExpectedCounts:
    """`xs` are the volumes at all energies, and `x` is this scan's. A `spare` volume comes and goes as zeros."""

    VOLUMES = 3  # that it takes with a beam

    def __init__(self, problem: Problem, beam: Beam | None, ramps: Sequence[Ramp]) -> None:
        self.problem, self._ramps, backend = problem, ramps, problem.backend
        self.log_gains: np.ndarray | None = None  # of the pixels, beyond what the data's blank holds
        self.volumes: dict[str, Array] = {}
        self.outside: Outside | None = None
        self._heavy_outside: list[np.ndarray] = []  # of each block, on the host
        self._gains: np.ndarray | float = 1.0  # as the optimizers' blank has them
        self._correct = None if beam is None else backend.corrector(beam)
        if self._correct:
            self.volumes = {"linearized_at": backend.new_volume(), "heavy": backend.new_volume()}
            self._heavy_now, self._heavy_rays = backend.new_volume(), problem.new_rays()
        self.write_as_light()

    def cover(self, outside: Outside, spare: Array) -> None:
        """Once, before any gain is written."""
        problem, backend, self.outside = self.problem, self.problem.backend, outside
        temper = problem.ray_model.likelihood.temper
        for index, block in enumerate(outside.through_outside(outside.volume, problem.blocks(), spare)):
            passed = np.exp(np.maximum(-temper * backend.download(block.rays), -_DEEPEST))
            problem.store.write_blank(index, problem.data.blank_of(block.views) * passed)
        if self._ramps:
            heavy = np.sum([slope * np.maximum(outside.volumes[n] - knot, 0) for n, knot, slope in self._ramps], axis=0)
            blocks = outside.through_outside(heavy, problem.blocks(), spare)
            self._heavy_outside = [np.array(backend.download(block.rays)) for block in blocks]

    def uncovered(self, block: Block) -> Block:
        """With the blank as it is before anything outside dims it."""
        if self.outside is None:
            return block
        blank = self.problem.backend.take(self.problem.data.blank_of(block.views) * self._gains)
        return block._replace(data=block.data._replace(blank=blank))

    def write_as_light(self) -> None:
        """The counts for the optimizers before there is a volume: all matter is taken to be the light material."""
        if self._correct:
            for block in map(self.uncovered, self.problem.blocks(rewriting=True)):
                self._correct(block.data, None, None)

    def linearize(self, x: Array, xs: Sequence[Array], spare: Array) -> None:
        self.volumes["linearized_at"][...] = x
        self._find_heavy(xs, self.volumes["heavy"], spare)

    def linearize_alike(self, x: Array, softness: float, spare: Array) -> None:
        """About the volume that attenuates this beam as `x` does with the heavy part that it was solved for."""
        at, heavy = self.volumes["linearized_at"], self.volumes["heavy"]
        heavy *= softness
        heavy += x
        self._sum_ramps(inverted(self._ramps, softness), [heavy], at, spare)
        at += heavy
        self._find_heavy([at], heavy, spare)

    def write(self) -> None:
        """Brings the optimizers' blank and counts to the gains and the linearization."""
        problem = self.problem
        if self.log_gains is not None:
            before, self._gains = self._gains, np.exp(self.log_gains, dtype=np.float32)
            if self.outside:
                blanks = (problem.backend.download(block.data.blank) / before for block in problem.blocks())
            else:
                blanks = (problem.data.blank_of(views) for views in problem.block_views)
            for index, blank in enumerate(islice(blanks, None if problem.data.blank_varies else 1)):
                problem.store.write_blank(index, blank * self._gains)
        if self._correct:
            for _ in self._through_the_beam(self.volumes["linearized_at"], self.volumes["heavy"], keep=True):
                pass

    def predict(self, x: Array, xs: Sequence[Array], spare: Array) -> Iterator[Block]:
        """Each block with its measured counts, and in its rays the expected counts as `-log(expected / blank)`."""
        if self._correct is None:
            for block in self.problem.blocks():
                yield self._through_all(x, block)
        else:
            self._find_heavy(xs, self._heavy_now, spare)
            yield from self._through_the_beam(x, self._heavy_now, keep=False)

    def _through_the_beam(self, x: Array, heavy: Array, *, keep: bool) -> Iterator[Block]:
        assert self._correct is not None
        for index, block in enumerate(self.problem.blocks(rewriting=True)):
            block, heavy_rays = self._through_all(x, block), self._heavy_rays[: len(block.views)]
            if self._ramps:
                block.projector.forward(heavy, heavy_rays)
            if self._heavy_outside:
                heavy_rays += self.problem.backend.take(self._heavy_outside[index])
            # Each ray's heavy part is read before its counts are written, so those can take its place.
            data = block.data if keep else block.data._replace(counts=heavy_rays)
            self._correct(data, block.rays, heavy_rays if self._ramps else None)
            yield block._replace(data=block.data.as_measured())

    def _through_all(self, x: Array, block: Block) -> Block:
        """Uncovered, with the line integrals of `x` and of what lies outside it."""
        block.projector.forward(x, block.rays)
        if (whole := self.uncovered(block)) is not block:
            xp, temper = self.problem.backend.xp, self.problem.ray_model.likelihood.temper
            block.rays[...] += xp.log((whole.data.blank + _TINY) / (block.data.blank + _TINY)) / temper
        return whole

    def _find_heavy(self, xs: Sequence[Array], heavy: Array, spare: Array) -> None:
        self._sum_ramps(self._ramps, xs, heavy, spare)

    def _sum_ramps(self, ramps: Sequence[Ramp], xs: Sequence[Array], out: Array, spare: Array) -> None:
        xp = self.problem.backend.xp
        out.fill(0)
        for scan, knot, slope in ramps:
            xp.subtract(xs[scan], knot, out=spare)
            xp.maximum(spare, 0, out=spare)
            spare *= slope
            out += spare
        spare.fill(0)
