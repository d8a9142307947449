// The backprojection for upright detectors, fused with the momentum step. The sums never go to memory, and the step's
// traffic overlaps with other blocks' arithmetic.
#include "quads.cuh"
#include "upright_gather.cuh"

// Its blocks cover the whole volume. `spans` has the range of views for `chunks` chunks, from the first on.
extern "C" __global__ void __launch_bounds__(THREADS, LEAST_BLOCKS)
    upright_step(Prepared prepared, Momentum momentum, Stencil stencil, const View* __restrict__ views,
                 const int2* __restrict__ spans, int first_chunk, int chunks, Box box) {
    const int3 corner = corner_of_block(box, 0);
    const unsigned chunk = corner.z / CHUNK - first_chunk;
    const int2 span = chunk < chunks ? spans[chunk] : make_int2(0, 0);
    backproject(prepared, views, span, box, corner, [&](int3 first, float4 sums) {
        momentum.take(stencil, Voxel(stencil, first), {sums.x, sums.y, sums.z, sums.w});
    });
}
