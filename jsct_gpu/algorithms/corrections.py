"""What the volume tells about the data: which rays cross metal, how far the beam has hardened, and each pixel's gain.

The optimizers see one energy and a known blank. Now and then, both are renewed from the volume. See docs/beams.md.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import median_filter

from ..coverage import resolution
from ..devices.backend import Array, TableUse, Weighing
from ..devices.likelihood import Beam
from ..devices.rays import Measurements
from ..physics.gains import Gains
from ..physics.hardening import Ramp
from .problem import Part, Problem

_METAL_ERROR = 0.15  # of the line integral through metal
_METAL_ONSET = 0.75  # of the threshold. A voxel turns to metal between this and as far above, so that none flips
_THIN_METAL, _THICK_METAL = 0.3, 2.3  # line integrals: the first does no harm, and beyond the second it gets no worse
_FAINT_GAINS = 0.05  # of the model's error; smaller ones leave no ring that can be seen
_FOR_THE_BEAM, _FOR_GAINS, _LATER_EVERY = (0, 2, 6, 10), (1, 2, 6, 10, 14), 8  # the passes before each renewal


class Corrections:
    """`xs` are the volumes of all coupled scans, and `own` this one's."""

    def __init__(
        self, problem: Problem, beam: Beam | None, ramps: Sequence[Ramp], metal_above: float, gains: Gains | None
    ) -> None:
        self.problem, self._backend, backend = problem, problem.backend, problem.backend
        self._ramps, self._metal_above, self._gains = ramps, metal_above, gains
        self.renewals, self._first = 0, sorted({*_FOR_THE_BEAM * bool(beam), *_FOR_GAINS * bool(gains)})
        self.volumes: dict[str, Array] = {}  # as they were at the last renewal
        self.log_gains = None if gains is None else np.zeros_like(gains.first)  # beyond their first estimate
        self._correct = None if beam is None else backend.corrector(beam)
        if self._correct:
            self.volumes = {"renewed_at": backend.new_volume(), "heavy": backend.new_volume()}
            self._heavy_now, self._heavy_rays = backend.new_volume(), problem.new_rays()
        self._correct_as_light()

    @staticmethod
    def volume_count(data: Measurements) -> int:
        return 3 * data.corrected

    @property
    def follows_image(self) -> bool:
        return bool(self._metal_above)

    def prepare(self, image: Array, spare: Array) -> None:
        """Softens the counts, and finds metal in `image`, their FBP."""
        if not self.problem.soften():
            return
        if self._metal_above and self._backend.largest(image) > _METAL_ONSET * self._metal_above:
            self._distrust_metal(image, spare)
        self._correct_as_light()

    def is_due(self, passes: int) -> bool:
        if self.renewals < len(self._first):
            return passes >= self._first[self.renewals]
        return bool(self._first) and passes >= self._first[-1] + (self.renewals - len(self._first) + 1) * _LATER_EVERY

    @property
    def unfinished(self) -> bool:
        """Faint rings hardly count in the change of a pass, so a run must not stop by that alone."""
        telling = self._gains is not None and self._gains.spread > _FAINT_GAINS * self.problem.ray_model.error
        return telling and self.renewals < len(self._first)

    def renew(self, xs: Sequence[Array], own: int, spare: Array, *, gains: bool) -> None:
        self.renewals += 1
        if self._gains and self.log_gains is not None and gains:
            self.log_gains = self._better_gains(self._gains, self.log_gains, xs[own], spare)
        if self._correct:
            self.volumes["renewed_at"][...] = xs[own]
            self._find_heavy(xs, self.volumes["heavy"], spare)
        self.apply()

    def apply(self) -> None:
        """Brings the blank and the counts to the last renewal."""
        problem = self.problem
        if self.renewals and self.log_gains is not None:
            gains = np.exp(self.log_gains, dtype=np.float32)
            for index, views in enumerate(problem.blocks if problem.data.blank_varies else problem.blocks[:1]):
                problem.store.write_blank(index, problem.data.blank_of(views) * gains)
        if self.renewals and self._correct:
            for _ in self._predict(self.volumes["renewed_at"], self.volumes["heavy"], keep=True):
                pass

    def predictions(self, xs: Sequence[Array], own: int, spare: Array) -> Iterator[Part]:
        """Each part with its measured counts, and in its rays the line integrals that the real beam would read."""
        if self._correct is None:
            for part in self.problem.parts():
                part.projector.forward(xs[own], part.rays)
                yield part
            return
        self._find_heavy(xs, self._heavy_now, spare)
        yield from self._predict(xs[own], self._heavy_now, keep=False)

    def objective(self, xs: Sequence[Array], own: int, spare: Array) -> float:
        return self.problem.objective_of(self.predictions(xs, own, spare), xs[own])

    def _predict(self, x: Array, heavy: Array, *, keep: bool) -> Iterator[Part]:
        assert self._correct is not None
        for part in self.problem.parts(rewriting=True):
            heavy_rays = self._heavy_rays[: len(part.views)]
            part.projector.forward(x, part.rays)
            if self._ramps:
                part.projector.forward(heavy, heavy_rays)
            # Each ray's heavy part is read before its counts are written, so those can take its place.
            block = part.data if keep else part.data._replace(counts=heavy_rays)
            self._correct(block, part.rays, heavy_rays if self._ramps else None)
            yield part._replace(data=part.data.as_measured())

    def _correct_as_light(self) -> None:
        if self._correct:
            for part in self.problem.parts(rewriting=True):
                self._correct(part.data, None, None)

    def _find_heavy(self, xs: Sequence[Array], heavy: Array, spare: Array) -> None:
        xp = self._backend.xp
        heavy.fill(0)
        for scan, knot, slope in self._ramps:
            xp.subtract(xs[scan], knot, out=spare)
            xp.maximum(spare, 0, out=spare)
            spare *= slope
            heavy += spare
        spare.fill(0)

    def _distrust_metal(self, volume: Array, metal: Array) -> None:
        xp = self._backend.xp
        xp.subtract(volume, _METAL_ONSET * self._metal_above, out=metal)
        metal *= (2 - _METAL_ONSET) / (2 - 2 * _METAL_ONSET)
        xp.maximum(metal, 0, out=metal)
        xp.minimum(metal, volume, out=metal)
        for part in self.problem.parts(rewriting=True):
            part.projector.forward(metal, doubts := part.rays)
            xp.clip(doubts, _THIN_METAL, _THICK_METAL, out=doubts)
            doubts -= _THIN_METAL
            doubts *= _METAL_ERROR / self.problem.ray_model.error
            self._backend.distrust(part.data.as_measured(), doubts)
        metal.fill(0)

    def _better_gains(self, gains: Gains, log_gains: np.ndarray, x: Array, rings: Array) -> np.ndarray:
        """A Newton step of the likelihood in each pixel's logarithm, under a Gaussian prior.

        The volume has taken up most of a ring, so the step also takes over what smoothing would remove from that.
        """
        backend, problem, photon = self._backend, self.problem, self.problem.ray_model.photon
        flat = backend.read_volume(x)
        gains.flatten(flat, backend.grid, resolution(problem.system.geometry)[1])
        backend.write_volume(flat, rings)
        rings -= x

        def summed(part: Part) -> np.ndarray:
            part.rays[...] *= backend.take(problem.rows_inside[part.views])
            return backend.download(part.rays.sum(axis=0))

        slope, taken_up, curvature = (np.zeros_like(log_gains) for _ in range(3))
        for part in problem.parts():
            part.projector.residuals(x, part.data, TableUse.NONE, part.rays)
            slope += summed(part)
            part.projector.forward(rings, part.rays)
            backend.weigh(part.rays, part.data, photon, Weighing.CURVATURE)
            taken_up += summed(part)
            part.rays.fill(1)
            backend.weigh(part.rays, part.data, photon, Weighing.CURVATURE)
            curvature += summed(part)
        rings.fill(0)
        prior = photon / gains.spread**2
        # What rows share is where voxels miss an edge.
        slope -= curvature * median_filter(slope / (curvature + prior), (5, 1), mode="mirror")
        step = (taken_up - slope - prior * (gains.first + log_gains)) / (curvature + prior)
        return gains.plausible(log_gains + step * (curvature > prior))  # a row that is left out keeps its estimate
