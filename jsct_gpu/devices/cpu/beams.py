"""Counts that one energy alone would have given, on the CPU. kernels/beam.cu has the same for a GPU."""

import math
from typing import Any

import numpy as np

from ..backend import RayBlock
from ..likelihood import ERROR_BITS, Beam
from .runtime import kernel
from .simd import WIDTH, exp_and_expm1, load, splat, store

_FIRST_STEPS = 3
_TINY = np.float32(1e-35)


def correct(beam: Beam, block: RayBlock, integrals: np.ndarray | None, heavy: np.ndarray | None) -> None:
    bits = np.asarray(block.measured).view(np.int32)
    error_bits = ERROR_BITS if block.likelihood.variance else 0
    counts, blank = (bits & ~error_bits).view(np.float32), np.where(block.blank > 0, block.blank, np.float32(1))
    background = np.float32(0) if block.background is None else block.background
    if integrals is None:
        direct = np.maximum(counts - background, np.minimum(counts, np.sqrt(beam.photon * background)) / 2)
        moved, wanted = np.zeros_like(counts), np.maximum(direct / blank, _TINY)
        for _ in range(_FIRST_STEPS):
            passed, slope = _transmissions(beam, moved, None)
            moved += np.log(passed / wanted) / slope
        moved[direct == 0] = np.inf
    else:
        passed, slope = _transmissions(beam, integrals, heavy)
        expected = blank * passed + background
        moved = integrals + (np.log(expected + beam.floor) - np.log(np.maximum(counts + beam.floor, _TINY))) / slope
        np.log(blank / expected, out=integrals)
    corrected = (block.blank * np.exp(-np.maximum(moved, -10))).view(np.int32)
    block.counts.view(np.int32)[...] = (corrected + error_bits // 2) & ~error_bits | bits & error_bits


def _transmissions(beam: Beam, integrals: np.ndarray, heavy: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """With the slope of their negative logarithm, for more matter of the same mixture, or as `own_share` says."""
    heavy = np.zeros_like(integrals) if heavy is None else np.clip(heavy, -0.1 * integrals, 1.1 * integrals)
    sums = np.empty((3, *integrals.shape), np.float32)
    _sum_energies(
        beam.weights, beam.curves, *(array.reshape(-1, array.shape[-1]) for array in (integrals, heavy, *sums))
    )
    passed, shares = np.maximum(sums[0], _TINY), np.clip(heavy / np.maximum(integrals, 1e-6), 0, 1)
    rates = sums[1] + np.fmax(shares * sums[2], beam.own_share * sums[2])
    return passed, np.maximum(rates / passed, 0.02)


@kernel
def _sum_energies(weights: Any, curves: Any, integrals: Any, heavy: Any, passed: Any, rates: Any, excess: Any) -> None:
    energies, columns = weights.shape
    for line in range(len(integrals)):
        for column in range(0, columns if columns >= WIDTH else 0, WIDTH):
            first = min(column, columns - WIDTH)  # the last lanes overlap those before
            at, total, rate, more = line * columns + first, splat(0.0), splat(0.0), splat(0.0)
            whole, part = load(integrals, at), load(heavy, at)
            for k in range(energies):
                decay = exp_and_expm1(-(whole * curves[0, k] + part * curves[1, k]))[0]
                term = load(weights, k * columns + first) * decay
                total, rate, more = total + term, rate + term * curves[0, k], more + term * curves[1, k]
            store(passed, at, total)
            store(rates, at, rate)
            store(excess, at, more)
        for column in range(columns if columns < WIDTH else 0):
            passed[line, column] = rates[line, column] = excess[line, column] = 0
            for k in range(energies):
                depth = integrals[line, column] * curves[0, k] + heavy[line, column] * curves[1, k]
                single = weights[k, column] * math.exp(min(-depth, 80.0))
                passed[line, column] += single
                rates[line, column] += single * curves[0, k]
                excess[line, column] += single * curves[1, k]
