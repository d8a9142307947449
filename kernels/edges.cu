// The kernels that look at edges. jsct_gpu/devices/backend.py says what each does.
#include "partial_sums.cuh"
#include "stencil.cuh"

extern "C" __global__ void add_voxel_penalties(const float* __restrict__ x, float* __restrict__ out, float delta,
                                               Stencil stencil) {
    const Voxel voxel(stencil, blockIdx.x);
    if (!voxel.inside) return;
    float total = 0;
#pragma unroll
    for (int n = 0; n < NEIGHBORS; ++n) {
        const float2 step = neighbor(x, stencil, voxel, n);
        const float ratio = fabsf(step.x) * reciprocal(delta);
        total += step.y * (ratio - log1pf(ratio));
    }
    out[voxel.index] += total * (delta * delta / 2);
}

__device__ inline float height_of(const Voxel& voxel, const float* roughness, const float* certainty,
                                  const Stencil& stencil) {
    float mean = roughness[voxel.index];
#pragma unroll
    for (int n = 0; n < NEIGHBORS; ++n) mean -= neighbor(roughness, stencil, voxel, n).x * (1.0f / 7);
    return mean * certainty[voxel.index];
}

extern "C" __global__ void relief_shares(float* __restrict__ out, const float* __restrict__ roughness,
                                         const float* __restrict__ certainty, float low, float high, Stencil stencil) {
    const Voxel voxel(stencil, blockIdx.x);
    if (!voxel.inside) return;
    const float height = height_of(voxel, roughness, certainty, stencil);
    const float lower = height * reciprocal(low), upper = height * reciprocal(high);
    out[voxel.index] = reciprocal(1 + upper * upper) - reciprocal(1 + lower * lower);
}

extern "C" __global__ void relief_sum(double* partials, const float* __restrict__ roughness,
                                      const float* __restrict__ certainty, double low, double high, double scale,
                                      unsigned blocks, Stencil stencil) {
    double sum = 0;
    for (unsigned block = blockIdx.x; block < blocks; block += gridDim.x) {
        const Voxel voxel(stencil, block);
        if (!voxel.inside) continue;
        const double height = height_of(voxel, roughness, certainty, stencil);
        if (height > 0) sum += (high * atan(height / high) - low * atan(height / low)) / certainty[voxel.index];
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
