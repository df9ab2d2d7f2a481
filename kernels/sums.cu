// Sums by label, one thread a pixel. Each `Run` of one label in a warp makes one atomic update, and warps with no
// label leave at once. Tables leave out label 0, so label n is at n - 1.

#include "common.cuh"

typedef unsigned long long Pair;

constexpr int MOMENTS = 16, ANNULI = 24;
constexpr int HIGHEST = 2147483647;

__device__ int label_at(const int* labels, const Pixel& at) { return at.inside ? labels[at.index] : 0; }

// Maps floats to integers in the same order, all above 0.
__device__ unsigned in_order(float value) {
    int bits = __float_as_int(value);
    return bits < 0 ? ~bits : bits | 0x80000000u;
}

extern "C" __global__ void areas(const int* labels, int height, int width, int* out) {
    int label = label_at(labels, this_pixel({height, width}));
    Run run(label);
    if (run.leads) atomicAdd(&out[label - 1], run.length());
}

extern "C" __global__ void hosts(const int* labels, const int* others, int height, int width, int* out) {
    Pixel at = this_pixel({height, width});
    int label = label_at(labels, at);
    Run run(label);
    if (!run.warp_is_empty) run.raise(others[at.index], out, label - 1);
}

// Five rows that start at 0, and that each run can only raise: how far the top, the left and the first pixel lie below
// HIGHEST, and then one more than the bottom and the right.
extern "C" __global__ void extremes(const int* labels, int height, int width, int count, int* out) {
    Pixel at = this_pixel({height, width});
    int label = label_at(labels, at);
    Run run(label);
    if (!run.leads) return;
    auto raise = [&](long long row, int value) { atomicMax(&out[row * count + label - 1], value); };
    raise(0, HIGHEST - at.y);
    raise(1, HIGHEST - at.x);
    raise(2, HIGHEST - at.index);
    raise(3, at.y + 1);
    raise(4, at.x + run.length());
}

// ---- Means and maxima. Each label has a sum and a count; or with no `sums`, its highest value in place of the count.
// All start at 0.

__device__ void add_to_mean(const Run& run, double value, double* sums, unsigned* counts, long long entry) {
    run.add(value, sums, entry);
    if (run.leads) atomicAdd(&counts[entry], (unsigned)run.length());
}

__device__ void tally(int label, float value, double* sums, unsigned* counts) {
    Run run(is_blank(value) ? 0 : label);
    if (run.warp_is_empty) return;
    if (sums) add_to_mean(run, value, sums, counts, label - 1);
    else run.raise(in_order(value), counts, label - 1);
}

extern "C" __global__ void tally_inside(const int* labels, const float* values, const int* blends, int across,
                                        int height, int width, double* sums, unsigned* counts) {
    Shape shape{height, width};
    Level level{values, blends, across};
    Pixel pixel = this_pixel(shape);
    int label = label_at(labels, pixel);
    tally(label, label ? level.at(pixel, shape) : 0.0f, sums, counts);
}

// The lowest label above `after` among the pixel's neighbours, or 0.
__device__ int next_neighbour(const int* labels, const Pixel& at, Shape shape, bool diagonals, int after) {
    int next = 0;
    around(shape, at.y, at.x, [&](int y, int x) {
        bool connected = diagonals || y == at.y || x == at.x;
        int label = connected ? labels[shape.index(y, x)] : 0;
        if (label > after && (!next || label < next)) next = label;
    });
    return next;
}

// An unlabelled pixel counts once for each label beside it. The warp goes round until no lane has one left.
extern "C" __global__ void tally_rims(const int* labels, const float* image, int height, int width,
                                      double* sums, unsigned* counts) {
    Shape shape{height, width};
    Pixel at = this_pixel(shape);
    bool unlabelled = at.inside && !labels[at.index];
    int label = unlabelled ? next_neighbour(labels, at, shape, true, 0) : 0;
    while (__ballot_sync(ALL_LANES, label)) {
        tally(label, image[at.index], sums, counts);
        if (label) label = next_neighbour(labels, at, shape, true, label);
    }
}

// ---- Borders. Each pair of labels takes a slot in an open-addressed table, whose size is a power of two.

constexpr long long NO_SLOT = -1;
constexpr Pair GOLDEN_HASH = 0x9e3779b97f4a7c15ULL;

// `used` counts the slots taken, and exceeds `slots` if the table is too small.
__device__ long long slot_for(Pair pair, Pair* pairs, long long slots, int* used) {
    long long first = (pair * GOLDEN_HASH) >> 32;
    for (long long tries = 0; tries < slots; ++tries) {
        long long slot = (first + tries) & (slots - 1);
        Pair owner = atomicCAS(&pairs[slot], 0ULL, pair);
        if (!owner) atomicAdd(used, 1);
        if (!owner || owner == pair) return slot;
    }
    atomicMax(used, (int)slots + 1);
    return NO_SLOT;
}

__device__ double local_mean(const float* image, const Pixel& at, Shape shape) {
    double total = 0, count = 0;
    around(shape, at.y, at.x, [&](int y, int x) {
        float value = image[shape.index(y, x)];
        if (is_blank(value)) return;
        total += value;
        count += 1;
    });
    return total / count;
}

extern "C" __global__ void tally_borders(const int* labels, const float* image, int height, int width,
                                         long long slots, unsigned long long* pairs, double* sums, unsigned* lengths,
                                         int* used) {
    Shape shape{height, width};
    Pixel at = this_pixel(shape);
    int high = label_at(labels, at);
    auto next_lower = [&](int after) {
        int label = next_neighbour(labels, at, shape, false, after);
        return label < high ? label : 0;
    };
    int low = high ? next_lower(0) : 0;
    double mean = low ? local_mean(image, at, shape) : 0.0;
    if (isnan(mean)) low = 0;
    while (__ballot_sync(ALL_LANES, low)) {
        Pair pair = low ? ((Pair)low << 32) | high : 0;
        Run run(pair);
        long long slot = run.leads ? slot_for(pair, pairs, slots, used) : NO_SLOT;
        run.leads = slot != NO_SLOT;
        add_to_mean(run, mean, sums, lengths, slot);
        if (low) low = next_lower(low);
    }
}

// Rows of (low, high, length, the bits of the mean), in no particular order, as far as there is `room`.
extern "C" __global__ void list_borders(const unsigned long long* pairs, const double* sums, const unsigned* lengths,
                                        long long slots, int* listed, int room, int* out) {
    long long slot = this_thread();
    if (slot >= slots || !pairs[slot]) return;
    int place = atomicAdd(listed, 1);
    if (place >= room) return;
    int* row = out + 4LL * place;
    row[0] = pairs[slot] >> 32;
    row[1] = (int)pairs[slot];
    row[2] = lengths[slot];
    row[3] = __float_as_int((float)(sums[slot] / lengths[slot]));
}

// ---- What catalogues are made from.

// In the order of `Moments` in backends/protocol.py. A run lies in one row, so the terms in y follow from its sums.
// `corners` are as the first two rows of `extremes`.
extern "C" __global__ void moments(const int* labels, const float* image, const float* noise, const int* blends,
                                   int across, int height, int width, const int* corners, int count,
                                   double* out) {
    Shape shape{height, width};
    Pixel pixel = this_pixel(shape);
    int label = label_at(labels, pixel);
    double value = label ? image[pixel.index] : 0.0f;
    Run run(isnan(value) ? 0 : label);
    if (run.warp_is_empty) return;

    // Unsigned, since the corner of a label that a mosaic's strip cuts is negative.
    auto corner = [&](long long at) { return (int)(HIGHEST - (unsigned)corners[at]); };
    double sigma = label ? Level{noise, blends, across}.at(pixel, shape) : 0.0f;
    double x = label ? pixel.x - corner((long long)count + label - 1) : 0;
    double own_w = value > 0 ? value : 0.0;
    double own_v = value > 0 ? sigma * sigma : 0.0;
    auto sum = [&](double term) { return run.combined(term, Plus()); };
    double flux = sum(value);
    double variance = sum(sigma * sigma);
    double w = sum(own_w), wx = sum(own_w * x), wxx = sum(own_w * x * x);
    double v = sum(own_v), vx = sum(own_v * x), vxx = sum(own_v * x * x);
    if (!run.leads) return;

    double area = run.length();
    double middle = x + (area - 1) / 2;
    double y = pixel.y - corner(label - 1);
    double sums[MOMENTS] = {
        area, flux, variance, area * middle, area * y,
        w, wx, w * y, wxx, w * y * y, wx * y,
        v, vx, v * y, vxx, v * y * y,
    };
#pragma unroll
    for (int i = 0; i < MOMENTS; ++i) atomicAdd(&out[(label - 1LL) * MOMENTS + i], sums[i]);
}

// `circles` has a row of (x, y, radius) for each label.
extern "C" __global__ void annuli(const int* labels, const float* image, int height, int width,
                                  const float* circles, double* out) {
    Pixel at = this_pixel({height, width});
    int label = label_at(labels, at);
    double value = label ? image[at.index] : 0.0f;
    double place = 0;
    int inner = 0;
    long long ring = -1;
    if (label && !isnan(value)) {
        const float* circle = circles + 3LL * (label - 1);
        float dx = at.x - circle[0];
        float dy = at.y - circle[1];
        float reach = sqrtf(dx * dx + dy * dy) / circle[2];
        place = (ANNULI - 1) * (reach < 1 ? sqrtf(reach) : 1.0f);
        inner = min((int)place, ANNULI - 2);
        ring = (label - 1LL) * ANNULI + inner;
    }
    Run run(ring + 1);
    if (run.warp_is_empty) return;
    run.add(value * (inner + 1 - place), out, ring);
    run.add(value * (place - inner), out, ring + 1);
}

// `shifts` has a (dy, dx) for each label and trial.
extern "C" __global__ void shifted_sums(const int* labels, const float* image, int height, int width,
                                        const int* shifts, int trials, double* out) {
    Shape shape{height, width};
    Pixel at = this_pixel(shape);
    int label = label_at(labels, at);
    Run run(label);
    if (run.warp_is_empty) return;
    for (int trial = 0; trial < trials; ++trial) {
        long long entry = (label - 1LL) * trials + trial;
        float value = label ? image[shape.index(at.y + shifts[2 * entry], at.x + shifts[2 * entry + 1])] : 0.0f;
        run.add(value, out, entry);
    }
}
