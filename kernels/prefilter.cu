// Blurs measured counts to what voxels can represent, and gives each ray its extra error: first `blur_columns`,
// then `blur_rows`. jsct_gpu/devices/cpu/rays.py has the same for the CPU.
#include "beer.cuh"

struct Pixel {
    long long index;
    int row, column;
    const float* blank;  // its own; the neighbours' lie around it

    __device__ Pixel(const RayData& data, int rows, int columns) : index(thread_number()) {
        const long long line = index / columns;
        row = line % rows, column = index - line * columns;
        blank = data.blank + line / rows * data.blank_stride + (long long)row * columns + column;
    }
};

// A ray stands in for its neighbours that are missing. `step(k)` is neighbour k's value less its own, or else 0.
template <typename Step>
__device__ inline float blurred(float own, const float* __restrict__ weights, int radius, Step step) {
    for (int k = 1; k <= radius; ++k) own += weights[k - 1] * (step(k) + step(-k));
    return own;
}

extern "C" __global__ void blur_columns(float* __restrict__ logs, long long count, int rows, int columns, RayData data,
                                        const float* __restrict__ weights, int radius, float floor) {
    const Pixel at(data, rows, columns);
    if (at.index >= count) return;
    const auto log_at = [&](int k) { return logf(data.counts[at.index + k] / at.blank[k] + floor); };
    const float own = *at.blank > 0 ? log_at(0) : 0;
    logs[at.index] = blurred(own, weights, radius, [&](int k) {
        return (unsigned)(at.column + k) < columns && at.blank[k] > 0 ? log_at(k) - own : 0.0f;
    });
}

extern "C" __global__ void blur_rows(const float* __restrict__ logs, long long count, int rows, int columns, RayData data,
                                     const float* __restrict__ weights, int radius, float floor, float error_slope,
                                     float most_error, float partial_volume, int* __restrict__ packed) {
    const Pixel at(data, rows, columns);
    if (at.index >= count) return;
    const float own = logs[at.index];
    const auto step = [&](int k) {
        const long long jump = (long long)k * columns;
        return (unsigned)(at.row + k) < rows && at.blank[jump] > 0 ? logs[at.index + jump] - own : 0.0f;
    };
    const float largest = fmaxf(fabsf(step(1)), fabsf(step(-1)));
    const int extra = rintf(fminf(largest * error_slope, most_error) * ERROR_LEVELS);
    const float restored = partial_volume * largest * largest / (24 + 2 * largest);
    const float prefiltered = blurred(own, weights, radius, step) - restored;
    const float counts = *at.blank * fmaxf(expf(data.temper * prefiltered) - floor, 0.0f);
    packed[at.index] = *at.blank > 0 ? (__float_as_int(counts) + ERROR_BITS / 2) & ~ERROR_BITS | extra : 0;
}
