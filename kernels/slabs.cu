// Between a volume, which is (y, x, z), and a slab of its slices as (z, y, x): what callers and ASTRA hold.

constexpr int SIDE = 32, ROWS_AT_ONCE = 4;  // jsct_gpu/devices/cuda/slabs.py launches that many

// `from` has `rows` x `columns` values, and `to` takes their transpose, or adds it.
extern "C" __global__ void transpose(const float* __restrict__ from, long long from_stride, float* __restrict__ to,
                                     long long to_stride, unsigned rows, unsigned columns, int adding) {
    __shared__ float tile[SIDE][SIDE + 1];
    const unsigned across = (columns + SIDE - 1) / SIDE, lane = threadIdx.x;
    const unsigned first_row = blockIdx.x / across * SIDE, first_column = blockIdx.x % across * SIDE;
    if (first_column + lane < columns)
        for (unsigned i = threadIdx.y; i < min(SIDE, rows - first_row); i += ROWS_AT_ONCE)
            tile[i][lane] = from[(first_row + i) * from_stride + first_column + lane];
    __syncthreads();  // the tile is whole; no thread has left
    if (first_row + lane < rows)
        for (unsigned i = threadIdx.y; i < min(SIDE, columns - first_column); i += ROWS_AT_ONCE) {
            float& target = to[(first_column + i) * to_stride + first_row + lane];
            target = adding ? target + tile[lane][i] : tile[lane][i];
        }
}
