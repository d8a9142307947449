// Sums in float64. Each block leaves one partial result, and `finish` folds those in order, so they repeat exactly.
#include "partial_sums.cuh"
#include "stencil.cuh"

// A thread for each result.
extern "C" __global__ void finish(const double* partials, int count, double* results, int take_largest) {
    double value = results[threadIdx.x];
    for (int i = 0; i < count; ++i) value = fold(value, partials[threadIdx.x * count + i], take_largest);
    results[threadIdx.x] = value;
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
