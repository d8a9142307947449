// The backprojection for upright detectors.
#include "upright_gather.cuh"

constexpr int PREPARED_ROWS = 16;  // by one thread; jsct_gpu/projectors/cuda/upright.py has the same

extern "C" __global__ void prepare_upright(const float* __restrict__ rays, const View* __restrict__ views,
                                           int view_count, Box box, Prepared prepared) {
    const unsigned i = blockIdx.x * blockDim.x + threadIdx.x, bands = (box.rows + PREPARED_ROWS - 1) / PREPARED_ROWS;
    const int column = i % box.columns, first_row = i / box.columns % bands * PREPARED_ROWS;
    const long long v = i / box.columns / bands;
    if (v >= view_count) return;
    const Path path(views[v], box, column);
    if (first_row == 0) prepared.paths[v * box.columns + column] = path;
    const float* from = rays + (long long)views[v].place * box.rows * box.columns + column;
    float* to = prepared.values + v * box.rows * prepared.row_stride + column;
    for (int row = first_row; row < min(first_row + PREPARED_ROWS, box.rows); ++row)
        to[(long long)row * prepared.row_stride] =
            from[(long long)row * box.columns] * path.length(box.voxel, from_middle(row, box.rows));
}

// `spans` has, for each chunk from the first on, the range of views that reach it.
extern "C" __global__ void __launch_bounds__(THREADS, LEAST_BLOCKS)
    upright_back(Prepared prepared, float* volume, const View* __restrict__ views, const int2* __restrict__ spans,
                 int first_chunk, Box box) {
    const int3 corner = corner_of_block(box, first_chunk);
    const int2 span = spans[corner.z / CHUNK - first_chunk];
    if (span.x >= span.y) return;  // the whole block, so no barrier waits for it
    backproject(prepared, views, span, box, corner,
                [&](int3 first, float4 sums) { add_quad(volume, box, first, sums); });
}
