// Sorting each tile with one block, and reading statistics from sorted tiles with one warp each.

constexpr unsigned WARP = 0xffffffffu;
constexpr int SHARED_VALUES = 4096, MOST_CLIP_ROUNDS = 50, OVERSHOT = 0x7fffffff;

__device__ float blank() { return __int_as_float(0x7fc00000); }

// A bitonic network in which every comparison is ascending, so any length works: absent values act as infinite.
__device__ __forceinline__ void sort(float* values, unsigned count) {
    for (unsigned half = 1; half < count; half *= 2)
        for (unsigned gap = half; gap; gap /= 2) {
            for (unsigned pair = threadIdx.x;; pair += blockDim.x) {
                unsigned low = pair + (pair & ~(gap - 1)), high = low ^ (gap == half ? 2 * gap - 1 : gap);
                if (low >= count) break;
                if (high >= count) continue;
                float a = values[low], b = values[high];
                if (a > b) values[low] = b, values[high] = a;
            }
            __syncthreads();
        }
}

// A tile too large for shared memory is gathered and sorted in its own slot of `values`.
extern "C" __global__ void sort_tiles(const float* image, const unsigned* keep, int width, const int* rows,
                                      const int* columns, int across, int step, const long long* starts,
                                      float* values, int* counts) {
    __shared__ float fast[SHARED_VALUES];
    __shared__ int count;
    int top = rows[blockIdx.x / across], left = columns[blockIdx.x % across], lane = threadIdx.x % 32;
    int wide = (columns[blockIdx.x % across + 1] - left + step - 1) / step;
    long long size = starts[blockIdx.x + 1] - starts[blockIdx.x], words = (width + 31) / 32;
    float* slot = values + starts[blockIdx.x];
    bool fits = size <= SHARED_VALUES;
    if (threadIdx.x == 0) count = 0;
    __syncthreads();

    for (unsigned i = threadIdx.x; i - lane < size; i += blockDim.x) {
        int y = top + i / wide * step, x = left + i % wide * step;
        bool kept = i < size && keep[y * words + x / 32] >> x % 32 & 1;
        unsigned keepers = __ballot_sync(WARP, kept);
        int place = __shfl_sync(WARP, lane == 0 ? atomicAdd(&count, __popc(keepers)) : 0, 0);
        if (kept) (fits ? fast : slot)[place + __popc(keepers & ((1u << lane) - 1))] = image[(long long)y * width + x];
    }
    __syncthreads();

    int found = count;
    if (fits) {
        sort(fast, found);
        for (int i = threadIdx.x; i < found; i += blockDim.x) slot[i] = fast[i];
    } else {
        sort(slot, found);
    }
    if (threadIdx.x == 0) counts[blockIdx.x] = found;
}

extern "C" __global__ void quantiles(const float* values, const long long* starts, const int* counts, int tiles,
                                     const double* fractions, int wanted, float* out) {
    long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= (long long)tiles * wanted) return;
    int tile = i % tiles, count = counts[tile];
    out[i] = count ? values[starts[tile] + (long long)(fractions[i / tiles] * (count - 1) + 0.5)] : blank();
}

__device__ long long this_warp() { return ((long long)blockIdx.x * blockDim.x + threadIdx.x) / 32; }

template <typename Value, typename Combine>
__device__ Value over_warp(Value value, Combine combine) {
    for (int step = 16; step; step /= 2) value = combine(value, __shfl_xor_sync(WARP, value, step));
    return value;
}

template <typename Term>
__device__ double sum(const float* values, int count, Term term) {
    double total = 0;
    for (long long i = threadIdx.x % 32; i < count; i += 32) total += term(values[i]);
    return over_warp(total, [](double a, double b) { return a + b; });
}

template <typename Limit>
__device__ int count_up_to(const float* values, int count, Limit limit) {
    int low = 0, high = count;
    while (low < high) {
        int middle = low + (high - low) / 2;
        if (values[middle] <= limit) low = middle + 1;
        else high = middle;
    }
    return low;
}

extern "C" __global__ void mean_quantile(const float* values, const long long* starts, const int* counts,
                                         int tiles, float* out) {
    long long t = this_warp();
    if (t >= tiles) return;
    const float* tile = values + starts[t];
    int count = counts[t];
    double mean = sum(tile, count, [](double value) { return value; }) / count;
    if (threadIdx.x % 32) return;
    int rank = count_up_to(tile, count, mean);
    if (rank == count || (rank > 0 && mean - tile[rank - 1] <= tile[rank] - mean)) --rank;
    out[t] = count > 1 ? (float)((double)rank / (count - 1)) : blank();
}

extern "C" __global__ void mirror(const float* values, const long long* starts, const int* counts, int tiles,
                                  const int* mirrors, double tolerance, int probes, int* distances,
                                  float* symmetricities) {
    long long t = this_warp();
    if (t >= tiles) return;
    const float* tile = values + starts[t];
    int m = mirrors[t], lane = threadIdx.x % 32;
    if (m <= 0) {
        if (lane == 0) distances[t] = 0, symmetricities[t] = 0;
        return;
    }
    int stride = (m - 1) / probes + 1, last = m / stride;
    int lowest = 0, highest = 0, departure = last * stride;
    float centre = tile[m];
    double limit = tolerance * sqrt((double)m);
    for (int probe = lane + 1; probe <= last; probe += 32) {
        int i = probe * stride, stray = count_up_to(tile + m, counts[t] - m, centre + (centre - tile[m - i])) - i - 1;
        lowest = min(lowest, stray), highest = max(highest, stray);
        if (abs(stray) > limit) departure = min(departure, i);
    }
    auto least = [](int a, int b) { return min(a, b); };
    lowest = over_warp(lowest, least), highest = -over_warp(-highest, least), departure = over_warp(departure, least);
    if (lane) return;
    distances[t] = lowest < -limit ? OVERSHOT : max(highest, -lowest);
    symmetricities[t] = centre > tile[m / 50] ? (centre - tile[m - departure]) / (centre - tile[m / 50]) : 0.0f;
}

// Every lane computes the same sums, so the whole warp takes the same branches.
// `out` has three rows, which come back in one transfer: the means, the deviations and, as integers, the counts.
extern "C" __global__ void clip(const float* values, const long long* starts, const int* counts, int tiles,
                                double multiple, double tolerance, float* out) {
    long long t = this_warp();
    if (t >= tiles) return;
    const float* kept = values + starts[t];
    int count = counts[t], rounds = tolerance >= 1 ? (int)tolerance + 1 : MOST_CLIP_ROUNDS;
    double mean = blank(), before = blank();
    for (int clips = 0; clips < rounds && count; ++clips) {
        double median = ((double)kept[(count - 1) / 2] + kept[count / 2]) / 2;
        double shift = sum(kept, count, [=](double value) { return value - median; }) / count;
        double square = sum(kept, count, [=](double value) { return (value - median) * (value - median); }) / count;
        double deviation = sqrt(fmax(square - shift * shift, 0.0));
        if (clips && tolerance < 1 && (deviation == 0 || before - deviation < tolerance * deviation)) break;
        mean = median + shift, before = deviation;
        int low = count_up_to(kept, count, median - multiple * deviation);
        count = count_up_to(kept, count, median + multiple * deviation) - low;
        kept += low;
    }
    if (threadIdx.x % 32 == 0) out[t] = mean, out[tiles + t] = before, ((int*)out)[2LL * tiles + t] = counts[t];
}
