// The voxel updates that need only the penalty's gradient. jsct_gpu/devices/backend.py says what each does.
#include "stencil.cuh"

// The gradient (x), and the curvature of the separable parabola that touches the penalty from above (y).
__device__ inline float2 penalty_gradient(const Neighborhood& near, float inverse_delta) {
    float slope = 0, curvature = 0;
#pragma unroll
    for (int n = 0; n < NEIGHBORS; ++n) {
        const float weighted = near.weights[n] / (1 + fabsf(near.differences[n]) * inverse_delta);
        slope += weighted * near.differences[n];
        curvature += weighted;
    }
    return make_float2(slope, 2 * curvature);
}

extern "C" __global__ void gradient_step(const float* __restrict__ x, float* __restrict__ out, float* total, float* fresh,
                                         float lipschitz, float delta, Stencil stencil) {
    const Voxel voxel(stencil, blockIdx.x);
    if (!voxel.inside) return;
    const long long i = voxel.index;
    const float slope = penalty_gradient(Neighborhood(x, stencil, voxel), 1 / delta).x;
    out[i] = at_least(0, x[i] + (take_residuals(total, fresh, i) - slope) / lipschitz);
}

extern "C" __global__ void momentum_step(float* __restrict__ x, const float* __restrict__ ahead, float* __restrict__ out,
                                         const float* __restrict__ anchor, float* fresh,
                                         const float* __restrict__ data_curvature, float gain, float step, float momentum,
                                         float delta, Stencil stencil) {
    const Voxel voxel(stencil, blockIdx.x);
    if (!voxel.inside) return;
    const long long i = voxel.index;
    const float2 penalty = penalty_gradient(Neighborhood(ahead, stencil, voxel), 1 / delta);
    const float curvature = data_curvature[i] + penalty.y;
    const float downhill = anchor[i] + take_residuals(nullptr, fresh, i) * gain - penalty.x;
    const float next = at_least(0, ahead[i] + (curvature > 0 ? downhill * step / curvature : 0));
    out[i] = next + (next - x[i]) * momentum;
    x[i] = next;
}

extern "C" __global__ void add_roughness_product(const float* __restrict__ x, float* __restrict__ out, float scale,
                                                 Stencil stencil) {
    const Voxel voxel(stencil, blockIdx.x);
    if (!voxel.inside) return;
    const Neighborhood near(x, stencil, voxel);
    float product = 0;
#pragma unroll
    for (int n = 0; n < NEIGHBORS; ++n) product += near.differences[n];
    out[voxel.index] += scale * product;
}
