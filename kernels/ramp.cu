// The ramp filter, as a direct convolution: rows are short beside the work of backprojecting them.
// Backend.ramp_filter in jsct_gpu/devices/backend.py says what it does.
#include "beer.cuh"

constexpr int THREADS = 128;  // jsct_gpu/devices/cuda/kernels.py launches that many
constexpr int EACH = 5;  // neighbouring outputs of a thread; odd, which spreads a warp's taps over all banks

// A warp for each view.
extern "C" __global__ void least_counts(float* least, long long pixels, RayData data) {
    float found = 3.4e38f;
    for (long long pixel = threadIdx.x; pixel < pixels; pixel += warpSize) {
        const float counts = Measured(data, blockIdx.x, pixel, pixels).counts;
        if (counts > 0) found = fminf(found, counts);
    }
    for (int distance = warpSize / 2; distance; distance /= 2) found = fminf(found, __shfl_xor_sync(~0u, found, distance));
    if (threadIdx.x == 0) least[blockIdx.x] = found;
}

// `filter` holds the taps, then the responses to a row's first and last value, each for all columns.
extern "C" __global__ void __launch_bounds__(THREADS)
    ramp_filter(float* __restrict__ rays, int rows, int columns, RayData data, const float* __restrict__ filter,
                const float* __restrict__ cosines, const float* __restrict__ least, float darkest) {
    __shared__ float values[THREADS], taps[THREADS * (EACH + 1)];
    const long long view = blockIdx.x / rows, pixels = (long long)rows * columns, start = blockIdx.x % rows * (long long)columns;
    const auto value_at = [&](int column) {
        int source = column;
        while (source > 0 && !(Measured(data, view, start + source, pixels).blank > 0)) --source;
        const Measured ray(data, view, start + source, pixels);
        const float passed = ray.blank > 0 ? (ray.counts > 0 ? ray.counts : least[view] / 2) / ray.blank : 1;
        return -logf(fmaxf(passed, darkest)) * cosines[column];
    };
    const int first = blockIdx.y * THREADS * EACH, mine = threadIdx.x * EACH;
    float sums[EACH] = {};
    for (int tile = 0; tile < columns; tile += THREADS) {
        __syncthreads();  // all have finished with the last tile
        values[threadIdx.x] = tile + threadIdx.x < columns ? value_at(tile + threadIdx.x) : 0;
        for (int k = threadIdx.x; k < THREADS * (EACH + 1); k += THREADS) {
            const int distance = abs(first + k - tile - THREADS);
            taps[k] = distance < columns ? filter[distance] : 0;
        }
        __syncthreads();  // this tile is whole
        if (first + mine >= columns) continue;
#pragma unroll 16
        for (int j = 0; j < THREADS; ++j)
#pragma unroll
            for (int k = 0; k < EACH; ++k) sums[k] += values[j] * taps[THREADS + mine + k - j];
    }
    const float before = value_at(0), after = value_at(columns - 1);
#pragma unroll
    for (int k = 0; k < EACH; ++k) {
        const int column = first + mine + k;
        if (column >= columns) return;
        const float filtered = sums[k] + before * filter[columns + column] + after * filter[2 * columns + column];
        rays[view * pixels + start + column] = Measured(data, view, start + column, pixels).blank > 0 ? filtered : 0;
    }
}
