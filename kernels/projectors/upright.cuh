// A column of an upright detector, whose rows step along z. All its rays share one path in the plane.
// HOLD, the slices that hold one z, is defined at compilation. The file that includes this has included joseph.cuh.

constexpr int TILE = 8;  // slices. Within those the side is counted from near the ray, which keeps its precision

__device__ inline void add_weighted(float4& sum, float weight, float4 values) {
    sum = make_float4(sum.x + weight * values.x, sum.y + weight * values.y, sum.z + weight * values.z,
                      sum.w + weight * values.w);
}

struct __align__(16) Path {
    Line side, height;  // the height of the detector's middle
    Line row_step;  // in z, from one row to the next
    int along_x;
    float sense;  // the sign with which the side, less a voxel's, grows from column to column

    __device__ Path(const View& view, const Box& box, int column) {
        const Ray ray(view, from_middle(column, box.columns), 0);
        along_x = fabsf(ray.direction.x) > __fmul_rn(fabsf(ray.direction.y), TIE_BREAK);
        const float3 point = reorder(ray.point, !along_x), direction = reorder(ray.direction, !along_x);
        const float inverse = __frcp_rn(direction.x);
        side = Line(point.x, inverse, point.y, direction.y);
        height = Line(point.x, inverse, point.z, direction.z);
        row_step = Line(point.x, inverse, view.row.z, __fmul_rn(view.spread, view.row.z));
        const bool leftward = view.direction.x * view.column.y > view.direction.y * view.column.x;
        sense = leftward == (along_x == direction.x > 0) ? 1 : -1;
    }

    // Each row's z, as a function of its distance from the detector's middle, in the slices held from `first` on.
    __device__ Line heights(float first) const {
        const float middle = first + 0.5f * (HOLD - 1);
        Line of_row;
        of_row.start = height.at(middle), of_row.slope = row_step.at(middle);
        return of_row;
    }

    // Of one row's ray within one slice, in millimetres.
    __device__ float length(float3 voxel, float up) const {
        const float3 size = reorder(voxel, !along_x);
        const float across = side.slope * size.y, climb = (height.slope + up * row_step.slope) * size.z;
        return sqrtf(size.x * size.x + across * across + climb * climb);
    }
};
