// The kernels that look at edges. jsct_gpu/devices/backend.py says what each does.
#include "partial_sums.cuh"
#include "stencil.cuh"

__device__ inline float voxel_penalty(const float* __restrict__ x, const Voxel& voxel, float delta,
                                      const Stencil& stencil) {
    float total = 0;
#pragma unroll
    for (int n = 0; n < NEIGHBORS; ++n) {
        const float2 step = neighbor(x, stencil, voxel, n);
        const float ratio = fabsf(step.x) * reciprocal(delta);
        total += step.y * (ratio - log1pf(ratio));
    }
    return total * (delta * delta / 2);
}

extern "C" __global__ void add_voxel_penalties(const float* __restrict__ x, float* __restrict__ out, float delta,
                                               Stencil stencil) {
    const Voxel voxel(stencil, blockIdx.x);
    if (voxel.inside) out[voxel.index] += voxel_penalty(x, voxel, delta, stencil);
}

extern "C" __global__ void relief_sum(double* partials, const float* __restrict__ x,
                                      const float* __restrict__ certainty, float delta, double top, double scale,
                                      unsigned blocks, Stencil stencil) {
    double sum = 0;
    for (unsigned block = blockIdx.x; block < blocks; block += gridDim.x) {
        const Voxel voxel(stencil, block);
        if (!voxel.inside) continue;
        const double height = voxel_penalty(x, voxel, delta, stencil) * certainty[voxel.index];
        if (height > 0) sum += (top * atan(height / top) - atan(height)) / certainty[voxel.index];
    }
    leave_partial(sum * scale, partials);
}

extern "C" __global__ void weighted_gradient(const float* __restrict__ x, const float* __restrict__ weights,
                                             float* __restrict__ out, float delta, Stencil stencil) {
    const Voxel voxel(stencil, blockIdx.x);
    if (!voxel.inside) return;
    float slope = 0;
#pragma unroll
    for (int n = 0; n < NEIGHBORS; ++n) {
        const float2 step = neighbor(x, stencil, voxel, n);
        const float mean = weights[voxel.index] - 0.5f * neighbor(weights, stencil, voxel, n).x;
        slope += mean * step.y * step.x * reciprocal(1 + fabsf(step.x) * reciprocal(delta));
    }
    out[voxel.index] = slope;
}

extern "C" __global__ void exchange(const float* __restrict__ whole, const float* __restrict__ part,
                                    float* __restrict__ out, Stencil stencil) {
    const Voxel voxel(stencil, blockIdx.x);
    if (!voxel.inside) return;
    const float mine = whole[voxel.index], my_part = part[voxel.index];
    float gained = 0;
#pragma unroll
    for (int n = 0; n < NEIGHBORS; ++n) {
        const float other = mine - neighbor(whole, stencil, voxel, n).x;
        const float its_part = my_part - neighbor(part, stencil, voxel, n).x;
        const float ratio = fmaxf(fminf(mine, other), 0.0f) / fmaxf(fmaxf(mine, other), 1e-30f);
        gained += (mine < other ? its_part * ratio - my_part : its_part - my_part * ratio) * ratio * ratio;
    }
    out[voxel.index] = my_part + gained * (1.0f / 7);
}
