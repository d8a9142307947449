// FDK's backprojection. Backend.smear in jsct_gpu/devices/backend.py says what it adds.

constexpr int TABLE_WIDTH = 16;
constexpr float BEYOND = 1e-3f;  // what a view counts past its rows, for a voxel that no other view from there sees

// A thread takes one voxel, and all views. `weights` may be null.
extern "C" __global__ void smear(const float* __restrict__ rows, const float* __restrict__ table, float bend,
                                 float* sums, float* weights, int views, int height, int width,
                                 int nz, int ny, int nx, int pitch) {
    const long long voxel = (long long)blockIdx.x * blockDim.x + threadIdx.x, stack = voxel / pitch;
    const int z = voxel % pitch, x = stack % nx;
    if (z >= nz || stack >= (long long)ny * nx) return;
    const int y = stack / nx;
    float sum = 0, counted = 0;
    for (int view = 0; view < views; ++view) {
        const float* t = table + view * TABLE_WIDTH;
        const float up = t[0] * x + t[1] * y + t[2] * z + t[3], across = t[4] * x + t[5] * y + t[6] * z + t[7];
        const float depth = t[8] * x + t[9] * y + t[10] * z + t[11], square = depth * depth + (bend ? across * across : 0);
        const float scale = t[14] * rsqrtf(square), weight = (bend ? 1 : t[14]) / square;
        float row = t[12] + up * scale, share = t[15];
        if (weights) {
            const float far = fabsf(2 * row - (height - 1)) / height, inside = fmaxf(1 - far * far, 0);
            if (far >= 2) continue;
            share *= inside * inside + BEYOND * (2 - far) * (2 - far);
        }
        const float at = t[13] + (bend ? atan2f(across, depth) / bend : across * scale);
        if (!(at >= 0 && at < width - 1)) continue;
        row = fminf(fmaxf(row, 0), height - 1);
        const int low = row, left = at;
        const float* below = rows + ((long long)view * height + low) * width + left;
        const float* above = below + (low < height - 1 ? width : 0);
        const float on = at - left, first = below[0] + on * (below[1] - below[0]);
        sum += share * weight * (first + (row - low) * (above[0] + on * (above[1] - above[0]) - first));
        counted += share;
    }
    sums[voxel] += sum;
    if (weights) weights[voxel] += counted;
}
