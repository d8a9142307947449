"""The CPU backend's work on rays."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from ...support.arrays import on_host
from ..backend import Array, Backend, RayBlock, TableUse, Weighing
from ..likelihood import ERROR_BITS, ERROR_LEVELS, SHARE, Beam, Prefilter, RampFilter
from . import beams, shear, smear
from .runtime import inlined, kernel, run_ranges
from .simd import WIDTH, exp_and_expm1, load, low_byte, store, without_low_byte

_SUMMED_RAYS = 1 << 16  # fixed, so that sums round the same on any number of threads
_CACHED_RAYS = 1 << 16
_SUBTRACT, _STORE, _SWAP = int(TableUse.SUBTRACT), int(TableUse.STORE), int(TableUse.SWAP)


class CpuRayWork(Backend):
    def put_counts(self, counts: Any, target: Array) -> None:
        target[...] = on_host(counts)

    def shear(self, source: Array, target: Array, shifts: Array) -> None:
        shear.shear(source, target, shifts)

    def residuals(self, rays: Array, block: RayBlock, use: TableUse) -> None:
        table = rays if block.table is None else block.table
        arrays = [array.reshape(len(array), -1) for array in (rays, block.counts, block.blank, table)]
        terms = block.likelihood.variance, block.likelihood.temper
        run_ranges(partial(_residuals, *arrays, terms, int(use)), len(rays), work=2 * rays.size)

    def weigh(self, rays: Array, block: RayBlock, least: float, weighing: Weighing) -> None:
        _in_pieces(partial(_weigh, least=least, weighing=weighing), block, rays)

    def prefilter(self, block: RayBlock, prefilter: Prefilter, spare_rays: Array) -> None:
        _in_pieces(partial(_prefilter, prefilter=prefilter), block, spare_rays)

    def add_errors(self, block: RayBlock, errors: Array) -> None:
        _in_pieces(_add_errors, block, errors)

    def corrector(self, beam: Beam) -> Callable[[RayBlock, Array | None, Array | None], None]:
        return lambda block, integrals, heavy: _in_pieces(partial(beams.correct, beam), block, integrals, heavy)

    def misfits(self, rays: Array, block: RayBlock, photon: float, error: float) -> None:
        _in_pieces(partial(_misfits, photon=photon, error=error), block, rays)

    def ramp_filter(self, ramp: RampFilter) -> Callable[[RayBlock, np.ndarray, Array], None]:
        columns = len(ramp.taps)
        length = scipy.fft.next_fast_len(2 * columns, real=True)
        circle = np.zeros(length)
        circle[:columns], circle[length - columns + 1 :] = ramp.taps, ramp.taps[:0:-1]
        response = scipy.fft.rfft(circle).real.astype(np.float32)

        def filter_rows(block: RayBlock, rays: np.ndarray, cosines: np.ndarray) -> None:
            rows = _filled_integrals(block, ramp.darkest) * cosines
            rays[...] = scipy.fft.irfft(scipy.fft.rfft(rows, length) * response, length)[..., :columns]
            rays += rows[..., :1] * ramp.before + rows[..., -1:] * ramp.after
            rays *= block.blank > 0

        return lambda block, cosines, rays: _in_pieces(partial(filter_rows, cosines=cosines), block, rays)

    def smear(self, rows: Array, table: Array, bend: float, sums: Array, weights: Array | None) -> None:
        volumes, shape = (sums, sums if weights is None else weights), self.grid.shape
        columns = np.ascontiguousarray(rows.transpose(0, 2, 1))
        task = partial(smear.smear, columns, table, np.float32(bend), volumes, shape, weights is not None)
        run_ranges(task, shape[1], work=len(rows) * shape[1] * shape[2] * min(shape[0], rows.shape[1]) * 4)

    def add_data_term(self, integrals: Array, block: RayBlock, sums: Array) -> None:
        arrays = [array.reshape(len(array), -1) for array in (integrals, block.counts, block.blank)]
        task = partial(_data_term, *arrays, (block.likelihood.variance, block.likelihood.temper))
        step = -(-_SUMMED_RAYS // arrays[0].shape[1])
        sums[0] += sum(run_ranges(task, len(integrals), work=8 * integrals.size, step=step))


def _in_pieces(function: Callable[..., None], block: RayBlock, *arrays: np.ndarray | None) -> None:
    """On threads, and a few views at a time, so that NumPy's temporaries stay in the cache."""

    def task(start: int, stop: int) -> None:
        function(block.views(start, stop), *(None if rays is None else rays[start:stop] for rays in arrays))

    rays = block.counts
    run_ranges(task, len(rays), work=10 * rays.size, longest=max(_CACHED_RAYS // rays[0].size, 1))


def _weigh(block: RayBlock, rays: np.ndarray, least: float, weighing: Weighing) -> None:
    counts, variances, likelihood, measured = block.counts, np.float32(0), block.likelihood, block.blank > 0
    if likelihood.variance:
        bits = counts.view(np.int32)
        errors = (bits & ERROR_BITS).astype(np.float32) * (1 / ERROR_LEVELS)
        counts, variances = (bits & ~ERROR_BITS).view(np.float32), likelihood.variance * (1 + errors * errors)
    if weighing is Weighing.COUNTS:
        np.divide(counts, 1 + variances * (1 - SHARE) * counts, out=rays)
        return
    counts = np.maximum(counts, np.float32(least))
    rays *= likelihood.temper
    if weighing is Weighing.PARABOLA:
        np.subtract(np.log(np.where(measured, block.blank, 1) / counts), rays, out=rays)
    elif likelihood.variance:
        counts = 2 * counts + 3 * likelihood.photon
    if weighing is Weighing.VARIANCE:
        np.divide(measured * (1 + variances * counts), likelihood.variance * counts, out=rays)
    else:
        rays *= measured * counts / (1 + variances * counts)


def _prefilter(block: RayBlock, logs: np.ndarray, prefilter: Prefilter) -> None:
    measured, temper = block.blank > 0, block.likelihood.temper
    np.divide(block.counts, np.where(measured, block.blank, 1), out=logs)
    logs += prefilter.floor
    np.log(logs, out=logs)
    logs = _blurred(logs.swapaxes(1, 2), measured.swapaxes(1, 2), prefilter.across_columns).swapaxes(1, 2)
    sizes, largest = np.abs(_steps(logs, measured, 1)), np.zeros_like(logs)
    largest[:, 1:] = sizes
    np.maximum(largest[:, :-1], sizes, out=largest[:, :-1])
    errors = np.rint(np.minimum(largest * prefilter.error_slope, prefilter.most_error) * ERROR_LEVELS).astype(np.int32)
    logs = _blurred(logs, measured, prefilter.across_rows)
    logs -= prefilter.partial_volume * largest**2 / (24 + 2 * largest)
    counts = block.blank * np.maximum(np.exp(temper * logs) - prefilter.floor * (temper == 1), 0)
    block.counts.view(np.int32)[...] = (counts.view(np.int32) + ERROR_BITS // 2) & ~ERROR_BITS | errors


def _add_errors(block: RayBlock, errors: np.ndarray) -> None:
    bits = block.counts.view(np.int32)
    together = np.sqrt(np.square(bits & ERROR_BITS, dtype=np.float32) + np.square(errors * ERROR_LEVELS))
    bits[...] = bits & ~ERROR_BITS | np.rint(np.minimum(together, ERROR_BITS)).astype(np.int32)


def _misfits(block: RayBlock, rays: np.ndarray, photon: float, error: float) -> None:
    counts, temper = block.counts, block.likelihood.temper
    if block.likelihood.variance:
        counts = (counts.view(np.int32) & ~ERROR_BITS).view(np.float32)
    expected = block.blank * np.exp(-temper * np.maximum(rays, 0))
    spread = np.sqrt(photon + (temper * error) ** 2 / 2 * (expected + counts))
    np.divide(2 * (np.sqrt(counts) - np.sqrt(expected)), spread, out=rays)


def _steps(values: np.ndarray, measured: np.ndarray, distance: int) -> np.ndarray:
    """Along the second axis; 0 unless both rays are measured."""
    return (values[:, distance:] - values[:, :-distance]) * (measured[:, distance:] & measured[:, :-distance])


def _blurred(values: np.ndarray, measured: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the second axis. A ray stands in for its neighbours that are missing."""
    blurred = values.copy(order="K")
    for distance, weight in enumerate(weights, 1):
        flow = weight * _steps(values, measured, distance)
        blurred[:, :-distance] += flow
        blurred[:, distance:] -= flow
    return blurred


def _filled_integrals(block: RayBlock, darkest: float) -> np.ndarray:
    counts, usable = block.counts, np.broadcast_to(block.blank > 0, block.counts.shape)
    least = np.min(counts, axis=(1, 2), keepdims=True, where=counts > 0, initial=np.finfo(np.float32).max)
    passed = np.divide(np.where(counts > 0, counts, least / 2), block.blank, out=np.ones_like(counts), where=usable)
    values = -np.log(np.maximum(passed, darkest, out=passed))
    if usable.all():
        return values
    nearest = np.maximum.accumulate(np.where(usable, np.arange(counts.shape[2]), 0), axis=2)
    return np.take_along_axis(values, nearest, axis=2)


@inlined
def _variance(extra: Any, variance: float) -> Any:
    return (extra * extra * (1 / ERROR_LEVELS**2) + 1.0) * variance


@inlined
def _weighted_residual(expected: Any, counts: Any, variance: Any) -> Any:
    return (expected - counts) / ((expected * SHARE + counts * (1 - SHARE)) * variance + 1.0)


@inlined
def _unpack(packed: Any, variance: float) -> tuple[float, float]:
    """One ray's counts and variance."""
    bits = np.float32(packed).view(np.int32)
    return float(np.int32(bits & ~ERROR_BITS).view(np.float32)), _variance(bits & ERROR_BITS, variance)


@kernel
def _residuals(rays: Any, counts: Any, blank: Any, table: Any, terms: tuple, use: int, start: int, stop: int) -> None:
    size, (variance, temper) = rays.shape[1], terms
    for v in range(start, stop):
        line, measured, incident, last = rays[v], counts[v], blank[v % len(blank)], table[v]
        for i in range(0, size - WIDTH + 1, WIDTH):
            decay, packed = exp_and_expm1(load(line, i) * -temper)[0], load(measured, i)
            if variance:
                variances = _variance(low_byte(packed), variance)
                store(line, i, _weighted_residual(load(incident, i) * decay, without_low_byte(packed), variances))
            else:
                store(line, i, load(incident, i) * decay - packed)
        for i in range(size - size % WIDTH, size):
            expected = incident[i] * math.exp(min(-temper * line[i], 80.0))
            line[i] = (
                _weighted_residual(expected, *_unpack(measured[i], variance)) if variance else expected - measured[i]
            )
        if use == _SUBTRACT:
            for i in range(size):
                line[i] -= last[i]
        elif use == _STORE:
            for i in range(size):
                last[i] = line[i]
        elif use == _SWAP:
            for i in range(size):
                line[i], last[i] = line[i] - last[i], line[i]


@kernel
def _data_term(integrals: Any, counts: Any, blank: Any, terms: tuple, start: int, stop: int) -> float:
    total, (variance, temper) = 0.0, terms
    for v in range(start, stop):
        incident = blank[v % len(blank)]
        for i in range(integrals.shape[1]):
            line = temper * np.float64(integrals[v, i])
            expected = incident[i] * math.exp(-line) if line else np.float64(incident[i])
            if variance:
                d, own = _unpack(counts[v, i], variance)
                shrink = 1 / (1 + own * (1 - SHARE) * d)
                total += shrink * (d * line + (1 / own + d) * (1 / SHARE) * math.log1p(own * SHARE * shrink * expected))
            else:
                total += counts[v, i] * line + expected
    return total / temper
