// Bounds on the pixels whose rays can touch a patch of voxels. They may be too wide, but never too narrow.
#include "joseph.cuh"

constexpr float MARGIN = 0.02f;  // pixels, for rounding

// Voxels around `middle`, whose centres lie within `half_width` of it in x and y, and `half_height` in z.
struct Patch {
    float3 middle;
    float half_width, half_height;

    // The most that a linear function changes between the middle and a sample that touches the patch.
    __device__ float reach(float3 gradient, bool level) const {
        const float x = fabsf(gradient.x), y = fabsf(gradient.y);
        const float in_z = half_height + 1.12f;  // a held sample lies up to 0.1 voxel off its ray
        return half_width * (x + y) + (level ? fmaxf(x, y) : x + y) + in_z * fabsf(gradient.z);
    }
};

__device__ inline float dot(float3 a, float3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

// The pixels, of `count`, between two positions that are counted from the middle one. Both ends are included.
__device__ inline int2 pixels_within(float low, float high, int count) {
    const float middle = 0.5f * (count - 1);
    return make_int2(fminf(fmaxf(ceilf(low + middle - MARGIN), 0.0f), count),
                     fmaxf(fminf(floorf(high + middle + MARGIN), count - 1), -1.0f));
}

// The column, from the middle one, of the ray through a point of the tangent plane.
__device__ inline float column_of(const View& view, float along) {
    if (view.bend == 0) return along;
    const float lean = view.normal_on_detector.x - along * view.normal_on_detector.z;
    const float sine = (along * view.bend - lean) * rsqrtf(1 + lean * lean);
    return __fdividef(atanf(lean) + asinf(fminf(fmaxf(sine, -1.0f), 1.0f)), view.bend);
}

struct Bounds {
    int2 columns, rows;  // both ends are included
    bool ahead;  // the whole patch lies on the detector's side of the source

    __device__ Bounds(const View& view, const Box& box, const Patch& patch) {
        const float3 offset = add_scaled(patch.middle, -1, view.point);
        const float depth = 1 + dot(view.to_depth, offset);
        const float least_depth = fabsf(depth) - patch.reach(view.to_depth, view.level);
        columns = make_int2(0, box.columns - 1), rows = make_int2(0, box.rows - 1);
        ahead = least_depth > 1e-4f && depth > 0;
        if (!(least_depth > 1e-4f)) return;  // level with the source the footprint has no bound

        const float inverse_depth = __fdividef(1, depth), widening = __fdividef(1, least_depth);
        const auto on_tangent_plane = [&](float3 to_plane) {
            const float middle = dot(to_plane, offset) * inverse_depth;
            const float half = patch.reach(add_scaled(to_plane, -middle, view.to_depth), view.level) * widening;
            return make_float2(middle - half, middle + half);
        };
        const float2 up = on_tangent_plane(view.to_row);
        if (up.y < view.lowest_row - MARGIN || up.x > view.highest_row + MARGIN) {
            columns.y = -1;
            return;
        }
        const float2 along = on_tangent_plane(view.to_column);
        columns = pixels_within(column_of(view, along.x), column_of(view, along.y), box.columns);
        rows = view.bend == 0 ? pixels_within(up.x, up.y, box.rows) : rows_on_arc(view, box, up);
    }

    __device__ bool is_empty() const { return columns.x > columns.y || rows.x > rows.y; }

  private:
    // A row is linear in how far its column lies in from the tangent plane, so the extremes of that bound it.
    __device__ int2 rows_on_arc(const View& view, const Box& box, float2 up) const {
        const float left = from_middle(columns.x, box.columns), right = from_middle(columns.y, box.columns);
        const float least = arc(view, fmaxf(fmaxf(left, -right), 0.0f)).y, most = arc(view, fmaxf(-left, right)).y;
        const float3 normal = view.normal_on_detector;
        const float low = up.x * normal.z - normal.y, high = up.y * normal.z - normal.y;
        return pixels_within(up.x + fminf(least * low, most * low), up.y + fmaxf(least * high, most * high), box.rows);
    }
};
