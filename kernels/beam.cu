// Counts that one energy alone would have given. jsct_gpu/devices/cpu/beams.py has the same for the CPU.
#include "beer.cuh"

constexpr int FIRST_STEPS = 3;
constexpr float TINY = 1e-35f;

struct Beam {
    const float* weights;  // (energy, column)
    const float* curves;   // (2, energy)
    int energies, columns;
    float floor, photon, own_share;  // the last is NaN for a scan on its own
};

// With the slope of its negative logarithm, for more matter of the same mixture, or as `own_share` says.
struct Transmission {
    float passed = 0, slope = 0;

    __device__ Transmission(const Beam& beam, int column, float integral, float heavy) {
        heavy = fminf(fmaxf(heavy, -0.1f * integral), 1.1f * integral);
        const float share = fminf(fmaxf(heavy / fmaxf(integral, 1e-6f), 0.0f), 1.0f);
        float more = 0;
        for (int k = 0; k < beam.energies; ++k) {
            const float light = beam.curves[k], excess = beam.curves[beam.energies + k];
            const float decay = expf(fminf(-(integral * light + heavy * excess), 80.0f));
            const float term = beam.weights[k * beam.columns + column] * decay;
            passed += term, slope += term * light, more += term * excess;
        }
        slope += fmaxf(share * more, beam.own_share * more);
        passed = fmaxf(passed, TINY), slope = fmaxf(slope / passed, 0.02f);
    }
};

// `data` holds the measured counts. `integrals`, `heavy` and `backgrounds` may be null.
extern "C" __global__ void correct(int* corrected, float* integrals, const float* heavy, long long count,
                                   long long pixels, RayData data, const float* backgrounds,
                                   long long background_stride, Beam beam) {
    const long long i = thread_number();
    if (i >= count) return;
    const long long view = i / pixels;
    const unsigned pixel = i - view * pixels, column = pixel % beam.columns;
    const Measured ray(data, view, pixel, pixels);
    const float blank = ray.blank > 0 ? ray.blank : 1;
    const float background = backgrounds ? backgrounds[view * background_stride + pixel] : 0;
    float moved = 0;
    if (integrals) {
        const Transmission now(beam, column, integrals[i], heavy ? heavy[i] : 0);
        const float expected = blank * now.passed + background;
        moved = integrals[i] + (logf(expected + beam.floor) - logf(fmaxf(ray.counts + beam.floor, TINY))) / now.slope;
        integrals[i] = logf(blank / expected);
    } else {
        const float direct = fmaxf(ray.counts - background, fminf(ray.counts, sqrtf(beam.photon * background)) / 2);
        for (int step = 0; step < FIRST_STEPS; ++step) {
            const Transmission now(beam, column, moved, 0);
            moved += logf(now.passed / fmaxf(direct / blank, TINY)) / now.slope;
        }
        if (direct == 0) moved = 1e30f;
    }
    const int mask = data.variance > 0 ? ERROR_BITS : 0, extra = __float_as_int(data.counts[i]) & mask;
    corrected[i] = (__float_as_int(ray.blank * expf(-fmaxf(moved, -10.0f))) + mask / 2) & ~mask | extra;
}
