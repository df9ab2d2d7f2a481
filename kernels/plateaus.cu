// The 8-connected pixels of equal value, each of which comes to point to the first. They are where a flood starts.

#include "common.cuh"
#include "forest.cuh"
#include "fates.cuh"

constexpr int OUTSIDE = -1;

struct Plateaus {
    BitMask mask;
    Shape shape;
    const float* values;

    // Whether a pixel of the mask is connected to its neighbour in that direction.
    __device__ bool joins(const Pixel& at, int dy, int dx) const {
        int y = at.y + dy;
        int x = at.x + dx;
        return shape.contains(y, x) && values[at.index] == values[shape.index(y, x)] && mask.has(y, x);
    }
};

// Each pixel points to the start of its run within its warp, which needs no atomics. Only such a start can be a root.
extern "C" __global__ void start_plateaus(const unsigned* mask, const float* values, int height, int width,
                                          int* parents, int* verdicts, int* unreported) {
    Plateaus plateaus{{mask, width}, {height, width}, values};
    Pixel at = this_pixel(plateaus.shape);
    bool in_mask = plateaus.mask.has(at);
    bool starts_run = !in_mask || this_lane() == 0 || !plateaus.joins(at, 0, -1);
    unsigned starts = __ballot_sync(ALL_LANES, starts_run);
    int lanes_since_start = __clz(starts << (WARP - 1 - this_lane()));
    if (at.inside) parents[at.index] = in_mask ? at.index - lanes_since_start : OUTSIDE;
    if (!in_mask || !starts_run) return;
    verdicts[at.index] = NO_CLUMP;
    unreported[at.index] = 0;
}

// A link is skipped where the neighbours' own links imply it, which leaves about one for each pair of runs.
extern "C" __global__ void join_plateaus(const unsigned* mask, const float* values, int height, int width,
                                         int* parents) {
    Plateaus plateaus{{mask, width}, {height, width}, values};
    Pixel at = this_pixel(plateaus.shape);
    if (!plateaus.mask.has(at)) return;
    auto link = [&](int dy, int dx) { unite(parents, at.index, at.index + dy * width + dx); };

    bool left = plateaus.joins(at, 0, -1);
    bool up_left = plateaus.joins(at, -1, -1);
    if (left && this_lane() == 0) link(0, -1);
    if (plateaus.joins(at, -1, 0)) {
        if (!(left && up_left)) link(-1, 0);
    } else {
        if (up_left && !left) link(-1, -1);
        if (plateaus.joins(at, -1, 1) && !plateaus.joins(at, 0, 1)) link(-1, 1);
    }
}

// Also counts each plateau's members, and gives every pixel its first fate.
extern "C" __global__ void finish_plateaus(int* parents, long long size, int* fates, int* unreported) {
    long long pixel = this_thread();
    int plateau = pixel < size && parents[pixel] != OUTSIDE ? settled_root(parents, pixel) : OUTSIDE;
    if (pixel < size) fates[pixel] = plateau == OUTSIDE ? RIVER : UNSETTLED;
    Run members(plateau == pixel ? 0 : plateau + 1);
    if (members.leads) atomicAdd(&unreported[plateau], members.length());
}
