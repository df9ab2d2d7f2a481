// The sums of a least-squares fit of the PSF; backends/protocol.py defines them.

#include "common.cuh"
#include "psf.cuh"
#include "rings.cuh"
#include "totals.cuh"

constexpr int THREADS = 256;
constexpr float NEIGHBOUR_ERROR = 0.015f;

// The PSF's patterns, a constant and the data.
constexpr int TERMS = PATTERNS + 2;
// In the order of `StarSums.of_rows`: the upper triangle of the terms' products comes first.
enum Sum { OTHERS = TERMS * (TERMS + 1) / 2, BLANK, CLIPPED, SUMS };

// One warp a piece, which is a row of (source, top, bottom, left, right) and gets its own row of sums.
// `probes` has the rows of `StarProbes`. With `alone`, there is no model.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
compare_stars(const float* image, const float* model, int alone, int width, const float* ellipses,
              const long long* starts, const float* values, float rings_a_pixel, const float* stars, const float* core,
              const float* wings, const int* psf_sizes, const float* probes, const int* pieces, int piece_count,
              double* piece_sums) {
    if (this_warp() >= piece_count) return;
    const int* piece = pieces + 5 * this_warp();
    int top = piece[1], tall = piece[2] - top;
    int left = piece[3], wide = piece[4] - left;
    const float* centre = ellipses + 5LL * piece[0];
    const float* probe = probes + 7LL * piece[0];
    Star star(piece[0], stars, core, wings, psf_sizes, centre[0] + probe[5], centre[1] + probe[6]);
    float radius = probe[0], variance = probe[1], per_star = probe[2], per_count = probe[3], ceiling = probe[4];

    Total sums[SUMS] = {};
    for (int pixel = this_lane(); pixel < tall * wide; pixel += WARP) {
        int y = top + pixel / wide;
        int x = left + pixel % wide;
        float dx = x - star.x, dy = y - star.y;
        if (!(dx * dx + dy * dy < radius * radius)) continue;
        Patterns patterns = star.patterns(y, x);
        float light = patterns.of[0], seen = image[y * width + x];
        if (!(seen < ceiling)) {
            sums[BLANK] += is_blank(seen) ? light : 0.0f;
            sums[CLIPPED] += is_blank(seen) ? 0.0f : light;
            continue;
        }
        float others = 0;
        if (!alone) {
            // Read afresh for each pixel, since the sums leave no registers to keep it in.
            Profile profile(latest(piece), ellipses, starts, values, rings_a_pixel);
            float own = star.is_drawn_at(y, x) ? star.flux * light : 0.0f;
            if (star.x != profile.x || star.y != profile.y)
                own = Star(latest(piece), stars, core, wings, psf_sizes, profile.x, profile.y).light(y, x);
            others = model[y * width + x] - profile.at(y, x).own - own;
        }
        float doubt = NEIGHBOUR_ERROR * others;
        float weight = 1 / (variance + per_star * fmaxf(light, 0) + per_count * fmaxf(others, 0) + doubt * doubt);
        sums[OTHERS] += weight * light * others;

        float terms[TERMS] = {light, patterns.of[1], patterns.of[2], patterns.of[3], 1, seen - others};
        int product = 0;
#pragma unroll
        for (int first = 0; first < TERMS; ++first)
#pragma unroll
            for (int second = first; second < TERMS; ++second)
                sums[product++] += weight * terms[first] * terms[second];
    }
    double total = one_total_a_lane(sums);
    if (this_lane() < SUMS) piece_sums[SUMS * this_warp() + this_lane()] = total;
}
