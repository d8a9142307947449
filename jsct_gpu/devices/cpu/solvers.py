"""One voxel's Jensen surrogate, minimized over its step t. docs/method.md derives the solvers.

Its slope is  b - b_hat exp(-Z t) + sum(w psi'(2 t + d))  with b_hat = b + g, psi'(u) = u / (1 + |u| / delta), and d
and w a neighbour's difference and its weight times the strength. kernels/ has the same for CUDA.
`near` holds, for sixteen voxels, each neighbour's differences and then its weights.
"""

import math
from typing import Any

import numpy as np

from .runtime import inlined
from .simd import WIDE, absolute, any_lane, exp_and_expm1, load_wide, log_ratio, maximum, minimum, splat_wide, where

TOLERANCE = 2e-4  # of the step
MOST_STEPS = 100
LONGEST_EXPONENT = 40.0  # past this, exp(-Z t) is nothing beside any penalty
PAIR = 2 * WIDE


@inlined
def closed_form(b: Any, g: Any, z: float) -> Any:
    """The step with no penalty. Where no photon arrived it has no end, so take one Newton step."""
    b_hat = b + g
    step = where(b_hat > 0.0, log_ratio(b_hat, b, g) * (1 / z), -np.inf)
    return where(b > 0.0, step, where(g > 0.0, 1 / z, 0.0))


@inlined
def _penalty_derivatives(t: Any, near: np.ndarray, inverse_delta: float) -> tuple[Any, Any]:
    slope = curvature = splat_wide(0.0)
    for n in range(0, len(near), PAIR):
        u = t + t + load_wide(near, n)
        damping = 1.0 / (1.0 + absolute(u) * inverse_delta)
        weighted = load_wide(near, n + WIDE) * damping
        slope += weighted * u
        curvature += weighted * damping
    return slope, curvature + curvature


@inlined
def fixed_trust_region(x: Any, b: Any, g: Any, z: float, near: Any, inverse_delta: float, weight_sum: float) -> Any:
    """Newton's method inside an interval that is known beforehand to hold the minimizer."""
    b_hat = b + g
    pull, penalty_curvature = _penalty_derivatives(splat_wide(0.0), near, inverse_delta)
    slope = pull - g
    sign = where(slope > 0.0, -1.0, 1.0)  # from here on, distances run downhill from t = 0
    floor_at = where(slope > 0.0, x, np.inf)
    active = (absolute(slope) > 0.0) & (floor_at > 0.0)
    if not any_lane(active):
        return splat_wide(0.0)

    # The penalty's slope only grows along the way, so holding it at `pull` bounds the step.
    held = b + pull
    bounded = (held > 0.0) & (b_hat > 0.0)
    outer = absolute(log_ratio(b_hat, held, -slope)) * (1.5 / z)
    if any_lane(active & ~bounded):
        midpoint = splat_wide(0.0)
        for n in range(0, len(near), PAIR):
            midpoint = maximum(load_wide(near, n) * -0.5, midpoint)
        outer = where(bounded, outer, where(slope > 0.0, x + x, midpoint + LONGEST_EXPONENT / z))

    inner = distance = result = splat_wide(0.0)
    data_curvature, downhill = b_hat * z, absolute(slope)
    sharpest = 8 * weight_sum * inverse_delta  # bounds the penalty's third derivative
    for _ in range(MOST_STEPS):
        curvature = data_curvature + penalty_curvature
        newton = downhill / curvature
        trial = distance + newton
        bending = (data_curvature * z + sharpest) * absolute(newton)
        settled = (bending < curvature * 0.2) & (bending * absolute(newton) < curvature * trial * TOLERANCE)
        result = where(active, where(settled, trial, inner), result)
        active = active & ~settled & (outer - inner > inner * TOLERANCE) & (inner < floor_at)
        if not any_lane(active):
            break
        # A least step carries the trial past a kink, so that the interval closes from both sides.
        least = distance * (TOLERANCE / 2)
        trial = where(downhill > 0.0, maximum(trial, distance + least), minimum(trial, distance - least))
        distance = where((trial > inner) & (trial < outer), trial, (inner + outer) * 0.5)

        t = sign * distance
        decay, decay_less_one = exp_and_expm1(minimum(t * -z, LONGEST_EXPONENT))
        pull, penalty_curvature = _penalty_derivatives(t, near, inverse_delta)
        # Each form of the data slope cancels where the other is exact.
        downhill = sign * (where(decay < 0.5, b_hat * decay - b, g + b_hat * decay_less_one) - pull)
        data_curvature = b_hat * z * decay
        inner, outer = where(downhill >= 0.0, distance, inner), where(downhill > 0.0, outer, distance)
    return sign * result


@inlined
def _surrogate(
    t: float, step: float, b: float, g: float, z: float, near: Any, lane: int, delta: float
) -> tuple[float, float, float]:
    """How much the surrogate rises from t to t + step, and its first two derivatives there."""
    b_hat, exponent = b + g, min(-z * (t + step), 500.0)
    expected = b_hat * math.exp(exponent)
    rise = b * step + b_hat * math.exp(min(-z * t, 500.0)) * math.expm1(min(-z * step, 200.0)) / z
    # Each form of the data slope cancels where the other is exact.
    slope, curvature = b - expected if exponent < -0.7 else -g - b_hat * math.expm1(exponent), z * expected
    for n in range(lane, len(near), PAIR):
        before, weight = 2 * t + np.float64(near[n]), np.float64(near[n + WIDE])
        u = 2 * step + before
        growth, damping = abs(u) - abs(before), delta / (delta + abs(u))
        rise += weight / 2 * delta * (growth - delta * math.log1p(growth / (delta + abs(before))))
        slope += weight * u * damping
        curvature += 2 * weight * damping**2
    return rise, slope, curvature


@inlined
def trust_region(
    x: float, b: float, g: float, z: float, near: Any, lane: int, delta: float, weight_sum: float
) -> float:
    """Newton's method with the classic ratio test, in float64: float32 cannot resolve the test's differences."""
    t, radius = 0.0, 1 / z
    _, slope, curvature = _surrogate(t, 0.0, b, g, z, near, lane, delta)
    for _ in range(3 * MOST_STEPS):
        if slope == 0 or radius < 1e-2 * TOLERANCE * abs(t):
            break
        step = max(min(max(-slope / max(curvature, 1e-300), -radius), radius), -x - t)
        bending = (z * curvature + 8 * weight_sum / delta) * abs(step)
        if step == 0 or (abs(step) < radius and bending < TOLERANCE * curvature):
            return t + step
        trial = _surrogate(t, step, b, g, z, near, lane, delta)
        ratio = trial[0] / (step * (slope + curvature * step / 2))
        if not ratio >= 0.25:
            radius = abs(step) / 4
        elif ratio > 0.75 and abs(step) >= radius:
            radius *= 2
        if ratio > 0:
            t += step
            _, slope, curvature = trial
    return t
