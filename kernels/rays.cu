// Kernels with a thread for each ray.
#include "beer.cuh"
#include "partial_sums.cuh"

extern "C" __global__ void residuals(float* rays, long long count, long long pixels, RayData data) {
    const long long i = thread_number();
    if (i < count) rays[i] = residual(data, i / pixels, i % pixels, pixels, rays[i]);
}

// jsct_gpu/devices/backend.py says what this does.
extern "C" __global__ void weigh(float* rays, long long count, long long pixels, RayData data, float least,
                                 int as_residuals) {
    const long long i = thread_number();
    if (i >= count) return;
    const float blank = data.blank[i / pixels * data.blank_stride + i % pixels], weight = fmaxf(data.counts[i], least);
    rays[i] = blank > 0 ? weight * (as_residuals ? logf(blank / weight) - rays[i] : rays[i]) : 0;
}

extern "C" __global__ void data_term(double* partials, const float* integrals, const float* counts, const float* blank,
                                     long long count, long long blank_count) {
    double sum = 0;
    FOR_MY_SHARE(i, count) sum += counts[i] * (double)integrals[i] + blank[i % blank_count] * exp(-(double)integrals[i]);
    leave_partial(sum, partials);
}
