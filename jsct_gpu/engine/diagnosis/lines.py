"""A few rows of a few views, picked out while a volume is projected anyway."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...algorithms.problem import Block, Problem
from ...coverage import Frame
from ...devices.likelihood import ERROR_BITS, ERROR_LEVELS
from ...physics.model_error import coarseness


class Lines(NamedTuple):
    """Each is (..., column), and 0 where a ray is left out."""

    measured: np.ndarray  # line integrals
    predicted: np.ndarray
    weights: np.ndarray  # the inverse of their standard deviations
    blank: np.ndarray  # in photons

    @property
    def residuals(self) -> np.ndarray:
        return self.measured - self.predicted


class Picker:
    """Each of `wanted` has views and rows of the `frame`, which broadcast together."""

    def __init__(self, problem: Problem, frame: Frame, wanted: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        self._problem, self._frame = problem, frame
        self._wanted = [np.broadcast_arrays(*each) for each in wanted]
        self._views, self._rows = (np.concatenate([each[k].ravel() for each in self._wanted]) for k in (0, 1))
        self._coming: list[tuple[np.ndarray, list[np.ndarray]]] = []

    def picking(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            self._pick(block)
            yield block

    def _pick(self, block: Block) -> None:
        backend, places = self._problem.backend, np.full(len(self._problem.data.counts), -1)
        places[block.views] = np.arange(len(block.views))
        if len(chosen := np.flatnonzero(places[self._views] >= 0)):
            views, rows = backend.indices(np.stack([places[self._views[chosen]], self._rows[chosen]]))
            arrays = map(self._frame.rays, (block.rays, block.data.counts, block.data.blank))
            picked = (array[views, rows] if len(array) > 1 else array[0][rows] for array in arrays)
            self._coming.append((chosen, list(map(backend.download_later, picked))))

    def lines(self) -> list[Lines]:
        """Once all blocks have passed."""
        problem, (chosen, picked) = self._problem, zip(*self._coming, strict=True)
        problem.backend.wait()
        order = np.argsort(np.concatenate(chosen))
        predicted, counts, blank = (np.concatenate(each)[order] for each in zip(*picked, strict=True))
        model, temper = problem.ray_model, np.float32(problem.ray_model.likelihood.temper)
        variances = np.float32(coarseness(model.typical, problem.system.geometry, problem.backend.grid) ** 2)
        if model.error:
            variances = variances * (1 + np.square(counts.view(np.int32) & ERROR_BITS, dtype="f4") / ERROR_LEVELS**2)
        used = blank > 0
        if not self._frame.transposed:
            used &= problem.rows_inside[self._views, self._rows] > 0
        counts = np.maximum(counts, np.float32(model.photon / 2))
        measured = np.log(np.where(used, blank, counts) / counts) / temper
        weights = used / np.sqrt(variances + np.float32(model.photon) / temper**2 / counts)
        ends = np.cumsum([views.size for views, _ in self._wanted])[:-1]
        predicted *= used
        blank *= used
        blank /= model.photon
        parts = zip(*(np.split(own, ends) for own in (measured, predicted, weights, blank)), strict=True)
        shapes = ((*views.shape, -1) for views, _ in self._wanted)
        return [Lines(*(own.reshape(shape) for own in part)) for part, shape in zip(parts, shapes, strict=True)]
