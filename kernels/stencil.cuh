// A voxel of a (y, x, z) volume and its neighbours. NEIGHBORS, 6 or 26, is defined at compilation.

// Divides 32-bit numbers by a product with 2^63 / divisor, rounded up, at a third of a division's cost.
struct Divisor {
    unsigned long long inverse;
    __device__ unsigned into(unsigned number) const { return __umul64hi(2ull * number, inverse); }
};

struct Stencil {
    int nx, ny, nz, pitch;  // each stack of nz voxels takes `pitch` values
    unsigned each_thread, blocks;  // the voxels that a thread takes, and the blocks for each y
    Divisor by_blocks, by_pitch;
    float weights[8];  // with the strength, by the axes that a neighbour lies along: 1 for x, 2 for y, 4 for z
};

// A thread's first voxel. Each block lies within one y, which spares its threads a 64-bit division.
struct Voxel {
    int x, y, z;
    long long index;
    bool inside;

    __device__ Voxel(const Stencil& stencil, unsigned block) {
        y = stencil.by_blocks.into(block);
        const unsigned within = ((block - y * stencil.blocks) * blockDim.x + threadIdx.x) * stencil.each_thread;
        x = stencil.by_pitch.into(within), z = within - x * stencil.pitch;
        index = (long long)y * (unsigned)(stencil.nx * stencil.pitch) + within;
        inside = x < stencil.nx && z < stencil.nz;
    }

    __device__ Voxel(const Stencil& stencil, int3 at)
        : x(at.x), y(at.y), z(at.z), index(((long long)y * stencil.nx + x) * stencil.pitch + z), inside(true) {}
};

// To the last bit but one, in a single instruction where an exact division takes ten.
__device__ inline float reciprocal(float value) {
    float result;
    asm("rcp.approx.ftz.f32 %0, %1;" : "=f"(result) : "f"(value));
    return result;
}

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
    const long long jump = ((long long)y * stencil.nx + x) * stencil.pitch + z;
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
