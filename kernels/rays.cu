// Kernels with a thread for each ray. Ours are (view, row, column); ASTRA's are (row, view, column).
#include "beer.cuh"

__device__ inline long long thread_number() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }

extern "C" __global__ void residuals(float* rays, long long count, long long pixels, RayData data) {
    const long long i = thread_number();
    if (i < count) rays[i] = residual(data, i / pixels, i % pixels, pixels, rays[i]);
}

// Where element i of ASTRA's array lies in ours. `places` has our view for each of its views.
struct Place {
    long long view, pixel;
    __device__ Place(long long i, const int* places, int views, int columns)
        : view(places[i / columns % views]), pixel(i / columns / views * columns + i % columns) {}
};

// Without counts it passes the line integrals on; with them, the residuals.
extern "C" __global__ void from_astra(const float* theirs, float* rays, const int* places, int views, int rows,
                                      int columns, RayData data) {
    const long long i = thread_number(), pixels = (long long)rows * columns;
    if (i >= views * pixels) return;
    const Place at(i, places, views, columns);
    rays[at.view * pixels + at.pixel] = data.counts ? residual(data, at.view, at.pixel, pixels, theirs[i]) : theirs[i];
}

extern "C" __global__ void to_astra(const float* rays, float* theirs, const int* places, int views, int rows,
                                    int columns) {
    const long long i = thread_number(), pixels = (long long)rows * columns;
    if (i >= views * pixels) return;
    const Place at(i, places, views, columns);
    theirs[i] = rays[at.view * pixels + at.pixel];
}

// jsct_gpu/devices/backend.py says what this does.
extern "C" __global__ void weigh(float* rays, long long count, long long pixels, RayData data, float least,
                                 int as_residuals) {
    const long long i = thread_number();
    if (i >= count) return;
    const float blank = data.blank[i / pixels * data.blank_stride + i % pixels], weight = fmaxf(data.counts[i], least);
    rays[i] = blank > 0 ? weight * (as_residuals ? logf(blank / weight) - rays[i] : rays[i]) : 0;
}
