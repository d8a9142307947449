// Kernels with a thread for each ray.
#include "beer.cuh"
#include "partial_sums.cuh"

extern "C" __global__ void residuals(float* rays, long long count, long long pixels, RayData data) {
    const long long i = thread_number();
    if (i < count) rays[i] = residual(data, i / pixels, i % pixels, pixels, rays[i]);
}

// Weighing in jsct_gpu/devices/backend.py has the same values, and says what they mean.
constexpr int PARABOLA = 1, COUNTS = 2, VARIANCE = 3;

extern "C" __global__ void weigh(float* rays, long long count, long long pixels, RayData data, float least, int weighing) {
    const long long i = thread_number();
    if (i >= count) return;
    const Measured ray(data, i / pixels, i % pixels, pixels);
    if (weighing == COUNTS) {
        rays[i] = ray.counts / (1 + ray.variance * (1 - SHARE) * ray.counts);
        return;
    }
    float counts = fmaxf(ray.counts, least), value = data.temper * rays[i];
    if (weighing == PARABOLA) value = logf(ray.blank / counts) - value;
    else if (data.variance > 0) counts = 2 * counts + 3 * data.photon;
    const float weight = counts / (1 + ray.variance * counts);
    rays[i] = !(ray.blank > 0) ? 0 : weighing == VARIANCE ? 1 / (weight * data.variance) : weight * value;
}

extern "C" __global__ void add_errors(int* packed, const float* errors, long long count) {
    const long long i = thread_number();
    if (i >= count) return;
    const float before = packed[i] & ERROR_BITS, more = errors[i] * ERROR_LEVELS;
    packed[i] = packed[i] & ~ERROR_BITS | (int)rintf(fminf(sqrtf(before * before + more * more), ERROR_BITS));
}

extern "C" __global__ void misfits(float* rays, long long count, long long pixels, RayData data, float photon, float error) {
    const long long i = thread_number();
    if (i >= count) return;
    const Measured ray(data, i / pixels, i % pixels, pixels);
    const float expected = ray.blank * expf(-data.temper * fmaxf(rays[i], 0.0f)), relative = data.temper * error;
    const float spread = sqrtf(photon + relative * relative / 2 * (expected + ray.counts));
    rays[i] = 2 * (sqrtf(ray.counts) - sqrtf(expected)) / spread;
}

extern "C" __global__ void data_term(double* partials, const float* integrals, long long count, long long pixels,
                                     RayData data) {
    double sum = 0;
    FOR_MY_SHARE(i, count) {
        const Measured ray(data, i / pixels, i % pixels, pixels);
        const double line = (double)data.temper * integrals[i], expected = ray.blank * exp(-line);
        const double counts = ray.counts, variance = ray.variance;
        if (variance > 0) {
            const double shrink = 1 / (1 + variance * (1.0 - SHARE) * counts);
            sum += shrink * (counts * line + (1 / variance + counts) / SHARE * log1p(variance * SHARE * shrink * expected));
        } else {
            sum += counts * line + expected;
        }
    }
    leave_partial(sum / data.temper, partials);
}
