// The forward projector for upright detectors. A team of 8 lanes takes a band of one column's rows:
//
//     volume --(weights in the plane; a lane sums 4 z over the held slices)--> line --(weights in z)--> rays
#include "beer.cuh"
#include "joseph.cuh"
#include "upright.cuh"

constexpr int TEAM = 8, TEAMS = 16;  // jsct_gpu/projectors/cuda/upright.py launches that many
constexpr int WINDOW = 4 * TEAM;  // slices of z in a line
constexpr int ROWS_EACH = 4;  // at most, for a lane
constexpr int LEAST_BLOCKS = __CUDA_ARCH__ >= 1000 ? 3 : 6;  // on a multiprocessor: the most that need no spills

// The volume in quads of z, with the column's dominant axis first. 32 bits index 64 GB that way.
struct Stacks {
    int slices, width;
    unsigned slice_stride, side_stride;

    __device__ Stacks(const Box& box, bool along_x) {
        const unsigned x_stride = box.pitch / 4, y_stride = x_stride * box.nx;
        slices = along_x ? box.nx : box.ny, width = along_x ? box.ny : box.nx;
        slice_stride = along_x ? x_stride : y_stride, side_stride = along_x ? y_stride : x_stride;
    }
};

// A path through one tile's slices, at one quad of z. Its side is counted from the stack where it enters.
struct Passage {
    Line side;
    float lowest, highest;  // the lower of two neighbouring stacks that both lie inside the grid
    unsigned entry;

    __device__ Passage(const Path& path, const Stacks& stacks, int tile, int quad) : side(path.side) {
        const float at_tile = side.at(tile), origin = floorf(at_tile);
        side.start = at_tile - origin, lowest = -origin, highest = stacks.width - 2 - origin;
        entry = tile * stacks.slice_stride + (int)origin * stacks.side_stride + quad;
    }

    // The weights fade where the path leaves the grid.
    __device__ void add_slice(float4& sum, const float4* __restrict__ volume, const Stacks& stacks, int k) const {
        const float position = side.at(k), lower = fminf(fmaxf(floorf(position), lowest), highest);
        const float4* stack = volume + (entry + k * stacks.slice_stride + (int)lower * stacks.side_stride);
        add_weighted(sum, hat(position - lower), __ldg(stack));
        add_weighted(sum, hat(position - lower - 1), __ldg(stack + stacks.side_stride));
    }

    // Over the slices held from `first` on, of which the grid may have fewer.
    __device__ float4 sum(const float4* __restrict__ volume, const Stacks& stacks, int first, int stop) const {
        float4 total = {0, 0, 0, 0};
        if (HOLD == 1 || first + HOLD <= stop) {
#pragma unroll
            for (int k = 0; k < HOLD; ++k) add_slice(total, volume, stacks, first + k);
        } else {
#pragma unroll 1
            for (int k = first; k < stop; ++k) add_slice(total, volume, stacks, k);
        }
        return total;
    }
};

// The lowest and the highest z of the rows from `first_up` to `last_up`, over one tile's slices.
__device__ inline float2 heights_within(const Path& path, int tile, float first_up, float last_up) {
    const Line near = path.heights(tile), far = path.heights(tile + (TILE - HOLD));
    const float a = near.at(first_up), b = near.at(last_up), c = far.at(first_up), d = far.at(last_up);
    if (HOLD == TILE) return make_float2(fminf(a, b), fmaxf(a, b));
    constexpr float ROUNDING = 0.01f;  // of the runs in between
    return make_float2(fminf(fminf(a, b), fminf(c, d)) - ROUNDING, fmaxf(fmaxf(a, b), fmaxf(c, d)) + ROUNDING);
}

// Without counts it writes line integrals; with them, residuals. A band has `band_rows` rows, and is fastest if those
// span one window.
extern "C" __global__ void __launch_bounds__(TEAM * TEAMS, LEAST_BLOCKS)
    upright_forward(const float4* __restrict__ volume, float* rays, const View* __restrict__ views, int view_count,
                    int band_rows, Box box, RayData data) {
    __shared__ float4 lines[TEAMS][TEAM + 2];  // the spare quads put a warp's teams in different banks
    const unsigned groups = (box.columns + TEAMS - 1) / TEAMS, lane = threadIdx.x % TEAM, team = threadIdx.x / TEAM;
    const int column = blockIdx.x % groups * TEAMS + team, first_row = blockIdx.x / groups / view_count * band_rows;
    if (column >= box.columns) return;  // a whole team, so none of its lanes is waited for
    const View& view = views[blockIdx.x / groups % view_count];
    const unsigned team_mask = 0xffu << (threadIdx.x & 24);
    float* line = &lines[team][0].x;

    const Path path(view, box, column);
    const Stacks stacks(box, path.along_x);
    const int rows = min(band_rows, box.rows - first_row);
    const float first_up = from_middle(first_row, box.rows), last_up = first_up + (rows - 1), my_up = first_up + lane;
    const float2 inside = path.side.clip(make_float2(0, stacks.slices - 1), -1.25f, stacks.width + 0.25f);
    const int stop = inside.x <= inside.y && view.first_slice < view.stop_slice ? (int)inside.y + 1 : 0;

    // The bounds of all three loops are the same for every lane of a team, so all reach each barrier.
    float integrals[ROWS_EACH] = {};
    for (int tile = (int)fminf(inside.x, stacks.slices) & -TILE; tile < stop; tile += TILE) {
        const float2 reached = heights_within(path, tile, first_up, last_up);
        const int low = max(__float2int_rd(reached.x), -1), high = min(__float2int_rd(reached.y), box.nz - 1);
        if (low > high) continue;
        const int slices = stacks.slices - tile;
        // A row needs two neighbouring z. Further windows overlap by a quad, and leave out the rows already served.
        for (int base = low & -4, served = 0;; base += WINDOW - 4, served = 3) {
            const int z = base + 4 * lane, real = box.nz - z;
            const bool needed = z <= high + 1 && (unsigned)z < box.nz;
            const Passage passage(path, stacks, tile, z >> 2);
#pragma unroll
            for (int first = 0; first < TILE; first += HOLD) {
                if (first && first >= slices) break;
                float4 sum = {0, 0, 0, 0};
                if (needed) sum = passage.sum(volume, stacks, first, slices);
                __syncwarp(team_mask);  // the team has read the last line, which this one replaces
                lines[team][lane] = sum;
                if ((unsigned)real < 4)  // past the real voxels lies padding, which may hold anything
#pragma unroll 1
                    for (int k = real; k < 4; ++k) line[4 * lane + k] = 0;
                __syncwarp(team_mask);  // the line is whole

                const Line heights = path.heights(tile + first);
#pragma unroll
                for (int n = 0; n < ROWS_EACH; ++n) {
                    if (n && n * TEAM >= rows) break;
                    const Cell cell(heights.at(my_up + n * TEAM), base + served);
                    if ((unsigned)cell.index >= WINDOW - 1 - served) continue;
                    const float* pair = line + served + cell.index;
                    integrals[n] += (1 - cell.fraction) * pair[0];
                    integrals[n] += cell.fraction * pair[1];
                }
            }
            if (high < base + WINDOW - 1) break;
        }
    }

    const long long pixels = (long long)box.rows * box.columns;
#pragma unroll
    for (int n = 0; n < ROWS_EACH; ++n) {
        if (n * TEAM + lane >= rows) break;
        const long long pixel = (long long)(first_row + n * TEAM + lane) * box.columns + column;
        const float integral = integrals[n] * path.length(box.voxel, my_up + n * TEAM);
        rays[view.place * pixels + pixel] =
            data.counts ? residual(data, view.place, pixel, pixels, integral) : integral;
    }
}
