// The adjoint of joseph_forward.cu, as a gather: it needs no atomics, and repeats bit for bit.
//
// A thread owns RUN voxels along z. For each view it bounds their shadow on the detector, and weighs the rays there
// as the forward projector does.
#include "joseph.cuh"

constexpr int RUN = 4;
constexpr float MIDDLE = 0.5f * (RUN - 1);
constexpr float REACH_IN_Z = MIDDLE + 1.12f;  // a held sample lies up to 0.1 voxel off its ray
constexpr float MARGIN = 0.02f;  // pixels, for rounding

__device__ inline float dot(float3 a, float3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

__device__ inline float hat(float distance) { return fmaxf(1 - fabsf(distance), 0.0f); }

// The most that a linear function changes between the run's middle and a sample that touches the run.
__device__ inline float reach(float3 gradient, int kind) {
    const float x = fabsf(gradient.x), y = fabsf(gradient.y);
    return (kind == ANY ? x + y : fmaxf(x, y)) + REACH_IN_Z * fabsf(gradient.z);
}

// The range of one coordinate on the detector's tangent plane over those samples.
__device__ inline float2 shadow(const View& view, float3 to_plane, float3 offset, float inverse_depth, float widening) {
    const float middle = dot(to_plane, offset) * inverse_depth;
    const float half = reach(add_scaled(to_plane, -middle, view.to_depth), view.kind) * widening;
    return make_float2(middle - half, middle + half);
}

// The column, from the middle one, of the ray through a point of the tangent plane.
__device__ inline float column_of(const View& view, float along) {
    if (view.bend == 0) return along;
    const float lean = view.normal_on_detector.x - along * view.normal_on_detector.z;
    const float sine = (along * view.bend - lean) * rsqrtf(1 + lean * lean);
    return (atanf(lean) + asinf(fminf(fmaxf(sine, -1.0f), 1.0f))) / view.bend;
}

// The pixels, of `count`, between two positions that are counted from the middle one. Both ends are included.
__device__ inline int2 pixels_within(float low, float high, int count) {
    const float middle = 0.5f * (count - 1);
    return make_int2(fminf(fmaxf(ceilf(low + middle - MARGIN), 0.0f), count),
                     fmaxf(fminf(floorf(high + middle + MARGIN), count - 1), -1.0f));
}

__device__ inline void add_along_z(float (&sums)[RUN], float height, int z, float value) {
#pragma unroll
    for (int k = 0; k < RUN; ++k) sums[k] += hat(height - (z + k)) * value;
}

// The rows of an upright view's column share their path in the plane.
__device__ inline void add_upright_column(float (&sums)[RUN], const float* __restrict__ column, int2 rows,
                                          float3 of_column, const View& view, const Box& box, int3 voxel) {
    const Ray middle(view, of_column, 0);
    const int axis = fabsf(middle.direction.x) > __fmul_rn(fabsf(middle.direction.y), TIE_BREAK) ? 0 : 1;
    const float3 point = reorder(middle.point, axis), direction = reorder(middle.direction, axis);
    const int3 at = reorder(voxel, axis);
    const float inverse = __frcp_rn(direction.x), slice = held(at.x, view.hold);
    const float weight = hat(Line(point.x, inverse, point.y, direction.y).at(at.x) - at.y);
    if (weight == 0) return;
    for (int row = rows.x; row <= rows.y; ++row) {
        const Ray ray(view, of_column, row - 0.5f * (box.rows - 1));
        const float value = column[(long long)row * box.columns] * weight * ray.length(box.voxel, inverse);
        add_along_z(sums, Line(point.x, inverse, ray.point.z, ray.direction.z).at(slice), voxel.z, value);
    }
}

__device__ inline void add_ray(float (&sums)[RUN], float value, const Ray& ray, int hold, const Box& box, int3 voxel) {
    const int axis = ray.dominant_axis();
    const float3 point = reorder(ray.point, axis), direction = reorder(ray.direction, axis);
    const int3 at = reorder(voxel, axis);
    const float inverse = __frcp_rn(direction.x);
    const Line side(point.x, inverse, point.y, direction.y), height(point.x, inverse, point.z, direction.z);
    value *= ray.length(box.voxel, inverse);
    if (axis != 2) return add_along_z(sums, height.at(held(at.x, hold)), voxel.z, value * hat(side.at(at.x) - at.y));
#pragma unroll
    for (int k = 0; k < RUN; ++k) sums[k] += hat(side.at(at.x + k) - at.y) * hat(height.at(at.x + k) - at.z) * value;
}

__device__ inline void add_view(float (&sums)[RUN], const float* __restrict__ rays, const View& view, const Box& box,
                                int3 voxel) {
    const float3 offset = add_scaled(make_float3(voxel.x, voxel.y, voxel.z + MIDDLE), -1, view.point);
    const float depth = 1 + dot(view.to_depth, offset), least_depth = fabsf(depth) - reach(view.to_depth, view.kind);
    // Level with the source the shadow has no bound, and every ray is tried.
    float2 up = make_float2(-1e9f, 1e9f);
    int2 columns = make_int2(0, box.columns - 1);
    if (least_depth > 1e-4f) {
        const float inverse_depth = 1 / depth, widening = 1 / least_depth;
        up = shadow(view, view.to_row, offset, inverse_depth, widening);
        if (up.y < view.lowest_row - MARGIN || up.x > view.highest_row + MARGIN) return;
        const float2 along = shadow(view, view.to_column, offset, inverse_depth, widening);
        columns = pixels_within(column_of(view, along.x), column_of(view, along.y), box.columns);
    }
    for (int column = columns.x; column <= columns.y; ++column) {
        const float2 on_arc = arc(view, column - 0.5f * (box.columns - 1));
        const float3 of_column = column_offset(view, on_arc);
        const float shrink = 1 + on_arc.y * view.normal_on_detector.z, shift = on_arc.y * view.normal_on_detector.y;
        const int2 rows = pixels_within(up.x * shrink - shift, up.y * shrink - shift, box.rows);
        if (view.kind == UPRIGHT) {
            add_upright_column(sums, rays + column, rows, of_column, view, box, voxel);
            continue;
        }
        for (int row = rows.x; row <= rows.y; ++row) {
            const Ray ray(view, of_column, row - 0.5f * (box.rows - 1));
            add_ray(sums, rays[(long long)row * box.columns + column], ray, view.hold, box, voxel);
        }
    }
}

// Adds to the slices from `first_slice` on. `spans` has, for each run of those, the range of views that reach it.
extern "C" __global__ void back(const float* __restrict__ rays, float* __restrict__ volume,
                                const View* __restrict__ views, const int2* __restrict__ spans, int first_slice, Box box) {
    const unsigned across = (box.nx + blockDim.x - 1) / blockDim.x, down = (box.ny + blockDim.y - 1) / blockDim.y;
    const int run = blockIdx.x / across / down;
    const int3 voxel = make_int3(blockIdx.x % across * blockDim.x + threadIdx.x,
                                 blockIdx.x / across % down * blockDim.y + threadIdx.y, first_slice + run * RUN);
    const int2 span = spans[run];
    if (voxel.x >= box.nx || voxel.y >= box.ny || span.x >= span.y) return;
    float sums[RUN] = {};
    for (int v = span.x; v < span.y; ++v) {
        const View view = views[v];
        add_view(sums, rays + (long long)view.place * box.rows * box.columns, view, box, voxel);
    }
#pragma unroll
    for (int k = 0; k < RUN; ++k)
        if (voxel.z + k < box.nz) volume[((long long)(voxel.z + k) * box.ny + voxel.y) * box.nx + voxel.x] += sums[k];
}
