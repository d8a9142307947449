// What every Jensen update does around its solver.
#include "stencil.cuh"

constexpr float LEAST_EXPECTED = 1e-3f;  // of b, for b + g; jsct_gpu/devices/cpu/voxels.py says why

// Declares a kernel that takes the backprojected residuals into the running sum, and moves its voxel by `step`, an
// expression in `here`, `b`, `g` and the arguments. The last term keeps a NaN visible.
#define JENSEN_KERNEL(name, step)                                                                                 \
    extern "C" __global__ void name(const float* __restrict__ x, float* __restrict__ out,                         \
                                    const float* __restrict__ backprojected_counts, float* total, float* fresh,   \
                                    float z, float delta, Stencil stencil) {                                      \
        const Voxel voxel(stencil, blockIdx.x);                                                                   \
        if (!voxel.inside) return;                                                                                \
        const float here = x[voxel.index], b = backprojected_counts[voxel.index];                                 \
        const float least = total ? (LEAST_EXPECTED - 1) * b : -b;                                                \
        const float g = at_least(least, take_residuals(total, fresh, voxel.index));                               \
        out[voxel.index] = at_least(0, here + (step)) + 0 * g;                                                    \
    }
