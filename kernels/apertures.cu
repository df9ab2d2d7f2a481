// Sums over elliptical apertures, sharp or tapered; geometry/apertures.py defines them.

#include "common.cuh"
#include "psf.cuh"
#include "rings.cuh"
#include "totals.cuh"

constexpr int CELL = 32, THREADS = 256, WARPS = THREADS / WARP;

__device__ inline double clamped(double share) { return fmin(fmax(share, 0.0), 1.0); }

// What a circle about 0 shares with a triangle: twice the signed area of a smaller triangle; and sectors, whose
// angles add up to that of (cos, sin).
struct Wedge {
    double triangle, cos, sin;
};

// For the triangle of 0, (u, v) and (u + du, v + dv). A pixel's four nearly cancel, so this is in double precision.
__device__ inline Wedge wedge(double u, double v, double du, double dv, double radius) {
    double length = du * du + dv * dv;
    double along = u * du + v * dv;
    double cross = u * dv - v * du;
    double root = sqrt(fmax(radius * radius * length - cross * cross, 0.0));
    double per_length = 1 / length;
    double enters = clamped((-along - root) * per_length);
    double leaves = clamped((root - along) * per_length);

    // The side lies outside the circle before it enters and after it leaves. Each stretch turns by some angle.
    double start = u * u + v * v;
    double cos1 = enters > 0 ? start + enters * along : 1.0;
    double sin1 = enters * cross;
    double cos2 = leaves < 1 ? start + (1 + leaves) * along + leaves * length : 1.0;
    double sin2 = (1 - leaves) * cross;
    return {(leaves - enters) * cross, cos1 * cos2 - sin1 * sin2, sin1 * cos2 + cos1 * sin2};
}

// In the ellipse's round frame, a pixel is a parallelogram about (u, v) with the sides (a, b) and (b, c).
// Unless it is `near` the centre, its sectors make less than half a turn, and one arctangent serves them all.
__device__ inline double overlap(double u, double v, double a, double b, double c, double radius, bool near) {
    u -= (a + b) / 2;
    v -= (b + c) / 2;
    double area = 0, cos = 1, sin = 0, du = a, dv = b;
#pragma unroll 1
    for (int side = 0; side < 4; ++side) {
        Wedge found = wedge(u, v, du, dv, radius);
        double turned = cos * found.cos - sin * found.sin;
        sin = sin * found.cos + cos * found.sin;
        cos = turned;
        area += found.triangle;
        if (near || side == 3) {
            area += radius * radius * atan2(sin, cos);
            cos = 1;
            sin = 0;
        }
        u += du;
        v += dv;
        double sign = side == 0 ? 1.0 : -1.0;
        du = sign * (side % 2 ? a : b);
        dv = sign * (side % 2 ? b : c);
    }
    return area / (2 * (a * c - b * b));
}

// In the order of `ApertureSums`.
enum Sum { KNOWN, BLANK, SQUARED, RESIDUAL, OWN, HIDDEN, OWN_SQUARED, OTHERS, SUMS };

// One warp a piece, which is a row of (aperture, top, bottom, left, right) and gets its own row of sums.
// `apertures` has rows of (x, y, a, b, c, radius, floor).
extern "C" __global__ void __launch_bounds__(THREADS, 2)
aperture_sums(const float* image, const float* model, int width, const float* ellipses, const long long* starts,
              const float* values, float rings_a_pixel, const float* stars, const float* core,
              const float* wings, const int* psf_sizes, const int* sources, const float* apertures,
              const float* taper, int taper_length, const int* pieces, int piece_count, double* piece_sums) {
    __shared__ unsigned short all_edges[WARPS][CELL * CELL];
    if (this_warp() >= piece_count) return;
    const int* piece = pieces + 5 * this_warp();
    int top = piece[1], tall = piece[2] - top;
    int left = piece[3], wide = piece[4] - left;
    Profile profile(sources[piece[0]], ellipses, starts, values, rings_a_pixel);
    Star star(sources[piece[0]], stars, core, wings, psf_sizes, profile.x, profile.y);

    const float* row = apertures + 7LL * piece[0];
    float a = row[2], b = row[3], c = row[4];
    float radius = row[5], floor = row[6];
    float long_u = a + fabsf(b), long_v = c + fabsf(b);
    float corner = taper_length ? 0.0f : sqrtf(long_u * long_u + long_v * long_v) * 0.5f;
    float steps_a_pixel = (taper_length - 1) / radius;

    // The pixels that a sharp edge may cross cost far more than the rest. They are listed, and done last by all lanes.
    unsigned short* edges = all_edges[threadIdx.x / WARP];
    int edge_count = 0, plain_turns = divided_up(tall * wide, WARP);
    Total sums[SUMS] = {};
    for (int turn = 0; turn < plain_turns + divided_up(edge_count, WARP); ++turn) {
        bool on_edges = turn >= plain_turns;
        int place = (on_edges ? turn - plain_turns : turn) * WARP + this_lane();
        bool counts = place < (on_edges ? edge_count : tall * wide);
        int pixel = on_edges && counts ? edges[place] : place;
        int y = top + pixel / wide;
        int x = left + pixel % wide;
        float dx = x - row[0], dy = y - row[1];
        float u = a * dx + b * dy, v = b * dx + c * dy;
        float distance = sqrtf(u * u + v * v);
        counts &= distance < radius + corner;
        if (!on_edges) {
            unsigned crossed = __ballot_sync(ALL_LANES, counts && distance > radius - corner);
            if (has_bit(crossed, this_lane())) edges[edge_count + __popc(crossed & bits_below(this_lane()))] = pixel;
            counts &= !has_bit(crossed, this_lane());
            edge_count += __popc(crossed);
            __syncwarp();
        }
        if (!counts) continue;

        float weight = 1;
        if (on_edges) {
            weight = overlap(u, v, a, b, c, radius, distance < 2 * corner);
        } else if (taper_length) {
            int step = min((int)(distance * steps_a_pixel), taper_length - 2);
            weight = between(taper[step], taper[step + 1], distance * steps_a_pixel - step);
        }
        float own = profile.at(y, x).own + star.light(y, x);
        float seen = image[y * width + x], drawn = model[y * width + x];
        if (is_blank(seen)) {
            sums[BLANK] += weight;
            sums[HIDDEN] += weight * own;
            continue;
        }
        sums[KNOWN] += weight;
        sums[SQUARED] += weight * weight;
        sums[RESIDUAL] += weight * (seen - drawn - floor);
        sums[OWN] += weight * own;
        sums[OWN_SQUARED] += weight * weight * own;
        sums[OTHERS] += weight * (drawn - own);
    }
    double total = one_total_a_lane(sums);
    if (this_lane() < SUMS) piece_sums[SUMS * this_warp() + this_lane()] = total;
}
