// A block's share of a sum in float64. `finish` in sums.cu folds the shares.

constexpr int THREADS = 128;  // jsct_gpu/devices/cuda/kernels.py launches that many

__device__ inline double fold(double a, double b, bool take_largest) {
    return !take_largest ? a + b : a > b || a != a ? a : b;
}

__device__ inline void leave_partial(double value, double* partials, bool take_largest = false) {
    __shared__ double values[THREADS];
    values[threadIdx.x] = value;
    __syncthreads();
    if (threadIdx.x == 0) {
        for (int i = 1; i < THREADS; ++i) value = fold(value, values[i], take_largest);
        partials[blockIdx.x] = value;
    }
    __syncthreads();
}

#define FOR_MY_SHARE(i, count) \
    for (long long i = (long long)blockIdx.x * THREADS + threadIdx.x; i < (count); i += (long long)gridDim.x * THREADS)
