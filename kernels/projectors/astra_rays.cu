// Rays to and from ASTRA. Ours are (view, row, column); its are (row, view, column).
#include "beer.cuh"

// Each of ASTRA's views is a sector of one of ours, `width` columns wide. A view's last sector may overhang.
struct Sectors {
    int count, each_view, width, rows, columns;
};

// Where element i of ASTRA's array lies in ours. `places` numbers its sectors among those of our views.
struct Place {
    long long view, pixel, pixels;
    bool in_array, on_detector;

    __device__ Place(long long i, const int* places, const Sectors& sectors) {
        const int place = places[i / sectors.width % sectors.count];
        const long long row = i / sectors.width / sectors.count;
        const int column = place % sectors.each_view * sectors.width + i % sectors.width;
        view = place / sectors.each_view;
        pixel = row * sectors.columns + column;
        pixels = (long long)sectors.rows * sectors.columns;
        in_array = row < sectors.rows;
        on_detector = in_array && column < sectors.columns;
    }
};

// Without counts it passes the line integrals on; with them, the residuals.
extern "C" __global__ void from_astra(const float* theirs, float* rays, const int* places, Sectors sectors,
                                      RayData data) {
    const long long i = thread_number();
    const Place at(i, places, sectors);
    if (!at.on_detector) return;
    rays[at.view * at.pixels + at.pixel] =
        data.counts ? residual(data, at.view, at.pixel, at.pixels, theirs[i]) : theirs[i];
}

extern "C" __global__ void to_astra(const float* rays, float* theirs, const int* places, Sectors sectors) {
    const long long i = thread_number();
    const Place at(i, places, sectors);
    if (at.in_array) theirs[i] = at.on_detector ? rays[at.view * at.pixels + at.pixel] : 0.0f;
}
