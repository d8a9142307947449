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

extern "C" __global__ void add_surround(const float* __restrict__ values, float* __restrict__ out, float scale,
                                        int reach, Stencil stencil) {
    const Voxel voxel(stencil, blockIdx.x);
    if (!voxel.inside) return;
    const auto both = [&](int at, int size, long long jump) {
        return (at >= reach ? values[voxel.index - reach * jump] : 0.0f) +
               (at + reach < size ? values[voxel.index + reach * jump] : 0.0f);
    };
    out[voxel.index] += scale * (both(voxel.y, stencil.ny, (long long)stencil.nx * stencil.pitch) +
                                 both(voxel.x, stencil.nx, stencil.pitch) + both(voxel.z, stencil.nz, 1));
}

// s / hypot(s, own) for s = hypot(height, around) (x), and the derivative of `own` times that by `around` (y).
__device__ inline float2 saturation(float own, float around, float height) {
    const float level = sqrtf(around * around + height * height), inverse = rsqrtf(level * level + own * own);
    const float sine = own * inverse;
    return make_float2(level * inverse, sine * sine * sine * around * reciprocal(level));
}

extern "C" __global__ void relief_sum(double* partials, const float* __restrict__ roughness,
                                      const float* __restrict__ surround, const float* __restrict__ certainty,
                                      float top, double scale, long long size) {
    double sum = 0;
    for (long long i = blockIdx.x * blockDim.x + threadIdx.x; i < size; i += gridDim.x * blockDim.x) {
        const float own = roughness[i] * certainty[i], around = surround[i] * certainty[i];
        sum += roughness[i] * (saturation(own, around, 1 + top * certainty[i]).x - saturation(own, around, 1).x);
    }
    leave_partial(sum * scale, partials);
}

extern "C" __global__ void differentiate_relief(float* __restrict__ roughness, float* __restrict__ surround,
                                                const float* __restrict__ certainty, float top, Stencil stencil) {
    const Voxel voxel(stencil, blockIdx.x);
    if (!voxel.inside) return;
    const long long i = voxel.index;
    const float own = roughness[i] * certainty[i], around = surround[i] * certainty[i];
    const float2 upper = saturation(own, around, 1 + top * certainty[i]), lower = saturation(own, around, 1);
    roughness[i] = upper.x * upper.x * upper.x - lower.x * lower.x * lower.x;
    surround[i] = upper.y - lower.y;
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
