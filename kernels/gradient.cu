// The voxel updates that need only the penalty's gradient. jsct_gpu/devices/backend.py says what each does.
#include "quads.cuh"

extern "C" __global__ void gradient_step(const float* __restrict__ x, float* __restrict__ out, float* total,
                                         float* fresh, float lipschitz, float delta, Stencil stencil) {
    const Voxel first(stencil, blockIdx.x);
    if (!first.inside) return;
    const PenaltyGradient penalty(x, stencil, first, delta);
    Quad sum = Quad::load(fresh, first.index), next;
    const Quad earlier = total ? Quad::load(total, first.index) : Quad{};
#pragma unroll
    for (int k = 0; k < 4; ++k) {
        sum.at[k] += earlier.at[k];
        const float moved = penalty.here.at[k] + (sum.at[k] - penalty.slope.at[k]) / lipschitz;
        next.at[k] = first.z + k < stencil.nz ? at_least(0, moved) : 0;
    }
    next.store(out, first.index), Quad{}.store(fresh, first.index);
    if (total) sum.store(total, first.index);
}

extern "C" __global__ void momentum_step(Momentum momentum, Stencil stencil) {
    const Voxel first(stencil, blockIdx.x);
    if (first.inside) momentum.take(stencil, first, {});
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
