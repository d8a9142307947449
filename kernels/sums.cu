// Sums in float64. Each block leaves one partial result, and `finish` folds those in order, so they repeat exactly.
#include "stencil.cuh"

constexpr int THREADS = 128;  // jsct_gpu/devices/cuda.py launches that many

__device__ inline double fold(double a, double b, bool take_largest) {
    return !take_largest ? a + b : a > b || a != a ? a : b;
}

__device__ inline void leave_partial(double value, double* partials, bool take_largest = false) {
    __shared__ double values[THREADS];
    values[threadIdx.x] = value;
    __syncthreads();
    if (threadIdx.x == 0) {
        for (int i = 1; i < THREADS; ++i) value = fold(value, values[i], take_largest);
        partials[blockIdx.x] = value;
    }
    __syncthreads();
}

#define FOR_MY_SHARE(i, count) \
    for (long long i = (long long)blockIdx.x * THREADS + threadIdx.x; i < (count); i += (long long)gridDim.x * THREADS)

// A thread for each result.
extern "C" __global__ void finish(const double* partials, int count, double* results, int take_largest) {
    double value = results[threadIdx.x];
    for (int i = 0; i < count; ++i) value = fold(value, partials[threadIdx.x * count + i], take_largest);
    results[threadIdx.x] = value;
}

extern "C" __global__ void data_term(double* partials, const float* integrals, const float* counts, const float* blank,
                                     long long count, long long blank_count) {
    double sum = 0;
    FOR_MY_SHARE(i, count) sum += counts[i] * (double)integrals[i] + blank[i % blank_count] * exp(-(double)integrals[i]);
    leave_partial(sum, partials);
}

extern "C" __global__ void penalty_sum(double* partials, const float* __restrict__ x, double delta, unsigned blocks,
                                       Stencil stencil) {
    double sum = 0;
    for (unsigned block = blockIdx.x; block < blocks; block += gridDim.x) {
        const Voxel voxel(stencil, block);
        if (!voxel.inside) continue;
        const Neighborhood near(x, stencil, voxel);
#pragma unroll
        for (int n = 0; n < NEIGHBORS / 2; ++n) {
            const double ratio = fabsf(near.differences[n]) / delta;
            sum += near.weights[n] * (ratio - log1p(ratio));
        }
    }
    leave_partial(sum * delta * delta, partials);
}

extern "C" __global__ void squares(double* partials, const float* x, const float* other, long long count) {
    double change = 0, size = 0;
    FOR_MY_SHARE(i, count) {
        const double value = x[i], difference = x[i] - other[i];
        change += difference * difference;
        size += value * value;
    }
    leave_partial(change, partials);
    leave_partial(size, partials + gridDim.x);
}

extern "C" __global__ void largest(double* partials, const float* values, long long count) {
    double most = 0;
    FOR_MY_SHARE(i, count) most = fold(most, values[i], true);
    leave_partial(most, partials, true);
}
