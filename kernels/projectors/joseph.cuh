// The rays of the native pair. jsct_gpu/projectors/view_table.py describes the model.
//
// Both projectors place their samples with these functions. Every operation names its rounding, so that the compiler
// cannot fuse them differently in the two.

constexpr float TIE_BREAK = 1.0001f;

// jsct_gpu/projectors/cuda/launches.py fills these.
struct __align__(16) View {
    float3 point, direction, column, normal, row;
    float bend, spread, hold;
    float3 to_column, to_row, to_depth;
    float3 normal_on_detector;  // `normal` through those three
    float lowest_row, highest_row;  // of the detector, projected on its tangent plane
    int level;  // no ray's dominant axis is z
    int first_slice, stop_slice;
    int place;  // among the rays' views; the table is sorted by first_slice
};

// A volume is (y, x, z). Each stack of nz voxels takes `pitch` values, a multiple of 4.
struct Box {
    int nx, ny, nz, pitch;
    float3 voxel;
    int rows, columns;
};

// Adds to the four voxels along z from `first` on, and leaves the padding as it is.
__device__ inline void add_quad(float* volume, const Box& box, int3 first, float4 sums) {
    float4* quad = (float4*)(volume + ((long long)first.y * box.nx + first.x) * box.pitch + first.z);
    const float4 old = *quad;
    const int real = box.nz - first.z;
    *quad = make_float4(old.x + sums.x, old.y + (real > 1 ? sums.y : 0), old.z + (real > 2 ? sums.z : 0),
                        old.w + (real > 3 ? sums.w : 0));
}

__device__ inline float hat(float distance) { return __saturatef(1 - fabsf(distance)); }

__device__ inline float from_middle(int pixel, int count) { return pixel - 0.5f * (count - 1); }

// Splits a position of less than 2^22 at its floor. Adding 1.5 * 2^23 leaves that in the low bits, and spares the
// conversion unit, which has a quarter of the adders' rate.
struct Cell {
    int index;
    float fraction;

    __device__ explicit Cell(float position, int origin = 0) {
        constexpr float SHIFT = 3 << 22;
        const float shifted = __fadd_rd(position, SHIFT);
        index = __float_as_int(shifted) - (__float_as_int(SHIFT) + origin);
        fraction = position - (shifted - SHIFT);
    }
};

// A column's distance along the detector's tangent (x), and in from it (y). The series hold to a half circle each way.
__device__ inline float2 arc(const View& view, float across) {
    const float half = __fmul_rn(0.5f, __fmul_rn(across, view.bend)), square = __fmul_rn(half, half);
    float sinc = 1.0f, cosine = 1.0f;
#pragma unroll
    for (int n = 12; n > 0; n -= 2) {
        sinc = __fmaf_rn(__fmul_rn(square, -1.0f / (n * (n + 1))), sinc, 1.0f);
        cosine = __fmaf_rn(__fmul_rn(square, -1.0f / (n * (n - 1))), cosine, 1.0f);
    }
    const float chord = __fmul_rn(across, sinc);
    return make_float2(__fmul_rn(chord, cosine), __fmul_rn(chord, __fmul_rn(half, sinc)));
}

__device__ inline float3 add_scaled(float3 base, float scale, float3 step) {
    return make_float3(__fmaf_rn(scale, step.x, base.x), __fmaf_rn(scale, step.y, base.y),
                       __fmaf_rn(scale, step.z, base.z));
}

struct Ray {
    float3 point, direction;

    __device__ Ray(const View& view, float across, float up) {
        const float2 on_arc = arc(view, across);
        const float3 of_column = add_scaled(add_scaled({0, 0, 0}, on_arc.x, view.column), on_arc.y, view.normal);
        const float3 offset = add_scaled(of_column, up, view.row);
        point = add_scaled(view.point, 1.0f, offset);
        direction = add_scaled(view.direction, view.spread, offset);
    }

    __device__ int dominant_axis() const {
        const float x = fabsf(direction.x), y = fabsf(direction.y);
        if (fabsf(direction.z) > __fmul_rn(fmaxf(x, y), TIE_BREAK)) return 2;
        return x > __fmul_rn(y, TIE_BREAK) ? 0 : 1;
    }

    // In millimetres, within one slice.
    __device__ float length(float3 voxel, float inverse) const {
        const float x = direction.x * voxel.x, y = direction.y * voxel.y, z = direction.z * voxel.z;
        return sqrtf(x * x + y * y + z * z) * fabsf(inverse);
    }
};

// With the dominant axis first (x), then the side (y), and z last unless it is dominant.
template <typename Triple>
__device__ inline Triple reorder(Triple t, int axis) {
    return axis == 0 ? t : axis == 1 ? Triple{t.y, t.x, t.z} : Triple{t.z, t.x, t.y};
}

// One coordinate of a ray, as a function of the slice.
struct Line {
    float start, slope;

    Line() = default;

    __device__ Line(float first_slice, float inverse, float position, float step) {
        slope = __fmul_rn(step, inverse);
        start = __fmaf_rn(-first_slice, slope, position);
    }

    __device__ float at(float slice) const { return __fmaf_rn(slope, slice, start); }

    // Narrows the range from x to y to where the line lies between `low` and `high`.
    __device__ float2 clip(float2 range, float low, float high) const {
        const float inverse = __fdividef(1, fabsf(slope) < 1e-12f ? 1e-12f : slope);
        const float enter = (low - start) * inverse, leave = (high - start) * inverse;
        return make_float2(fmaxf(range.x, fminf(enter, leave)), fminf(range.y, fmaxf(enter, leave)));
    }
};

// The middle of the run of slices that hold one z.
__device__ inline float held(int slice, int hold) { return (slice & -hold) + 0.5f * (hold - 1); }
