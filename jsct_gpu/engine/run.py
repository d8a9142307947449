"""One scan's state on a device: its optimizer, its expected counts and its history."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ..algorithms.analytic import filtered_backprojection
from ..algorithms.corrections import Correction, next_update
from ..algorithms.corrections.hardening import Hardening, SharedHardening, SoftHardening
from ..algorithms.corrections.metal import MetalWeights
from ..algorithms.corrections.rings import Rings
from ..algorithms.coverage import add_coverage
from ..algorithms.expected_counts import ExpectedCounts
from ..algorithms.optimizer import Optimizer
from ..algorithms.outside import Outside
from ..algorithms.priors.denoising import PlugAndPlay
from ..algorithms.priors.relief import Relief
from ..algorithms.problem import Block, Problem
from ..devices.backend import Array, Pairwise
from ..devices.cpu.backend import CpuBackend
from ..model.options import Options
from ..model.result import PassRecord
from ..physics.hardening import softness_of
from . import defaults
from .parts import Part, Rays
from .plan import Channel

_BRIGHTEST = 5.0  # times the typical attenuation: about that of aluminium in a bag
_SAVED = ("changes", "sizes", "relative_changes", "masses", "updates", "waiting")


def _corrections(channel: Channel, rays: Rays) -> Iterator[Correction]:
    if channel.options.metal_above:
        yield MetalWeights(channel.options.metal_above)
    if rays.gains and not rays.narrowed:
        yield Rings(rays.gains, channel.ray_model.error)
    if not channel.beam:
        return
    if any(ramp.scan for ramp in channel.ramps):
        yield SharedHardening() if channel.options.model_error else Hardening()
    elif channel.ramps and (softness := softness_of(channel.beam)) > 1:
        yield SoftHardening(softness, given_start=rays.initial is not None)
    else:
        yield Hardening()


class Run:
    """`options` are the channel's, as they are on this device. `xs` are the volumes at all energies."""

    def __init__(
        self, optimizer: type[Optimizer], problem: Problem, channel: Channel, options: Options, part: Part, rays: Rays
    ) -> None:
        self.problem, self.backend, self.options, self.rays = problem, problem.backend, options, rays
        self._part, self._start_scale, self._leads = part, channel.start_scale, channel.leads
        self.model = ExpectedCounts(problem, channel.beam, channel.ramps)
        self.corrections = list(_corrections(channel, rays))
        self._denoising: PlugAndPlay | None = None
        if options.prior and options.penalty:
            sigma, weight = defaults.denoising(options)
            problem.prior = self._denoising = PlugAndPlay(
                self.backend, options.prior, sigma, weight * channel.ray_model.unit
            )
        self.optimizer = optimizer(problem, options)
        if options.edge_above and isinstance(penalty := problem.prior, Pairwise):
            problem.relief = Relief(self.backend, penalty, options.edge_above, self.optimizer.fresh)
        self.history: list[PassRecord] = []
        self.changes: list[float] = []  # of the passes that were steps of the iteration
        self.sizes: list[float] = []  # the volume's RMS after each of those
        self.relative_changes: list[float] = []  # likewise, with metal clipped; only under a model error
        self.masses: list[float] = []  # the sum of that clipped volume after every pass; only with several energies
        self.updates = 0  # of the corrections
        self.waiting = False  # for an awaited correction to be made, and then to reach the volume
        self._ceiling = _BRIGHTEST * problem.ray_model.typical.attenuation
        self._previous, self._prepared = self.backend.new_volume(), False
        self._has_coverage = False  # in the relief, which needs it too
        self._write_start(self.optimizer.x)
        if rays.outside:
            self.model.cover(Outside(problem, rays.outside, part.rays.index(rays)), self.optimizer.fresh)

    @property
    def spares(self) -> tuple[Array, Array]:
        """Volumes that may be overwritten once the run has ended."""
        return self.optimizer.fresh, self._previous

    def _write_start(self, volume: Array) -> None:
        if self.rays.initial is None:
            self.backend.shaped(volume)[...] = 0.0 if self.options.analytic_start else self.options.initial
            return
        (values, grid), shape = self.rays.initial, self.backend.grid.shape
        here, there = self.backend.grid.overlap(grid)
        margins = [(kept.start, size - kept.stop) for kept, size in zip(here, shape, strict=True)]
        self.backend.write_volume(np.pad(values[there], margins, mode="edge"), volume)
        volume *= self._start_scale

    def advance(self, runs: Sequence["Run"]) -> None:
        """One pass, after the corrections that are due. `runs` are those of all energies."""
        optimizer, done, xs = self.optimizer, len(self.history), [run.optimizer.x for run in runs]
        last = self.history[-1] if done else PassRecord(0, 0.0, 0.0)
        starting = self.options.analytic_start and not done
        if not starting:
            self.prepare()
        began = time.perf_counter()
        self._previous[...] = optimizer.x
        if starting:
            self._backproject(optimizer.x)
        else:
            self._correct(xs, done - self.options.analytic_start)
            if self.problem.relief:
                self._linearize(self.problem.relief, runs)
            if self._denoising:
                optimizer.accept_new_data()  # so that it compares no objectives
                if optimizer.steps_next:
                    self._denoising.update(optimizer.x)
        stepped = not starting and optimizer.run_pass(done - self.options.analytic_start)
        change, size = (math.sqrt(sum_ / self._part.extent.wanted.size) for sum_ in self._squares())  # waits
        distance, least = last.distance, self.model.outside.size if self.model.outside else 0.0
        size = max(size, least)  # or a part that is mostly air would be judged by its noise
        if stepped:
            self.changes.append(change)
            self.sizes.append(size)
            distance = optimizer.distance(self.changes)
            distance = distance and distance / max(size, change)
            if self.options.model_error:
                moved, length = self._squares(self._ceiling)
                self.relative_changes.append(
                    math.sqrt(moved / max(length, moved, least**2 * self._part.extent.wanted.size)) if moved else 0.0
                )
        if self.options.model_error and len(runs) > 1:
            self.masses.append(self._mass())
        needed = max((len(each.passes) for each in self.corrections if each.awaited), default=0)
        self.waiting = self.updates < needed or (self.waiting and not stepped)
        self.history.append(PassRecord(done + 1, last.seconds + time.perf_counter() - began, change, None, distance))

    def prepare(self) -> None:
        """All that precedes the first step, or the first after resuming."""
        if self._prepared:
            return
        optimizer, image, self._prepared = self.optimizer, self._previous, True
        if self.options.analytic_start and len(self.history) == 1:
            image[...] = optimizer.x
        elif optimizer.needs_image or any(each.needs_image for each in self.corrections):
            self._backproject(image)
        if self.options.model_error:
            self.problem.prefilter(self.model.uncovered)
        for correction in self.corrections:
            correction.prepare(self.model, image, optimizer.fresh)
        if self.options.model_error:
            self.model.write_as_light()
        if self.problem.relief and self._leads:
            if not self._has_coverage:
                add_coverage(self.problem, self.problem.relief.gradient, self._part.extent.untrimmed)
            self.problem.relief.find_certainty(self.problem.blocks(), self.problem.least_count)
        optimizer.prepare(image)
        if self.updates:
            self.model.write()

    def _backproject(self, image: Array) -> None:
        add_coverage(self.problem, coverage := self.optimizer.fresh, self._part.extent.untrimmed)
        if self.problem.relief and self._leads:
            self.problem.relief.gradient[...], self._has_coverage = coverage, True
        blocks, outside = map(self.model.uncovered, self.problem.blocks()), self.model.outside
        if outside is None or not self.rays.narrowed:
            filtered_backprojection(self.problem, blocks, image, coverage)
        else:  # the filter needs whole rows, but hardly so for what the estimate leaves of them
            filtered_backprojection(
                self.problem, map(self._left_over, outside.through_all(outside.volume, blocks)), image, coverage
            )
            outside.write_inside(outside.volume, coverage)
            image += coverage
            coverage.fill(0)
        self.backend.xp.maximum(image, 0, out=image)

    def _left_over(self, block: Block) -> Block:
        return block._replace(data=block.data._replace(blank=block.data.blank * self.backend.xp.exp(-block.rays)))

    def _linearize(self, relief: Relief, runs: Sequence["Run"]) -> None:
        for run in runs:
            if run._leads and run.problem.relief:
                run.prepare()
                relief.certainty = run.problem.relief.certainty
        if self.optimizer.steps_next:
            shared = [(run.optimizer.x, run.problem.relief) for run in runs if run.problem.relief]
            relief.linearize(self.optimizer.x, shared)

    def _correct(self, xs: Sequence[Array], done: int) -> None:
        if done < next_update(self.corrections, self.updates) or (not done and isinstance(self.options.initial, float)):
            return  # a constant tells nothing
        if self.optimizer.accept_new_data():
            self.updates += 1
            for correction in self.corrections:
                correction.update(self.model, self.optimizer.x, xs, self.optimizer.fresh, done)
            self.model.write()

    def predict(self, xs: Sequence[Array], x: Array | None = None) -> Iterator[Block]:
        return self.model.predict(self.optimizer.x if x is None else x, xs, self.optimizer.fresh)

    def objective(self, xs: Sequence[Array]) -> float:
        """Where parts overlap, of the rays and the slices that this one owns, so that the parts' add up."""
        self.prepare()
        x, owned = self.optimizer.x, self.rays.owned
        if owned is None:
            return self.problem.objective_of(self.predict(xs, x), x)

        def own(block: Block) -> Block:
            block.rays[...] *= (weights := self.backend.take(owned[block.views]))
            return block._replace(data=block.data._replace(blank=block.data.blank * weights))

        slices = range(self.backend.grid.shape[0])[self._part.owned]
        return self.problem.objective_of(map(own, self.predict(xs, x)), None) + self._own_penalty(x, slices)

    def _own_penalty(self, x: Array, slices: range) -> float:
        """Of those slices and the next one, less that one's alone. On the host, which has the room."""
        volume, sums, relieved = self.backend.read_volume(x), [], self.backend.xp.zeros(1)
        for first in (slices.start, slices.stop):
            sums.append(np.zeros(1))
            if count := len(values := volume[first : slices.stop + 1]):
                host = CpuBackend(self.backend.grid.slices(0, count))
                self.problem.prior.add_value(host, host.as_volume(values), sums[-1])
        if self.problem.relief:
            self.problem.relief.subtract_value(x, relieved, slices)
        return (float(sums[0][0] - sums[1][0]) + float(relieved[0])) / self.problem.ray_model.unit

    def is_below_start(self, xs: Sequence[Array]) -> bool:
        """Whether what this part minimizes, guard and all, has not risen above its initial value. Projects twice."""
        self.prepare()
        x, start = self.optimizer.x, self._previous
        now = self.problem.objective_of(self.predict(xs), x)
        self._write_start(start)
        return now <= self.problem.objective_of(self.predict([start if own is x else own for own in xs], start), start)

    def _squares(self, ceiling: float | None = None) -> tuple[float, float]:
        """Of the change and of the volume. Few rays see the padding, so it drifts long after the rest has settled."""
        backend, x, spare, extent = self.backend, self.optimizer.x, self.optimizer.fresh, self._part.extent
        if ceiling is None and not extent.is_padded:
            return backend.squares(x, self._previous)
        for volume, out in ((x, spare), (self._previous, self._previous)):
            backend.xp.minimum(volume, math.inf if ceiling is None else ceiling, out=out)
            for axis, kept in enumerate(extent.crop):
                for outside in (slice(kept.start), slice(kept.stop, None)):
                    backend.shaped(out)[(slice(None),) * axis + (outside,)] = 0
        sums = backend.squares(spare, self._previous)
        spare.fill(0)
        return sums

    def _mass(self) -> float:
        self.backend.xp.minimum(self.optimizer.x, self._ceiling, out=self._previous)
        return float(self.backend.shaped(self._previous)[self._part.extent.crop].sum(dtype=np.float64))

    def saved_values(self) -> dict[str, Any]:
        gains = self.model.log_gains
        own = {"history": list(map(asdict, self.history)), "log_gains": None if gains is None else gains.tolist()}
        return self.optimizer.saved_values() | own | {name: getattr(self, name) for name in _SAVED}

    def saved_volumes(self) -> dict[str, Array]:
        own = {name: getattr(self.optimizer, name) for name in self.optimizer.saved_volumes}
        return own | self.model.volumes | (self._denoising.volumes if self._denoising else {})

    def restore_values(self, values: dict[str, Any]) -> None:
        vars(self).update({name: values[name] for name in _SAVED})
        self.history = [PassRecord(**record) for record in values["history"]]
        self.model.log_gains = values["log_gains"] and np.array(values["log_gains"])
        self.optimizer.restore_values(values)
