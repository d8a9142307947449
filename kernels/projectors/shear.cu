// Slides each row along itself, from a wider detector to the real one; or the adjoint of that, the other way.
// jsct_gpu/projectors/sheared.py says what for.

// Keys's cubic.
__device__ inline float tap(float distance) {
    const float d = fabsf(distance);
    return d < 1 ? (1.5f * d - 2.5f) * d * d + 1 : d < 2 ? ((2.5f - 0.5f * d) * d - 4) * d + 2 : 0;
}

// A block takes some columns of one row of one view. `shifts` is (row, column) of the real detector.
extern "C" __global__ void shear(const float* __restrict__ source, float* target, const float* __restrict__ shifts,
                                 int rows, int source_columns, int target_columns) {
    const int own = blockIdx.y * blockDim.x + threadIdx.x, margin = (source_columns - target_columns) / 2;
    if (own >= target_columns) return;
    const bool adjoint = margin < 0;
    const int columns = min(source_columns, target_columns), level = own + margin;
    source += (long long)blockIdx.x * source_columns, shifts += (long long)(blockIdx.x % rows) * columns;
    const float shift = adjoint ? -shifts[min(max(level, 0), columns - 1)] : shifts[own];
    const int nearest = level + __float2int_rn(shift);
    float sum = 0;
    for (int other = max(nearest - 2, 0); other <= min(nearest + 2, source_columns - 1); ++other)
        sum += tap(other - level + (adjoint ? shifts[other] : -shift)) * source[other];
    target[(long long)blockIdx.x * target_columns + own] = sum;
}
