// The adjoint of upright_forward.cu. It needs no atomics, and repeats bit for bit.
//
// A block owns TILE x TILE stacks of CHUNK voxels. It lists the lines that cross them: one for each view, column and
// run of held slices. It then works through that list in batches, each in two steps:
//
//     rays --(weights in z; a thread for each line)--> lines --(weights in the plane; one for each stack)--> sums
#include "bounds.cuh"
#include "upright.cuh"

constexpr int THREADS = TILE * TILE, CHUNK = 32;  // jsct_gpu/projectors/cuda/upright.py has the same
constexpr int LEAST_BLOCKS = 8;  // on a multiprocessor. That allows the registers to need no spills
constexpr int RUNS = TILE / HOLD;  // the lines of a column within a tile
constexpr int COLUMNS = THREADS / RUNS;  // in a batch
constexpr int LONGEST_LEAP = COLUMNS < 16 ? COLUMNS / 2 : 8;  // of the search for a stack's first column
constexpr int AT_ONCE = RUNS == 1 ? 3 : 1;  // columns for a stack. Where those have one line, upkeep dominates
constexpr int QUADS = CHUNK / 4;
constexpr int GUARD = 2;  // cells at each end of a line, for the weights that fall outside the chunk
constexpr int LINE_CELLS = CHUNK + 2 * GUARD;  // an odd number of quads, which spreads the lines over the banks
constexpr int COLUMN_CELLS = RUNS * LINE_CELLS + (RUNS == 1 ? 0 : 4);  // likewise

// The views of one launch, as `prepare_upright` leaves them.
struct Prepared {
    Path* paths;  // (view, column)
    float* values;  // (view, row, column): each ray's value times its length in a slice
    int row_stride;
};

// The columns of one view that may cross the block's voxels.
struct __align__(16) Footprint {
    int first_column, columns;
    // Where the columns pass each stack one after another, those with a miss within 1 can be searched for, and this
    // is 1. Beside or behind the source they may not: there it is endless, so that every column is tried.
    float limit;
};

// A column's path through the tile.
struct __align__(16) Crossing {
    float per_x, per_y, at_corner;
    unsigned marks;  // ALONG_X, and a bit for each quad that its first line reaches; the other quads hold zeros

    // How far the path passes beside a stack. Its sign is such that it grows from column to column.
    __device__ float miss(float2 stack) const { return at_corner + per_x * stack.x + per_y * stack.y; }
};

constexpr unsigned ALONG_X = 1u << 31;

struct Batch {
    Crossing crossings[COLUMNS];
    float unused[4 - GUARD];  // so that each line starts on a quad
    float cells[COLUMNS][COLUMN_CELLS];

    __device__ float4* line(unsigned column, unsigned run) {
        return (float4*)(cells[column] + run * LINE_CELLS + GUARD);
    }
};

__device__ inline Crossing crossing_of(const Path& path, int3 corner, unsigned quads) {
    const int3 at = reorder(corner, !path.along_x);
    const float per_slice = path.sense * path.side.slope, at_corner = path.sense * (path.side.at(at.x) - at.y);
    if (path.along_x) return {per_slice, -path.sense, at_corner, quads | ALONG_X};
    return {-path.sense, per_slice, at_corner, quads};
}

// Shares out a column's rows among the cells of a line, which starts at `first_z`. Returns the quads that they reach.
__device__ inline unsigned spread(float4* quads, const Line& heights, const Prepared& prepared, unsigned start,
                                  int rows, int first_z) {
#pragma unroll
    for (int q = 0; q < QUADS; ++q) quads[q] = make_float4(0, 0, 0, 0);
    float* line = (float*)quads;
    const float middle = 0.5f * (rows - 1);
    const float2 ups = heights.clip(make_float2(-middle, middle), first_z - 1.01f, first_z + CHUNK + 0.01f);
    const float low_row = ceilf(ups.x + middle), high_row = floorf(ups.y + middle);
    // The rows are taken in order of rising z, so a cell's sum stays in a register until it is whole.
    const bool rising = heights.slope >= 0;
    const float step = rising ? 1 : -1, first_row = rising ? low_row : high_row;
    const int lowest = Cell(heights.at(first_row - middle), first_z).index;
    const int highest = Cell(heights.at((rising ? high_row : low_row) - middle), first_z).index + 1;
    // The clip keeps every row within the guards. Checking so keeps even a wild geometry from writing outside them.
    if (!(low_row <= high_row) || lowest < -GUARD || highest >= CHUNK + GUARD) return 0;

    const int stride = rising ? prepared.row_stride : -prepared.row_stride, count = high_row - low_row + 1;
    unsigned at = start + (int)first_row * prepared.row_stride;
    float up = first_row - middle, lower = 0, upper = 0;
    int last = lowest;
#pragma unroll 4
    for (int n = 0; n < count; ++n, up += step, at += stride) {
        const Cell cell(heights.at(up), first_z);
        const float value = __ldg(prepared.values + at);
        const int jump = cell.index - last;
        if (jump) {
            line[last] = lower, lower = upper;
            if (jump > 1) line[last + 1] = upper, lower = 0;
            upper = 0;
        }
        lower += (1 - cell.fraction) * value, upper += cell.fraction * value, last = cell.index;
    }
    line[last] = lower, line[last + 1] = upper;
    return (2u << (max(highest, 0) >> 2)) - (1u << (max(lowest, 0) >> 2));
}

// Adds to one stack the batch's columns from `first` up to `stop`, which belong to one view.
__device__ inline void gather(float4 (&sums)[QUADS], Batch& batch, int first, int stop, float limit, uint2 stack) {
    const float2 place = make_float2(stack.x, stack.y);
    int column = first;
#pragma unroll
    for (int leap = LONGEST_LEAP; leap; leap /= 2) {
        const int next = min(column + leap, stop);
        if (batch.crossings[next - 1].miss(place) <= -limit) column = next;
    }
    for (; column < stop; column += AT_ONCE) {
        if (batch.crossings[column].miss(place) >= limit) break;
        float weights[AT_ONCE];
        const float4* lines[AT_ONCE];
        unsigned marks = 0;
#pragma unroll
        for (int n = 0; n < AT_ONCE; ++n) {
            const int own = n ? min(column + n, stop - 1) : column;
            const Crossing crossing = batch.crossings[own];
            weights[n] = own == column + n ? hat(crossing.miss(place)) : 0, marks |= crossing.marks;
            lines[n] = batch.line(own, RUNS == 1 ? 0 : (crossing.marks & ALONG_X ? stack.x : stack.y) / HOLD);
        }
#pragma unroll
        for (int q = 0; q < QUADS; ++q) {
            if (RUNS == 1 && !(marks & 1u << q)) continue;
#pragma unroll
            for (int n = 0; n < AT_ONCE; ++n) add_weighted(sums[q], weights[n], lines[n][q]);
        }
    }
}

// Goes through the batch's cells, so that neighbouring threads get neighbouring z.
template <typename Finish>
__device__ inline void hand_over(const float4 (&sums)[QUADS], Batch& batch, const Box& box, int3 corner,
                                 Finish finish) {
    float4* mine = batch.line(threadIdx.x / RUNS, threadIdx.x % RUNS);
#pragma unroll
    for (int q = 0; q < QUADS; ++q) mine[q] = sums[q];
    __syncthreads();  // every stack is in the cells
    static_assert(QUADS == TILE, "the threads cover one y at a time");
    const unsigned across = threadIdx.x / QUADS, quad = threadIdx.x % QUADS;
    const int x = corner.x + across, z = corner.z + 4 * quad;
    if (x >= box.nx || z >= box.nz) return;
#pragma unroll 1
    for (int y = corner.y, stack = across; y < min(corner.y + TILE, box.ny); ++y, stack += TILE)
        finish(make_int3(x, y, z), batch.line((unsigned)stack / RUNS, (unsigned)stack % RUNS)[quad]);
}

// The corner of a block's voxels. The launch's blocks begin at that chunk.
__device__ inline int3 corner_of_block(const Box& box, int first_chunk) {
    const unsigned across = (box.nx + TILE - 1) / TILE, down = (box.ny + TILE - 1) / TILE, row = blockIdx.x / across;
    return make_int3(blockIdx.x % across * TILE, row % down * TILE, (first_chunk + row / down) * CHUNK);
}

// Fills this thread's line of the batch, from one column of one of the launch's views.
__device__ inline void fill_line(Batch& batch, const Prepared& prepared, unsigned view, unsigned column, const Box& box,
                                 int3 corner) {
    const unsigned slot = threadIdx.x / RUNS, run = threadIdx.x % RUNS;
    const Path path = prepared.paths[view * box.columns + column];
    const Line heights = path.heights((path.along_x ? corner.x : corner.y) + run * HOLD);
    const unsigned start = view * box.rows * prepared.row_stride + column;
    const unsigned quads = spread(batch.line(slot, run), heights, prepared, start, box.rows, corner.z);
    if (run == 0) batch.crossings[slot] = crossing_of(path, corner, quads);
}

// Backprojects the views of `span`, and calls `finish` with the first voxel and the sums of each of the block's quads.
// All of a block's threads must call this, with the same arguments.
template <typename Finish>
__device__ inline void backproject(const Prepared& prepared, const View* __restrict__ views, int2 span, const Box& box,
                                   int3 corner, Finish finish) {
    __shared__ Batch batch;
    __shared__ Footprint footprints[THREADS];
    const unsigned me = threadIdx.x, slot = me / RUNS;
    const uint2 stack = make_uint2(me % TILE, me / TILE);

    // `count`, `view`, `stop_view` and `begin` are the same in every thread, so all reach each barrier.
    float4 sums[QUADS] = {};
    for (int first_view = span.x; first_view < span.y; first_view += THREADS) {
        const int count = min(THREADS, span.y - first_view);
        if (me < count) {
            constexpr float WIDE = 0.5f * (TILE - 1), HIGH = 0.5f * (CHUNK - 1);
            const Patch patch = {make_float3(corner.x + WIDE, corner.y + WIDE, corner.z + HIGH), WIDE, HIGH};
            const Bounds bounds(views[first_view + me], box, patch);
            const int columns = bounds.is_empty() ? 0 : bounds.columns.y - bounds.columns.x + 1;
            footprints[me] = {bounds.columns.x, columns, bounds.ahead ? 1 : 3e38f};
        }
        __syncthreads();  // the footprints are whole

        // `begin` is where the first column of `view` lies in the batch; before it, if an earlier batch had that.
        for (int view = 0, begin = 0; view < count;) {
            int stop_view = view, my_view = -1, my_column = 0;
            for (int end = begin; stop_view < count && end < COLUMNS; ++stop_view) {
                const int columns = footprints[stop_view].columns;
                if (end + columns > COLUMNS && columns <= COLUMNS / 2) break;  // a view in two batches costs twice
                if ((unsigned)(slot - end) < columns) my_view = stop_view, my_column = slot - end;
                end += columns;
            }
            if (my_view >= 0) {
                const int column = footprints[my_view].first_column + my_column;
                fill_line(batch, prepared, first_view + my_view, column, box, corner);
            }
            __syncthreads();  // the batch is whole

            for (; view < stop_view; ++view) {
                const Footprint footprint = footprints[view];
                const int end = begin + footprint.columns, first = max(begin, 0), stop = min(end, COLUMNS);
                if (first < stop) gather(sums, batch, first, stop, footprint.limit, stack);
                if (end > COLUMNS) break;
                begin = end;
            }
            begin = view < stop_view ? begin - COLUMNS : 0;
            __syncthreads();  // the batch and the footprints have been read, and may be replaced
        }
    }
    hand_over(sums, batch, box, corner, finish);
}
