// A voxel of a (z, y, x) volume and its neighbours. NEIGHBORS, 6 or 26, is defined at compilation.

struct Stencil {
    int nx, ny, nz;
    float weights[8];  // with the strength, by the axes that a neighbour lies along: 1 for x, 2 for y, 4 for z
};

// Each block lies within one slice, which spares its threads a 64-bit division.
struct Voxel {
    int x, y, z;
    long long index;
    bool inside;

    __device__ Voxel(const Stencil& stencil, unsigned block) {
        const unsigned plane = (unsigned)stencil.nx * stencil.ny, blocks = (plane + blockDim.x - 1) / blockDim.x;
        const unsigned within = block % blocks * blockDim.x + threadIdx.x;
        x = within % stencil.nx, y = within / stencil.nx, z = block / blocks;
        index = (long long)z * plane + within;
        inside = within < plane;
    }
};

// Neighbour n's step along an axis. The second half of the neighbours mirrors the first.
__device__ constexpr int step_of(int n, int axis) {
    if (NEIGHBORS == 6) return (n < 3 ? n : 5 - n) != axis ? 0 : n < 3 ? -1 : 1;
    const int cell = n < 13 ? n : n + 1;
    return (axis == 0 ? cell : axis == 1 ? cell / 3 : cell / 9) % 3 - 1;
}

// The voxel less its neighbour n (x), and that neighbour's weight (y), which is 0 past the grid.
__device__ inline float2 neighbor(const float* __restrict__ volume, const Stencil& stencil, const Voxel& voxel, int n) {
    const int x = step_of(n, 0), y = step_of(n, 1), z = step_of(n, 2);
    const bool inside = (unsigned)(voxel.x + x) < stencil.nx && (unsigned)(voxel.y + y) < stencil.ny &&
                        (unsigned)(voxel.z + z) < stencil.nz;
    const float weight = inside ? stencil.weights[x * x + 2 * y * y + 4 * z * z] : 0.0f;
    const long long jump = ((long long)z * stencil.ny + y) * stencil.nx + x;
    return make_float2(weight > 0 ? volume[voxel.index] - volume[voxel.index + jump] : 0.0f, weight);
}

// Loops over these are unrolled, so that they stay in registers.
struct Neighborhood {
    float differences[NEIGHBORS], weights[NEIGHBORS];

    __device__ Neighborhood(const float* __restrict__ volume, const Stencil& stencil, const Voxel& voxel) {
#pragma unroll
        for (int n = 0; n < NEIGHBORS; ++n) {
            const float2 found = neighbor(volume, stencil, voxel, n);
            differences[n] = found.x, weights[n] = found.y;
        }
    }
};

// What was just backprojected, added to the running sum if there is one. Clears `fresh` for the next subset.
__device__ inline float take_residuals(float* total, float* fresh, long long i) {
    float g = fresh[i];
    fresh[i] = 0;
    if (total) total[i] = g += total[i];
    return g;
}

// Unlike fmaxf, this keeps a NaN visible.
__device__ inline float at_least(float floor, float value) { return floor > value ? floor : value; }
