// The adjoint of joseph_forward.cu, as a gather: it needs no atomics, and repeats bit for bit.
//
// A thread owns RUN voxels along z. For each view it bounds their footprint on the detector, and weighs the rays there
// as the forward projector does.
#include "bounds.cuh"

constexpr int RUN = 8;  // jsct_gpu/projectors/cuda/general.py has the same

struct __align__(16) Lines {
    Line side, height;
};

struct __align__(8) Load {
    float value;  // times the ray's length in a slice
    int axis;
};

// The rays of one launch, as `prepare_rays` leaves them: (view, row, column). Many voxels use each.
struct Prepared {
    Lines* lines;
    Load* loads;
};

extern "C" __global__ void prepare_rays(const float* __restrict__ rays, const View* __restrict__ views, int view_count,
                                        Box box, Prepared prepared) {
    const unsigned i = blockIdx.x * blockDim.x + threadIdx.x, pixels = (unsigned)box.rows * box.columns;
    if (i / pixels >= view_count) return;
    const View& view = views[i / pixels];
    const unsigned pixel = i % pixels;
    const Ray ray(view, from_middle(pixel % box.columns, box.columns), from_middle(pixel / box.columns, box.rows));
    const int axis = ray.dominant_axis();
    const float3 point = reorder(ray.point, axis), direction = reorder(ray.direction, axis);
    const float inverse = __frcp_rn(direction.x);
    prepared.lines[i] = {Line(point.x, inverse, point.y, direction.y), Line(point.x, inverse, point.z, direction.z)};
    prepared.loads[i] = {rays[(long long)view.place * pixels + pixel] * ray.length(box.voxel, inverse), axis};
}

// `middle` has the x and y at which level rays hold their z.
__device__ inline void add_ray(float (&sums)[RUN], Lines ray, Load load, float3 voxel, float2 middle) {
    if (load.axis == 2) {
#pragma unroll
        for (int k = 0; k < RUN; ++k)
            sums[k] += hat(ray.side.at(voxel.z + k) - voxel.x) * hat(ray.height.at(voxel.z + k) - voxel.y) * load.value;
        return;
    }
    const float weight = hat(ray.side.at(load.axis ? voxel.y : voxel.x) - (load.axis ? voxel.x : voxel.y));
    if (weight == 0) return;
    const float height = ray.height.at(load.axis ? middle.y : middle.x) - voxel.z, value = weight * load.value;
#pragma unroll
    for (int k = 0; k < RUN; ++k) sums[k] += hat(height - k) * value;
}

// `spans` has, for each run from the first on, the range of views that reach it.
extern "C" __global__ void back(Prepared prepared, float* __restrict__ volume, const View* __restrict__ views,
                                const int2* __restrict__ spans, int first_run, Box box) {
    const unsigned across = (box.nx + blockDim.x - 1) / blockDim.x, down = (box.ny + blockDim.y - 1) / blockDim.y;
    const int run = blockIdx.x / across / down, z = (first_run + run) * RUN;
    const int x = blockIdx.x % across * blockDim.x + threadIdx.x;
    const int y = blockIdx.x / across % down * blockDim.y + threadIdx.y;
    const int2 span = spans[run];
    if (x >= box.nx || y >= box.ny || span.x >= span.y) return;
    const float3 voxel = make_float3(x, y, z);
    const Patch patch = {make_float3(x, y, z + 0.5f * (RUN - 1)), 0, 0.5f * (RUN - 1)};
    float sums[RUN] = {};
    for (int v = span.x; v < span.y; ++v) {
        const View view = views[v];
        const Bounds bounds(view, box, patch);
        if (bounds.is_empty()) continue;
        const float2 middle = make_float2(held(x, view.hold), held(y, view.hold));
        for (int row = bounds.rows.x; row <= bounds.rows.y; ++row) {
            const unsigned start = ((unsigned)v * box.rows + row) * box.columns;
#pragma unroll 1
            for (unsigned i = start + bounds.columns.x; i <= start + bounds.columns.y; ++i)
                add_ray(sums, prepared.lines[i], prepared.loads[i], voxel, middle);
        }
    }
#pragma unroll
    for (int k = 0; k < RUN; k += 4)
        if (z + k < box.nz) add_quad(volume, box, {x, y, z + k}, {sums[k], sums[k + 1], sums[k + 2], sums[k + 3]});
}
