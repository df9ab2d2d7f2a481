// Sources as elliptical profiles; backends/protocol.py describes the sums.
// Work is cut into squares of 32 x 32 pixels, so that a giant galaxy spreads over many blocks.

#include "common.cuh"
#include "psf.cuh"
#include "rings.cuh"
#include "totals.cuh"

constexpr int CELL = 32, THREADS = 256, WARPS = THREADS / WARP;

// One block a cell of the image. Each pixel adds the cell's profiles in their order, so no sum depends on the
// schedule. With `find_owners`, `out` gets the brightest profile's number in place of the sum's bits.
extern "C" __global__ void __launch_bounds__(THREADS)
draw_profiles(const float* ellipses, const long long* starts, const float* values, float rings_a_pixel,
              const float* stars, const float* core, const float* wings, const int* psf_sizes,
              const long long* cell_starts, const int* members, int height, int width, int find_owners, int* out) {
    constexpr int ROWS = CELL / WARPS;
    Shape shape{height, width};
    int cells_across = divided_up(width, CELL);
    int top = blockIdx.x / cells_across * CELL + threadIdx.x / WARP * ROWS;
    int x = blockIdx.x % cells_across * CELL + this_lane();

    float light[ROWS] = {};
    int owner[ROWS] = {};
    for (long long member = cell_starts[blockIdx.x]; member < cell_starts[blockIdx.x + 1]; ++member) {
        int number = members[member];
        Profile profile(number, ellipses, starts, values, rings_a_pixel);
        Star star(number, stars, core, wings, psf_sizes, profile.x, profile.y);
#pragma unroll
        for (int row = 0; row < ROWS; ++row) {
            Place at = profile.at(top + row, x);
            float starlight = star.light(top + row, x);
            if (!find_owners) {
                light[row] = light[row] + at.own + starlight;
            } else if (at.own + starlight > light[row]) {
                light[row] = at.own + starlight;
                owner[row] = number + 1;
            }
        }
    }
#pragma unroll
    for (int row = 0; row < ROWS; ++row)
        if (shape.contains(top + row, x))
            out[shape.index(top + row, x)] = find_owners ? owner[row] : __float_as_int(light[row]);
}

// In the order of `RingSums` and `SourceSums`.
enum RingSum { AREA, WEIGHT, MISFIT, RING_SUMS };
enum SourceSum { WINDOW, OTHERS, LIGHT, X, Y, XX, YY, XY, BLANK, STRETCH_COS, STRETCH_SIN, STRETCH_WEIGHT, SOURCE_SUMS };

// A piece spans fewer rings than this, so each of them has a slot of its own at ring % SLOTS.
constexpr int SLOTS = 64;

// One warp's sums for the rings of its piece. A pixel gives to the ring just inside it and to the next, and both
// gifts are kept in the first one's slot. Atomics on shared floats would retry for every lane that shares a ring, so
// those lanes hand their gifts to the first among them.
struct RingSlots {
    static constexpr int GIFTS = 2 * RING_SUMS;

    int ring[SLOTS];
    Total sums[GIFTS][SLOTS];
    float share[WARP], weight[WARP], misfit[WARP];

    // Every lane must call each of these.
    __device__ void clear() {
        for (int slot = this_lane(); slot < SLOTS; slot += WARP) {
            ring[slot] = -1;
            for (int gift = 0; gift < GIFTS; ++gift) sums[gift][slot] = {};
        }
    }

    __device__ void add(const Place& at, float own_weight, float own_misfit) {
        int slot = at.inner % SLOTS;
        unsigned fellows = __ballot_sync(ALL_LANES, at.inside);
        for (int bit = 1; bit < SLOTS; bit *= 2) {
            unsigned with_bit = __ballot_sync(ALL_LANES, slot & bit);
            fellows &= slot & bit ? with_bit : ~with_bit;
        }
        share[this_lane()] = at.share;
        weight[this_lane()] = own_weight;
        misfit[this_lane()] = own_misfit;
        __syncwarp();  // every gift is laid out
        if (at.inside && !(fellows & bits_below(this_lane()))) gather(at.inner, slot, fellows);
        __syncwarp();  // and every slot is whole again
    }

    __device__ void flush(double* ring_sums) const {
        for (int slot = this_lane(); slot < SLOTS; slot += WARP) {
            if (ring[slot] < 0) continue;
            for (int gift = 0; gift < GIFTS; ++gift)
                atomicAdd(&ring_sums[RING_SUMS * ring[slot] + gift], sums[gift][slot].value());
        }
    }

    __device__ void gather(int number, int slot, unsigned lanes) {
        Total totals[GIFTS];
#pragma unroll
        for (int gift = 0; gift < GIFTS; ++gift) totals[gift] = sums[gift][slot];
#pragma unroll 1
        for (; lanes; lanes &= lanes - 1) {
            int lane = __ffs(lanes) - 1;
#pragma unroll
            for (int side = 0; side < 2; ++side) {
                float part = side ? share[lane] : 1 - share[lane];
                totals[RING_SUMS * side + AREA] += part;
                totals[RING_SUMS * side + WEIGHT] += part * weight[lane];
                totals[RING_SUMS * side + MISFIT] += part * weight[lane] * misfit[lane];
            }
        }
#pragma unroll
        for (int gift = 0; gift < GIFTS; ++gift) sums[gift][slot] = totals[gift];
        ring[slot] = number;
    }
};

// One warp a piece, which is a row of (profile, top, bottom, left, right). `probes` has rows of (noise, floor,
// window radius). With `alone`, there is no model, and each profile is compared by itself.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
compare_profiles(const float* image, const float* model, int alone, int width, const float* ellipses,
                 const long long* starts, const float* values, float rings_a_pixel, const float* probes, float clip,
                 const int* pieces, int piece_count, double* ring_sums, double* source_sums) {
    __shared__ RingSlots all_slots[WARPS];
    if (this_warp() >= piece_count) return;
    RingSlots& slots = all_slots[threadIdx.x / WARP];
    slots.clear();
    __syncwarp();

    const int* piece = pieces + 5 * this_warp();
    int number = piece[0];
    int top = piece[1], tall = piece[2] - top;
    int left = piece[3], wide = piece[4] - left;
    Profile profile(number, ellipses, starts, values, rings_a_pixel);
    float noise = probes[3LL * number];
    float floor = probes[3LL * number + 1];
    float per_window = 1 / (probes[3LL * number + 2] * probes[3LL * number + 2]);

    Total sums[SOURCE_SUMS] = {};
    for (int first = 0; first < tall * wide; first += WARP) {
        int pixel = first + this_lane();
        int y = top + pixel / wide;
        int x = left + pixel % wide;
        Place at = profile.at(y, x);
        at.inside &= pixel < tall * wide;
        if (!__ballot_sync(ALL_LANES, at.inside)) continue;
        float seen = at.inside ? image[y * width + x] : blank();
        float total = alone || !at.inside ? at.own : model[y * width + x];
        float others = total - at.own;
        float limit = clip * (noise + fabsf(total) * 0.125f);
        float misfit = is_blank(seen) ? 0.0f : fminf(fmaxf(seen - total - floor, -limit), limit);
        float crowding = others / (noise + at.own * 0.5f);
        float weight = is_blank(seen) ? 0.0f : 1 / (1 + crowding * crowding);
        slots.add(at, weight, misfit);
        if (!at.inside) continue;

        float window = 1 - (at.dx * at.dx + at.dy * at.dy) * per_window;
        if (window > 0) {
            window = (window * window) * (window * window);
            float light = window * (at.own + misfit);
            sums[WINDOW] += is_blank(seen) ? 0.0f : window;
            sums[BLANK] += is_blank(seen) ? window : 0.0f;
            sums[OTHERS] += window * others;
            sums[LIGHT] += light;
            sums[X] += light * at.dx;
            sums[Y] += light * at.dy;
            sums[XX] += light * at.dx * at.dx;
            sums[YY] += light * at.dy * at.dy;
            sums[XY] += light * at.dx * at.dy;
        }

        float squared = at.u * at.u + at.v * at.v;
        if (at.slope != 0 && squared > 0) {
            float scale = noise + at.own * 0.25f;
            float fall = -at.slope * at.place * (8 + at.place) / (8 + 2 * at.place) / scale;
            float pull = weight * fall * (misfit / scale) / squared;
            sums[STRETCH_COS] += pull * (at.u * at.u - at.v * at.v);
            sums[STRETCH_SIN] += pull * (2 * at.u * at.v);
            sums[STRETCH_WEIGHT] += weight * fall * fall * 0.5f;
        }
    }

    slots.flush(ring_sums + RING_SUMS * starts[number]);
    double total = one_total_a_lane(sums);
    if (this_lane() < SOURCE_SUMS) atomicAdd(&source_sums[(long long)SOURCE_SUMS * number + this_lane()], total);
}
