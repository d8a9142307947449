// The penalty's gradient and the momentum step, for a quad: four voxels along z, which one load fetches.
#include "stencil.cuh"

struct Quad {
    float at[4];

    __device__ static Quad load(const float* volume, long long index) {
        const float4 values = *(const float4*)(volume + index);
        return {values.x, values.y, values.z, values.w};
    }

    __device__ void store(float* volume, long long index) const {
        *(float4*)(volume + index) = make_float4(at[0], at[1], at[2], at[3]);
    }
};

// The gradient, and half the curvature of the separable parabola that touches the penalty from above.
struct PenaltyGradient {
    Quad here, slope = {}, half_curvature = {};

    __device__ PenaltyGradient(const float* volume, const Stencil& stencil, const Voxel& first, float delta)
        : here(Quad::load(volume, first.index)) {
        const float inverse_delta = reciprocal(delta);
#pragma unroll
        for (int n = 0; n < 9; ++n) {
            const int x = n % 3 - 1, y = n / 3 - 1, reach = NEIGHBORS == 26 || n == 4;  // along z
            if (NEIGHBORS == 6 && x && y) continue;
            const bool inside = (unsigned)(first.x + x) < stencil.nx && (unsigned)(first.y + y) < stencil.ny;
            const long long index = first.index + (inside ? ((long long)y * stencil.nx + x) * stencil.pitch : 0);
            const Quad beside = n == 4 ? here : Quad::load(volume, index);
#pragma unroll
            for (int m = -reach; m < 4 + reach; ++m) {
                // Padding may hold anything. With no reach, it meets only other padding.
                const bool real = !reach || m == 0 || (unsigned)(first.z + m) < stencil.nz;
                const float value = !real ? 0 : m < 0 || m > 3 ? volume[index + m] : beside.at[m & 3];
#pragma unroll
                for (int k = 0; k < 4; ++k) {
                    const int z = m - k, axes = x * x + 2 * y * y + 4 * z * z;
                    if (z * z > reach || !axes) continue;
                    const float weight = inside && real ? stencil.weights[axes] : 0, difference = here.at[k] - value;
                    const float weighted = weight * reciprocal(1 + fabsf(difference) * inverse_delta);
                    slope.at[k] += weighted * difference, half_curvature.at[k] += weighted;
                }
            }
        }
    }
};

// `Backend.momentum_step` in jsct_gpu/devices/backend.py says what these are.
struct Momentum {
    float *x, *ahead, *out, *anchor, *fresh, *curvature;
    float gain, step, momentum, delta;

    // `pending` is a backprojection that has not been added to `fresh`. Only this quad is written, and never `ahead`.
    __device__ void take(const Stencil& stencil, const Voxel& first, Quad pending) const {
        const long long i = first.index;
        const PenaltyGradient penalty(ahead, stencil, first, delta);
        const Quad old = Quad::load(x, i), anchored = Quad::load(anchor, i), added = Quad::load(fresh, i);
        const Quad of_data = Quad::load(curvature, i);
        Quad next, further;
#pragma unroll
        for (int k = 0; k < 4; ++k) {
            const float both = of_data.at[k] + 2 * penalty.half_curvature.at[k];
            const float downhill = anchored.at[k] + (added.at[k] + pending.at[k]) * gain - penalty.slope.at[k];
            const float moved = penalty.here.at[k] + (both > 0 ? __fdividef(downhill * step, both) : 0);
            next.at[k] = k == 0 || first.z + k < stencil.nz ? at_least(0, moved) : 0;
            further.at[k] = next.at[k] + (next.at[k] - old.at[k]) * momentum;
        }
        next.store(x, i), further.store(out, i);
        if (added.at[0] != 0 || added.at[1] != 0 || added.at[2] != 0 || added.at[3] != 0) Quad{}.store(fresh, i);
    }
};
