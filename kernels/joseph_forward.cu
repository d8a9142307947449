// The native forward projector: a thread for each ray, and a warp for 32 neighbouring columns.
#include "beer.cuh"
#include "joseph.cuh"

constexpr int WARP = 32;

// Copies slices as (x, y). Neighbouring rays that run along x lie side by side there, so their reads coalesce.
extern "C" __global__ void transpose_slices(const float* __restrict__ volume, float* __restrict__ turned, int nx, int ny,
                                            int first_slice) {
    __shared__ float tile[WARP][WARP + 1];
    const unsigned across = (nx + WARP - 1) / WARP, down = (ny + WARP - 1) / WARP;
    const int x0 = blockIdx.x % across * WARP, y0 = blockIdx.x / across % down * WARP, lane = threadIdx.x;
    const long long base = (long long)(first_slice + blockIdx.x / across / down) * nx * ny;
    for (int i = threadIdx.y; i < WARP && y0 + i < ny && x0 + lane < nx; i += blockDim.y)
        tile[i][lane] = volume[base + (long long)(y0 + i) * nx + x0 + lane];
    __syncthreads();
    for (int i = threadIdx.y; i < WARP && x0 + i < nx && y0 + lane < ny; i += blockDim.y)
        turned[base + (long long)(x0 + i) * ny + y0 + lane] = tile[lane][i];
}

// Narrows a range of slices to where the line is near the voxels from `low` up to `high`.
__device__ inline void clip(const Line& line, int low, int high, float& first, float& stop) {
    const float inverse = 1.0f / (fabsf(line.slope) < 1e-12f ? 1e-12f : line.slope);
    const float enter = (low - 1.25f - line.start) * inverse, leave = (high + 0.25f - line.start) * inverse;
    first = fmaxf(first, fminf(enter, leave));
    stop = fminf(stop, fmaxf(enter, leave) + 1);
}

__device__ inline float between(const float* __restrict__ values, long long at, bool lower, bool upper, float fraction) {
    return (lower ? values[at] : 0.0f) * (1 - fraction) + (upper ? values[at + 1] : 0.0f) * fraction;
}

__device__ inline float line_integral(const float* __restrict__ volume, const float* __restrict__ turned, const Box& box,
                                      const View& view, const Ray& ray) {
    const int axis = ray.dominant_axis(), hold = view.hold;
    const float3 point = reorder(ray.point, axis), direction = reorder(ray.direction, axis);
    const int3 low = reorder(make_int3(0, 0, view.first_slice), axis);
    const int3 high = reorder(make_int3(box.nx, box.ny, view.stop_slice), axis);
    const float inverse = __frcp_rn(direction.x);
    const Line side(point.x, inverse, point.y, direction.y), height(point.x, inverse, point.z, direction.z);
    float first = low.x, stop = high.x;
    clip(side, low.y, high.y, first, stop);
    clip(height, low.z, high.z, first, stop);
    if (first >= stop) return 0;

    // In the array that is read, the side has a stride of 1.
    const float* values = axis == 0 ? turned : volume;
    const long long plane = (long long)box.nx * box.ny;
    const long long slice_stride = axis == 2 ? plane : high.y, height_stride = axis == 2 ? box.nx : plane;
    float sum = 0;
    for (int slice = first, end = stop; slice < end; ++slice) {
        const float a = side.at(slice), b = height.at(held(slice, hold));
        const int i = floorf(a), k = floorf(b);
        const bool left = i >= 0 && i < high.y, right = i >= -1 && i < high.y - 1;
        const long long at = slice * slice_stride + k * height_stride + i;
        if (k >= low.z && k < high.z) sum += (1 - (b - k)) * between(values, at, left, right, a - i);
        if (k + 1 >= low.z && k + 1 < high.z) sum += (b - k) * between(values, at + height_stride, left, right, a - i);
    }
    return sum * ray.length(box.voxel, inverse);
}

// Without counts it writes line integrals; with them, residuals. Successive warps take successive rows, which share
// voxels in the cache.
extern "C" __global__ void forward(const float* __restrict__ volume, const float* __restrict__ turned, float* rays,
                                   const View* __restrict__ views, int view_count, Box box, RayData data) {
    const long long warp = (long long)blockIdx.x * blockDim.y + threadIdx.y, group = warp / box.rows;
    const int groups = (box.columns + WARP - 1) / WARP;
    const int row = warp % box.rows, column = group % groups * WARP + threadIdx.x;
    if (group / groups >= view_count || column >= box.columns) return;
    const View& view = views[group / groups];
    const float2 on_arc = arc(view, column - 0.5f * (box.columns - 1));
    const Ray ray(view, column_offset(view, on_arc), row - 0.5f * (box.rows - 1));
    const float integral = line_integral(volume, turned, box, view, ray);
    const long long pixels = (long long)box.rows * box.columns, pixel = (long long)row * box.columns + column;
    rays[view.place * pixels + pixel] = data.counts ? residual(data, view.place, pixel, pixels, integral) : integral;
}
