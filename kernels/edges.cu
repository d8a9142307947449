// The kernels that look at edges. jsct_gpu/devices/backend.py says what each does.
#include "partial_sums.cuh"
#include "stencil.cuh"

extern "C" __global__ void relief_gradient(const float* __restrict__ x, float* __restrict__ out,
                                           const float* __restrict__ guide, const float* __restrict__ certainty,
                                           float delta, float low, float high, Stencil stencil) {
    const Voxel voxel(stencil, blockIdx.x);
    if (!voxel.inside) return;
    float slope = 0;
#pragma unroll
    for (int n = 0; n < NEIGHBORS; ++n) {
        const float2 step = neighbor(x, stencil, voxel, n);
        const float mean = certainty[voxel.index] - 0.5f * neighbor(certainty, stencil, voxel, n).x;
        const float edge = neighbor(guide, stencil, voxel, n).x * mean;
        const float lower = edge * reciprocal(low), upper = edge * reciprocal(high);
        const float whole = step.y * step.x * reciprocal(1 + fabsf(step.x) * reciprocal(delta));
        slope += whole * (reciprocal(1 + upper * upper) - reciprocal(1 + lower * lower));
    }
    out[voxel.index] = slope;
}

// The integral of r / (1 + r) / (1 + (scale r)^2) up to `ratio`.
__device__ inline double leveled(double ratio, double scale) {
    const double edge = ratio * scale;
    return (atan(edge) / scale + log1p(edge * edge) / 2 - log1p(ratio)) / (1 + scale * scale);
}

extern "C" __global__ void negative_relief(double* partials, const float* __restrict__ x,
                                           const float* __restrict__ certainty, double delta, double low,
                                           double high, unsigned blocks, Stencil stencil) {
    double sum = 0;
    for (unsigned block = blockIdx.x; block < blocks; block += gridDim.x) {
        const Voxel voxel(stencil, block);
        if (!voxel.inside) continue;
#pragma unroll
        for (int n = 0; n < NEIGHBORS / 2; ++n) {
            const float2 step = neighbor(x, stencil, voxel, n);
            const double ratio = fabsf(step.x) / delta;
            const double mean = (certainty[voxel.index] - 0.5 * neighbor(certainty, stencil, voxel, n).x) * delta;
            if (ratio > 0 && mean > 0) sum -= step.y * (leveled(ratio, mean / high) - leveled(ratio, mean / low));
        }
    }
    leave_partial(sum * delta * delta, partials);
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
