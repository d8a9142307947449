// The Jensen update by Newton's method with the classic ratio test. It works in float64, since float32 cannot
// resolve the test's differences.
#include "jensen.cuh"

constexpr double TOLERANCE = 2e-4;  // of the step
constexpr int MOST_STEPS = 300;

// Neighbours are read anew each time: 26 of them beside the float64 logarithms would not fit in the registers.
struct Surroundings {
    const float* volume;
    const Stencil& stencil;
    const Voxel& voxel;
    __device__ float2 operator[](int n) const { return neighbor(volume, stencil, voxel, n); }
};

// How much the surrogate rises from t to t + step, and its first two derivatives there.
struct Surrogate {
    double rise, slope, curvature;

    __device__ Surrogate(double t, double step, double b, double g, double z, const Surroundings& near, double delta) {
        const double b_hat = b + g, exponent = fmin(-z * (t + step), 500.0), expected = b_hat * exp(exponent);
        rise = b * step + b_hat * exp(fmin(-z * t, 500.0)) * expm1(fmin(-z * step, 200.0)) / z;
        // Each form of the data slope cancels where the other is exact.
        slope = exponent < -0.7 ? b - expected : -g - b_hat * expm1(exponent);
        curvature = z * expected;
#pragma unroll 1
        for (int n = 0; n < NEIGHBORS; ++n) {
            const float2 found = near[n];
            const double before = 2 * t + found.x, weight = found.y, u = 2 * step + before;
            const double growth = fabs(u) - fabs(before), damping = delta / (delta + fabs(u));
            rise += weight / 2 * delta * (growth - delta * log1p(growth / (delta + fabs(before))));
            slope += weight * u * damping;
            curvature += 2 * weight * damping * damping;
        }
    }
};

__device__ inline double trust_region(double x, double b, double g, double z, const Surroundings& near, double delta) {
    double t = 0, radius = 1 / z, weight_sum = 0;
    for (int n = 0; n < NEIGHBORS; ++n) weight_sum += near[n].y;
    Surrogate now(t, 0, b, g, z, near, delta);
    for (int count = 0; count < MOST_STEPS && fabs(now.slope) > 0 && radius >= 1e-2 * TOLERANCE * fabs(t); ++count) {
        const double step = fmax(fmin(fmax(-now.slope / fmax(now.curvature, 1e-300), -radius), radius), -x - t);
        const double bending = (z * now.curvature + 8 * weight_sum / delta) * fabs(step);
        if (step == 0 || (fabs(step) < radius && bending < TOLERANCE * now.curvature)) return t + step;
        const Surrogate trial(t, step, b, g, z, near, delta);
        const double ratio = trial.rise / (step * (now.slope + now.curvature * step / 2));
        if (!(ratio >= 0.25)) radius = fabs(step) / 4;
        else if (ratio > 0.75 && fabs(step) >= radius) radius *= 2;
        if (ratio > 0) t += step, now = trial;
    }
    return t;
}

JENSEN_KERNEL(trust_region_step, trust_region(here, b, g, z, (Surroundings{x, stencil, voxel}), delta))
