// Sums by label, one thread a pixel. The lanes of a warp that form a run of one label combine their values by
// shuffles, and only the run's first lane makes an atomic update. Warps with no label leave at once.

typedef unsigned long long Key;

constexpr unsigned WARP = 0xffffffffu;
constexpr int MOMENTS = 16, ANNULI = 24;
constexpr int LOWEST = -2147483647 - 1;

// The consecutive lanes with this lane's key. A key of 0 means nothing to add. The whole warp must take part.
struct Run {
    int lane, end;
    bool leads, warp_is_empty;

    __device__ explicit Run(long long key) : lane(threadIdx.x % 32), end(32), leads(false) {
        warp_is_empty = !__ballot_sync(WARP, key != 0);
        if (warp_is_empty) return;
        bool starts = __shfl_up_sync(WARP, key, 1) != key || lane == 0;
        unsigned later = __ballot_sync(WARP, starts) >> lane >> 1;
        if (later) end = lane + __ffs(later);
        leads = starts && key;
    }
    __device__ int length() const { return end - lane; }

    template <typename Value, typename Combine>
    __device__ Value combined(Value value, Combine combine) const {
        for (int step = 1; step < 32; step *= 2) {
            Value next = __shfl_down_sync(WARP, value, step);
            if (lane + step < end) value = combine(value, next);
        }
        return value;
    }
    __device__ void add(double value, double* totals, long long at) const {
        value = combined(value, [](double a, double b) { return a + b; });
        if (leads) atomicAdd(&totals[at], value);
    }
    __device__ void raise(int value, int* highest, long long at) const {
        value = combined(value, [](int a, int b) { return max(a, b); });
        if (leads) atomicMax(&highest[at], value);
    }
};

// Rows are padded to whole warps, so a run never wraps from one row to the next.
struct Pixel {
    int y, x, index, label;
    bool inside;

    __device__ Pixel(const int* labels, int height, int width) {
        unsigned words = (width + 31u) / 32, word = ((long long)blockIdx.x * blockDim.x + threadIdx.x) / 32;
        y = word / words, x = word % words * 32 + threadIdx.x % 32;
        inside = y < height && x < width;
        index = inside ? y * width + x : 0;
        label = inside ? labels[index] : 0;
    }
};

// An image, if `across` is 0, or else a tile map as in levels.cu. Only labelled pixels are worked out.
__device__ float level_at(const float* values, const int* blend, int across, const Pixel& at, int height, int width) {
    if (!at.label) return 0;
    if (!across) return values[at.index];
    const int* columns = blend + 3LL * height + at.x;
    auto along_row = [&](long long row) {
        float left = values[row * across + columns[0]];
        return left + __int_as_float(columns[2LL * width]) * (values[row * across + columns[width]] - left);
    };
    float upper = along_row(blend[at.y]);
    return upper + __int_as_float(blend[2LL * height + at.y]) * (along_row(blend[(long long)height + at.y]) - upper);
}

__device__ float blank() { return __int_as_float(0x7fc00000); }

// Maps the bits of floats to integers in the same order, and back.
__device__ int in_order(int bits) { return bits < 0 ? bits ^ 0x7fffffff : bits; }

extern "C" __global__ void areas(const int* labels, int height, int width, int* out) {
    Pixel at(labels, height, width);
    Run run(at.label);
    if (run.leads) atomicAdd(&out[at.label - 1], run.length());
}

extern "C" __global__ void hosts(const int* labels, const int* others, int height, int width, int* out) {
    Pixel at(labels, height, width);
    Run run(at.label);
    if (!run.warp_is_empty) run.raise(others[at.index], out, at.label - 1);
}

// Four rows that start at LOWEST: the negatives of the first pixel and the left, then the bottom and the right.
extern "C" __global__ void extremes(const int* labels, int height, int width, int count, int* out) {
    Pixel at(labels, height, width);
    Run run(at.label);
    if (!run.leads) return;
    int found[4] = {-at.index, -at.x, at.y, at.x + run.length() - 1};
    for (int row = 0; row < 4; ++row) atomicMax(&out[(long long)row * count + at.label - 1], found[row]);
}

// `totals` holds a sum and a count for each label, and starts at 0; `highest` starts at LOWEST.
__device__ void tally(int label, float value, bool wants_highest, double* totals, int* highest) {
    Run run(value == value ? label : 0);
    if (run.warp_is_empty) return;
    if (wants_highest) return run.raise(in_order(__float_as_int(value)), highest, label - 1);
    run.add(value, totals, 2LL * (label - 1));
    if (run.leads) atomicAdd(&totals[2LL * label - 1], (double)run.length());
}

extern "C" __global__ void tally_inside(const int* labels, const float* values, const int* blend, int across,
                                        int height, int width, int wants_highest, double* totals, int* highest) {
    Pixel at(labels, height, width);
    tally(at.label, level_at(values, blend, across, at, height, width), wants_highest, totals, highest);
}

// The lowest label above `after` among the pixel's neighbours, or 0.
__device__ int next_neighbour(const int* labels, const Pixel& at, int height, int width, bool diagonals, int after) {
    int next = 0;
    for (int y = max(at.y - 1, 0); y <= min(at.y + 1, height - 1); ++y)
        for (int x = max(at.x - 1, 0); x <= min(at.x + 1, width - 1); ++x) {
            int label = diagonals || y == at.y || x == at.x ? labels[y * width + x] : 0;
            if (label > after && (!next || label < next)) next = label;
        }
    return next;
}

extern "C" __global__ void tally_rims(const int* labels, const float* image, int height, int width,
                                      int wants_highest, double* totals, int* highest) {
    Pixel at(labels, height, width);
    int label = at.inside && !at.label ? next_neighbour(labels, at, height, width, true, 0) : 0;
    while (__ballot_sync(WARP, label)) {
        tally(label, image[at.index], wants_highest, totals, highest);
        if (label) label = next_neighbour(labels, at, height, width, true, label);
    }
}

extern "C" __global__ void finish_tally(const double* totals, const int* highest, int count, int wants_highest,
                                        float* out) {
    long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= count) return;
    if (wants_highest) out[i] = highest[i] == LOWEST ? blank() : __int_as_float(in_order(highest[i]));
    else out[i] = totals[2 * i] / totals[2 * i + 1];
}

__device__ double local_mean(const float* image, const Pixel& at, int height, int width) {
    double total = 0, count = 0;
    for (int y = max(at.y - 1, 0); y <= min(at.y + 1, height - 1); ++y)
        for (int x = max(at.x - 1, 0); x <= min(at.x + 1, width - 1); ++x)
            if (image[y * width + x] == image[y * width + x]) total += image[y * width + x], count += 1;
    return total / count;
}

// Each pair of labels takes a slot in an open-addressed table of `slots` entries, a power of two. `used` counts
// them, and exceeds `slots` if the table was too small.
extern "C" __global__ void tally_borders(const int* labels, const float* image, int height, int width,
                                         long long slots, unsigned long long* pairs, double* totals, int* used) {
    Pixel at(labels, height, width);
    auto next_lower = [&](int after) {
        int label = next_neighbour(labels, at, height, width, false, after);
        return label < at.label ? label : 0;
    };
    int low = at.label ? next_lower(0) : 0;
    double mean = low ? local_mean(image, at, height, width) : 0.0;
    while (__ballot_sync(WARP, low)) {
        Key pair = low && mean == mean ? (Key)low << 32 | at.label : 0;
        Run run(pair);
        long long slot = (pair * 0x9e3779b97f4a7c15ULL >> 32) & (slots - 1);
        for (long long tries = 0; run.leads; ++tries, slot = (slot + 1) & (slots - 1)) {
            Key owner = atomicCAS(&pairs[slot], 0ULL, pair);
            if (!owner) atomicAdd(used, 1);
            if (!owner || owner == pair) break;
            if (tries == slots) atomicMax(used, (int)slots + 1), run.leads = false;
        }
        if (!run.warp_is_empty) run.add(mean, totals, 2 * slot);
        if (run.leads) atomicAdd(&totals[2 * slot + 1], (double)run.length());
        if (low) low = next_lower(low);
    }
}

// Rows of (low, high, length, the bits of the mean), in no particular order.
extern "C" __global__ void list_borders(const unsigned long long* pairs, const double* totals, long long slots,
                                        int* listed, int* out) {
    long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= slots || !pairs[i]) return;
    int* row = out + 4LL * atomicAdd(listed, 1);
    row[0] = pairs[i] >> 32, row[1] = (int)pairs[i], row[2] = totals[2 * i + 1];
    row[3] = __float_as_int((float)(totals[2 * i] / totals[2 * i + 1]));
}

// In the order of `Moments` in backends/protocol.py. The terms in y follow from the run's own sums.
extern "C" __global__ void moments(const int* labels, const float* image, const float* noise, const int* blend,
                                   int across, int height, int width, const int* tops, const int* lefts,
                                   double* out) {
    Pixel at(labels, height, width);
    double value = at.label ? image[at.index] : 0.0f;
    Run run(value == value ? at.label : 0);
    if (run.warp_is_empty) return;
    double sigma = level_at(noise, blend, across, at, height, width), x = at.label ? at.x - lefts[at.label - 1] : 0;
    double w = value > 0 ? value : 0.0, v = value > 0 ? sigma * sigma : 0.0;
    auto sum = [&](double term) { return run.combined(term, [](double a, double b) { return a + b; }); };
    double area = run.length(), flux = sum(value), variance = sum(sigma * sigma);
    double ws = sum(w), wx = sum(w * x), wxx = sum(w * x * x), vs = sum(v), vx = sum(v * x), vxx = sum(v * x * x);
    if (!run.leads) return;
    double y = at.y - tops[at.label - 1], xs = area * (x + (area - 1) / 2);
    double sums[MOMENTS] = {area, flux,       variance, xs, area * y, ws,     wx,  ws * y,
                            wxx,  ws * y * y, wx * y,   vs, vx,       vs * y, vxx, vs * y * y};
#pragma unroll
    for (int field = 0; field < MOMENTS; ++field) atomicAdd(&out[(at.label - 1LL) * MOMENTS + field], sums[field]);
}

extern "C" __global__ void annuli(const int* labels, const float* image, int height, int width,
                                  const float* circles, double* out) {
    Pixel at(labels, height, width);
    double value = at.label ? image[at.index] : 0.0f, place = 0;
    long long ring = -1;
    int inner = 0;
    if (at.label && value == value) {
        const float* circle = circles + 3LL * (at.label - 1);
        float dx = at.x - circle[0], dy = at.y - circle[1], reach = sqrtf(dx * dx + dy * dy) / circle[2];
        place = (ANNULI - 1) * (reach < 1 ? sqrtf(reach) : 1.0f);
        inner = min((int)place, ANNULI - 2);
        ring = (at.label - 1LL) * ANNULI + inner;
    }
    Run run(ring + 1);
    if (run.warp_is_empty) return;
    run.add(value * (inner + 1 - place), out, ring);
    run.add(value * (place - inner), out, ring + 1);
}

extern "C" __global__ void shifted_sums(const int* labels, const float* image, int height, int width,
                                        const int* shifts, int trials, double* out) {
    Pixel at(labels, height, width);
    Run run(at.label);
    for (int trial = 0; trial < trials && !run.warp_is_empty; ++trial) {
        long long i = (at.label - 1LL) * trials + trial;
        run.add(at.label ? image[at.index + shifts[2 * i] * width + shifts[2 * i + 1]] : 0.0f, out, i);
    }
}
