// The forward projector for any geometry: a thread for each ray.
#include "beer.cuh"
#include "joseph.cuh"

__device__ inline float line_integral(const float* __restrict__ volume, const Box& box, const View& view,
                                      const Ray& ray) {
    const int axis = ray.dominant_axis(), hold = view.hold;
    const float3 point = reorder(ray.point, axis), direction = reorder(ray.direction, axis);
    const int3 low = reorder(make_int3(0, 0, view.first_slice), axis);
    const int3 high = reorder(make_int3(box.nx, box.ny, view.stop_slice), axis);
    const longlong3 stride = reorder(make_longlong3(box.pitch, (long long)box.pitch * box.nx, 1), axis);
    const float inverse = __frcp_rn(direction.x);
    const Line side(point.x, inverse, point.y, direction.y), height(point.x, inverse, point.z, direction.z);
    const float2 all = make_float2(low.x, high.x - 1);
    const float2 near = height.clip(side.clip(all, low.y - 1.25f, high.y + 0.25f), low.z - 1.25f, high.z + 0.25f);
    if (!(near.x <= near.y)) return 0;

    float sum = 0;
    const int last = near.y;
    int slice = near.x;
    // Where all four voxels of a sample lie inside the grid, none needs a check. That is one stretch of the ray.
    const float2 clear = height.clip(side.clip(near, low.y + 0.25f, high.y - 1.25f), low.z + 0.25f, high.z - 1.25f);
    const bool has_clear = high.y > 1 && high.z - low.z > 1 && ceilf(clear.x) <= clear.y;
    const int first_clear = has_clear ? (int)ceilf(clear.x) : last + 1, last_clear = has_clear ? (int)clear.y : last;
    const auto add_slices = [&](int until, bool checked) {
        for (const float* plane = volume + slice * stride.x; slice <= until; ++slice, plane += stride.x) {
            const Cell a(side.at(slice)), b(height.at(held(slice, hold)));
            const float* corner = plane + a.index * stride.y + b.index * stride.z;
            const auto voxel = [&](int i, int k) {
                const bool inside = (unsigned)(a.index + i) < high.y && b.index + k >= low.z && b.index + k < high.z;
                return !checked || inside ? __ldg(corner + i * stride.y + k * stride.z) : 0.0f;
            };
            const auto row = [&](int k) { return (1 - a.fraction) * voxel(0, k) + a.fraction * voxel(1, k); };
            sum += (1 - b.fraction) * row(0);
            sum += b.fraction * row(1);
        }
    };
    add_slices(first_clear - 1, true);
    add_slices(last_clear, false);
    add_slices(last, true);
    return sum * ray.length(box.voxel, inverse);
}

// Without counts it writes line integrals; with them, residuals.
extern "C" __global__ void forward(const float* __restrict__ volume, float* rays, const View* __restrict__ views,
                                   Box box, RayData data) {
    const unsigned pixels = (unsigned)box.rows * box.columns, blocks = (pixels + blockDim.x - 1) / blockDim.x;
    const unsigned i = blockIdx.x % blocks * blockDim.x + threadIdx.x;
    if (i >= pixels) return;
    const View& view = views[blockIdx.x / blocks];
    // A warp lies along whichever of the detector's axes is nearer to z, where the volume is contiguous.
    const bool along_rows = fabsf(view.column.z) > fabsf(view.row.z);
    const int row = along_rows ? i / box.columns : i % box.rows, column = along_rows ? i % box.columns : i / box.rows;
    const Ray ray(view, from_middle(column, box.columns), from_middle(row, box.rows));
    const float integral = line_integral(volume, box, view, ray);
    const long long place = view.place, pixel = (long long)row * box.columns + column;
    rays[place * pixels + pixel] = data.counts ? residual(data, place, pixel, pixels, integral) : integral;
}
