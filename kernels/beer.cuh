// Beer's law, the likelihood and the residual table, for one ray. jsct_gpu/devices/likelihood.py describes the
// likelihood, and has the same constants.

// TableUse in jsct_gpu/devices/backend.py has the same bits.
constexpr int SUBTRACT = 1, STORE = 2;
constexpr float SHARE = 0.15f, ERROR_LEVELS = 32;
constexpr int ERROR_BITS = 0xff;

struct RayData {
    const float* counts;
    const float* blank;
    float* table;
    long long blank_stride;  // between views; 0 where one view serves for all
    int use;
    float variance, photon, temper;
};

struct Measured {
    float counts, blank, variance;

    __device__ Measured(const RayData& data, long long view, long long pixel, long long pixels) {
        const int bits = __float_as_int(data.counts[view * pixels + pixel]), mask = data.variance > 0 ? ERROR_BITS : 0;
        const float extra = (bits & mask) * (1 / ERROR_LEVELS);
        counts = __int_as_float(bits & ~mask);
        blank = data.blank[view * data.blank_stride + pixel];
        variance = data.variance * (1 + extra * extra);
    }
};

__device__ inline float residual(const RayData& data, long long view, long long pixel, long long pixels, float integral) {
    const long long i = view * pixels + pixel;
    const Measured ray(data, view, pixel, pixels);
    // Not fminf, which would hide a NaN.
    const float exponent = -data.temper * integral, decay = expf(exponent > 80.0f ? 80.0f : exponent);
    float fresh = fmaf(ray.blank, decay, -ray.counts);
    if (data.variance > 0) fresh /= 1 + ray.variance * (SHARE * ray.blank * decay + (1 - SHARE) * ray.counts);
    const float passed_on = data.use & SUBTRACT ? fresh - data.table[i] : fresh;
    if (data.use & STORE) data.table[i] = fresh;
    return passed_on;
}

__device__ inline long long thread_number() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }
