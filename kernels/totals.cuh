// Sums of floats that are as good as double precision, which most cards do sixty times more slowly.

// What rounding takes from `high` is kept in `low` (Knuth's two-sum). It starts at {}.
struct Total {
    float high, low;

    __device__ void operator+=(float term) {
        float sum = high + term;
        float kept = sum - high;
        low += (high - (sum - kept)) + (term - kept);
        high = sum;
    }

    __device__ double value() const { return (double)high + low; }
};

// Adds up each of the sums over the lanes, and gives lane n the nth. Every lane must call it.
// Each step halves the sums that a lane holds, so there are about as many additions as sums, not five times as many.
template <int COUNT>
__device__ inline double one_total_a_lane(const Total (&sums)[COUNT]) {
    static_assert(COUNT <= WARP, "a lane for each sum");
    double held[COUNT];
#pragma unroll
    for (int sum = 0; sum < COUNT; ++sum) held[sum] = sums[sum].value();
#pragma unroll
    for (int step = 1; step < WARP; step *= 2) {
        bool takes_the_second = this_lane() & step;
#pragma unroll
        for (int first = 0; first < COUNT; first += 2 * step) {
            double second = first + step < COUNT ? held[first + step] : 0.0;
            double sent = takes_the_second ? held[first] : second;
            held[first] = (takes_the_second ? second : held[first]) + __shfl_xor_sync(ALL_LANES, sent, step);
        }
    }
    return held[0];
}
