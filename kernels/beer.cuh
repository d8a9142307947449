// Beer's law and the residual table, for one ray.

// TableUse in jsct_gpu/devices/backend.py has the same bits.
constexpr int SUBTRACT = 1, STORE = 2;

struct RayData {
    const float* counts;
    const float* blank;
    float* table;
    long long blank_stride;  // between views; 0 where one view serves for all
    int use;
};

__device__ inline float residual(const RayData& data, long long view, long long pixel, long long pixels, float integral) {
    const long long i = view * pixels + pixel;
    // Not fminf, which would hide a NaN.
    const float exponent = integral < -80.0f ? 80.0f : -integral;
    const float fresh = data.blank[view * data.blank_stride + pixel] * expf(exponent) - data.counts[i];
    const float passed_on = data.use & SUBTRACT ? fresh - data.table[i] : fresh;
    if (data.use & STORE) data.table[i] = fresh;
    return passed_on;
}

__device__ inline long long thread_number() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }
