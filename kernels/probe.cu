// If this runs, the compiler knows the GPU, and the GPU takes our work.
extern "C" __global__ void probe(int* answer) { *answer = 1; }
