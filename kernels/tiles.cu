// Sorting each tile with one block, and reading statistics from sorted tiles with one warp each.
//
// Tile t's values lie at values[starts[t]], and there are counts[t] of them.

#include "common.cuh"

constexpr int SHARED_VALUES = 4096, MOST_CLIP_ROUNDS = 50, OVERSHOT = 0x7fffffff;

// A bitonic network in which every comparison is ascending, so any length works: absent values act as infinite.
// Each merge of two sorted halves starts by comparing them as mirror images.
__device__ __forceinline__ void sort(float* values, unsigned count) {
    for (unsigned half = 1; half < count; half *= 2)
        for (unsigned gap = half; gap; gap /= 2) {
            unsigned partner_bits = gap == half ? 2 * gap - 1 : gap;
            for (unsigned pair = threadIdx.x;; pair += blockDim.x) {
                unsigned low = pair + (pair & ~(gap - 1));  // the pair's number, with a 0 put in at the gap's bit
                unsigned high = low ^ partner_bits;
                if (low >= count) break;
                if (high >= count) continue;
                float first = values[low];
                float second = values[high];
                if (first > second) {
                    values[low] = second;
                    values[high] = first;
                }
            }
            __syncthreads();
        }
}

// The place at which this lane may append a value, if it has one. The warp makes one atomic update.
__device__ int next_place(bool has_value, int* count) {
    unsigned lanes = __ballot_sync(ALL_LANES, has_value);
    int first = this_lane() == 0 ? atomicAdd(count, __popc(lanes)) : 0;
    return __shfl_sync(ALL_LANES, first, 0) + __popc(lanes & bits_below(this_lane()));
}

// `rows` and `columns` are the tiles' edges. A tile too large for shared memory is sorted in its own slot.
extern "C" __global__ void sort_tiles(const float* image, const unsigned* a, const unsigned* b, const unsigned* c,
                                      unsigned truth, int width, const int* rows, const int* columns, int across,
                                      int step, const long long* starts, float* values, int* counts) {
    __shared__ float fast[SHARED_VALUES];
    __shared__ int count;
    Formula keep{a, b, c, truth};
    long long words_a_row = divided_up(width, WARP);
    int tile = blockIdx.x;
    int top = rows[tile / across];
    int left = columns[tile % across];
    int samples_a_row = divided_up(columns[tile % across + 1] - left, step);
    long long samples = starts[tile + 1] - starts[tile];
    float* slot = values + starts[tile];
    bool fits = samples <= SHARED_VALUES;
    if (threadIdx.x == 0) count = 0;
    __syncthreads();

    // A warp goes on while its first lane has a sample, since all must vote.
    for (unsigned sample = threadIdx.x; sample - this_lane() < samples; sample += blockDim.x) {
        int y = top + sample / samples_a_row * step;
        int x = left + sample % samples_a_row * step;
        bool kept = sample < samples && has_bit(keep.word(y * words_a_row + x / WARP), x % WARP);
        int place = next_place(kept, &count);
        if (kept && fits) fast[place] = image[y * width + x];
        if (kept && !fits) slot[place] = image[y * width + x];
    }
    __syncthreads();

    int found = count;
    if (fits) {
        sort(fast, found);
        for (int i = threadIdx.x; i < found; i += blockDim.x) slot[i] = fast[i];
    } else {
        sort(slot, found);
    }
    if (threadIdx.x == 0) counts[tile] = found;
}

// One thread for each of the `wanted` fractions and each tile.
extern "C" __global__ void quantiles(const float* values, const long long* starts, const int* counts, int tiles,
                                     const double* fractions, int wanted, float* out) {
    long long i = this_thread();
    if (i >= (long long)tiles * wanted) return;
    int tile = i % tiles;
    int count = counts[tile];
    long long rank = fractions[i / tiles] * (count - 1) + 0.5;
    out[i] = count ? values[starts[tile] + rank] : blank();
}

// Gives every lane the mean of term(value).
template <typename Term>
__device__ double mean_of(const float* values, int count, Term term) {
    double total = 0;
    for (long long i = this_lane(); i < count; i += WARP) total += term(values[i]);
    return over_warp(total, Plus()) / count;
}

template <typename Limit>
__device__ int count_up_to(const float* sorted, int count, Limit limit) {
    int low = 0, high = count;
    while (low < high) {
        int middle = low + (high - low) / 2;
        if (sorted[middle] <= limit) low = middle + 1;
        else high = middle;
    }
    return low;
}

extern "C" __global__ void mean_quantile(const float* values, const long long* starts, const int* counts,
                                         int tiles, float* out) {
    long long tile = this_warp();
    if (tile >= tiles) return;
    const float* sorted = values + starts[tile];
    int count = counts[tile];
    double mean = mean_of(sorted, count, [](double value) { return value; });
    if (this_lane() != 0) return;
    int rank = count_up_to(sorted, count, mean);
    bool lower_is_nearer = rank == count || (rank > 0 && mean - sorted[rank - 1] <= sorted[rank] - mean);
    if (lower_is_nearer) --rank;
    out[tile] = count > 1 ? (float)((double)rank / (count - 1)) : blank();
}

// `mirror_distance` and `symmetricity` in backends/protocol.py define both results. `mirrors` has `rows` rows of one
// for each tile. Each takes a warp, whose lanes share the probes.
extern "C" __global__ void mirror(const float* values, const long long* starts, const int* counts, int tiles,
                                  const int* mirrors, int rows, double tolerance, int probes, int* distances,
                                  float* symmetricities) {
    long long entry = this_warp();
    if (entry >= (long long)tiles * rows) return;
    int middle = mirrors[entry];
    if (middle <= 0) {
        if (this_lane() != 0) return;
        distances[entry] = 0;
        symmetricities[entry] = 0;
        return;
    }
    int tile = (unsigned)entry % (unsigned)tiles;
    const float* sorted = values + starts[tile];
    float centre = sorted[middle];
    double limit = tolerance * sqrt((double)middle);
    int stride = divided_up(middle, probes);
    int last_probe = middle / stride;

    int lowest = 0, highest = 0;
    int first_departure = last_probe * stride;
    for (int probe = this_lane() + 1; probe <= last_probe; probe += WARP) {
        int distance = probe * stride;
        float reflection = centre + (centre - sorted[middle - distance]);
        int stray = count_up_to(sorted + middle, counts[tile] - middle, reflection) - distance - 1;
        lowest = min(lowest, stray);
        highest = max(highest, stray);
        if (abs(stray) > limit) first_departure = min(first_departure, distance);
    }
    lowest = over_warp(lowest, Least());
    highest = over_warp(highest, Greatest());
    first_departure = over_warp(first_departure, Least());
    if (this_lane() != 0) return;

    float foot = sorted[middle / 50];
    distances[entry] = lowest < -limit ? OVERSHOT : max(highest, -lowest);
    symmetricities[entry] = centre > foot ? (centre - sorted[middle - first_departure]) / (centre - foot) : 0.0f;
}

// Every lane computes the same sums, so the whole warp takes the same branches.
// `out` has three rows, which come back in one transfer: the means, the deviations and, as integers, the counts.
extern "C" __global__ void clip(const float* values, const long long* starts, const int* counts, int tiles,
                                double multiple, double tolerance, float* out) {
    long long tile = this_warp();
    if (tile >= tiles) return;
    const float* kept = values + starts[tile];
    int count = counts[tile];
    bool fixed_rounds = tolerance >= 1;
    int rounds = fixed_rounds ? (int)tolerance + 1 : MOST_CLIP_ROUNDS;

    double mean = blank(), deviation = blank();
    for (int round = 0; round < rounds && count; ++round) {
        double median = ((double)kept[(count - 1) / 2] + kept[count / 2]) / 2;
        double shift = mean_of(kept, count, [=](double value) { return value - median; });
        double square = mean_of(kept, count, [=](double value) { return (value - median) * (value - median); });
        double narrower = sqrt(fmax(square - shift * shift, 0.0));
        bool converged = narrower == 0 || deviation - narrower < tolerance * narrower;
        if (round > 0 && !fixed_rounds && converged) break;
        mean = median + shift;
        deviation = narrower;

        int too_low = count_up_to(kept, count, median - multiple * deviation);
        count = count_up_to(kept, count, median + multiple * deviation) - too_low;
        kept += too_low;
    }
    if (this_lane() != 0) return;
    out[tile] = mean;
    out[tiles + tile] = deviation;
    ((int*)out)[2LL * tiles + tile] = counts[tile];
}
