// The running sum and the Jensen update, fused. jsct_gpu/devices/cpu/solvers.py has the same solvers for the CPU,
// and docs/method.md derives them.
//
// The surrogate's slope at a step t is  b - b_hat exp(-Z t) + sum(w psi'(2 t + d)),  with b_hat = b + g.
#include "jensen.cuh"

constexpr float TOLERANCE = 2e-4f;  // of the step
constexpr int MOST_STEPS = 100;
constexpr float LONGEST_EXPONENT = 40.0f;
constexpr float FAR = 3e38f;

// log(top / bottom). `difference`, top - bottom, keeps the precision near 1.
__device__ inline float log_ratio(float top, float bottom, float difference) {
    return fabsf(difference) < 0.5f * bottom ? log1pf(difference / bottom) : logf(top) - logf(bottom);
}

// Safely above the size of that logarithm.
__device__ inline float log_ratio_bound(float top, float bottom, float difference) {
    const float size = fabsf(difference);
    return 1.5f * (size < 0.5f * bottom ? __fdividef(size, fminf(top, bottom)) : fabsf(__logf(top) - __logf(bottom)));
}

// exp(value) - 1, as good as float32 up to a size of 0.25.
__device__ inline float small_expm1(float value) {
    const float tail = 1.0f / 24 + value * (1.0f / 120 + value * (1.0f / 720 + value * (1.0f / 5040)));
    return value + value * value * (0.5f + value * (1.0f / 6 + value * tail));
}

// Where no photon arrived the step has no end, so take one Newton step.
__device__ inline float closed_form(float b, float g, float z) {
    if (!(b > 0)) return g > 0 ? 1 / z : 0;
    return b + g > 0 ? log_ratio(b + g, b, g) / z : -FAR;
}

// The penalty's slope (x) and curvature (y).
__device__ inline float2 penalty_derivatives(float t, const Neighborhood& near, float inverse_delta) {
    float slope = 0, curvature = 0;
#pragma unroll
    for (int n = 0; n < NEIGHBORS; ++n) {
        const float u = 2 * t + near.differences[n], damping = reciprocal(1 + fabsf(u) * inverse_delta);
        slope += near.weights[n] * damping * u;
        curvature += near.weights[n] * damping * damping;
    }
    return make_float2(slope, 2 * curvature);
}

// Newton's method inside an interval that is known beforehand to hold the minimizer.
__device__ inline float fixed_trust_region(float x, float b, float g, float z, const Neighborhood& near,
                                           float inverse_delta) {
    float2 penalty = penalty_derivatives(0, near, inverse_delta);
    const float b_hat = b + g, slope = penalty.x - g;
    const float sign = slope > 0 ? -1 : 1, floor_at = slope > 0 ? x : FAR;  // distances run downhill from t = 0
    if (!(fabsf(slope) > 0 && floor_at > 0)) return 0;

    float weight_sum = 0, midpoint = 0;
#pragma unroll
    for (int n = 0; n < NEIGHBORS; ++n) {
        weight_sum += near.weights[n];
        midpoint = fmaxf(midpoint, -0.5f * near.differences[n]);
    }
    // The penalty's slope only grows along the way, so holding it fixed bounds the step.
    float outer = slope > 0 ? 2 * x : midpoint + LONGEST_EXPONENT * reciprocal(z);
    if (b + penalty.x > 0 && b_hat > 0) outer = log_ratio_bound(b_hat, b + penalty.x, slope) * reciprocal(z);

    const float sharpest = 8 * weight_sum * inverse_delta;  // bounds the penalty's third derivative
    float inner = 0, distance = 0, data_curvature = b_hat * z, downhill = fabsf(slope);
    for (int step = 0; step < MOST_STEPS; ++step) {
        const float curvature = data_curvature + penalty.y, newton = __fdividef(downhill, curvature);
        const float bending = (data_curvature * z + sharpest) * fabsf(newton);
        float trial = distance + newton;
        if (bending < 0.2f * curvature && bending * fabsf(newton) < curvature * trial * TOLERANCE) return sign * trial;
        if (!(outer - inner > inner * TOLERANCE && inner < floor_at)) break;
        // A least step carries the trial past a kink, so that the interval closes from both sides.
        const float least = distance * (TOLERANCE / 2);
        trial = downhill > 0 ? fmaxf(trial, distance + least) : fminf(trial, distance - least);
        distance = trial > inner && trial < outer ? trial : 0.5f * (inner + outer);

        const float exponent = fminf(-z * sign * distance, LONGEST_EXPONENT);
        const bool is_small = fabsf(exponent) < 0.25f;
        const float series = small_expm1(exponent), decay = is_small ? 1 + series : expf(exponent);
        penalty = penalty_derivatives(sign * distance, near, inverse_delta);
        // Each form of the data slope cancels where the other is exact.
        const float data_slope = decay < 0.5f ? b_hat * decay - b : g + b_hat * (is_small ? series : decay - 1);
        downhill = sign * (data_slope - penalty.x);
        data_curvature = b_hat * z * decay;
        if (downhill >= 0) inner = distance;
        if (!(downhill > 0)) outer = distance;
    }
    return sign * inner;
}

JENSEN_KERNEL(closed_form_step, closed_form(b, g, z))
JENSEN_KERNEL(fixed_region_step, fixed_trust_region(here, b, g, z, Neighborhood(x, stencil, voxel), reciprocal(delta)))
