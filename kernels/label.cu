// Connected regions by union-find, in three launches whatever their shapes. Each pixel points to an earlier pixel
// of its region, so the root is the region's first pixel; numbering.cu turns roots into labels.
//
// With `by_value`, only pixels of equal value are connected, which finds plateaus.

#include "common.cuh"

constexpr int OUTSIDE = -1;

struct Regions {
    BitMask mask;
    Shape shape;
    const float* values;
    bool by_value;

    // Whether a pixel of the mask is connected to its neighbour in that direction.
    __device__ bool joins(const Pixel& at, int dy, int dx) const {
        int y = at.y + dy;
        int x = at.x + dx;
        if (!shape.contains(y, x) || !mask.has(y, x)) return false;
        return !by_value || values[at.index] == values[shape.index(y, x)];
    }
};

// Halves the path as it goes. Pointers only ever fall, so the shortcut is safe beside other threads' unions.
__device__ int root(int* parents, int pixel) {
    while (true) {
        int parent = latest(&parents[pixel]);
        if (parent == pixel) return pixel;
        int grandparent = latest(&parents[parent]);
        if (grandparent != parent) atomicMin(&parents[pixel], grandparent);
        pixel = grandparent;
    }
}

__device__ void unite(int* parents, int a, int b) {
    while (true) {
        a = root(parents, a);
        b = root(parents, b);
        if (a == b) return;
        int earlier = min(a, b);
        int later = max(a, b);
        // This fails if another thread gave `later` a parent first, and then its new root is tried.
        if (atomicCAS(&parents[later], later, earlier) == later) return;
    }
}

// Each pixel points to the start of its run within its warp, which needs no atomics.
extern "C" __global__ void start_regions(const unsigned* mask, const float* values, int by_value, int height,
                                         int width, int* parents) {
    Regions regions{{mask, width}, {height, width}, values, by_value != 0};
    Pixel at = this_pixel(regions.shape);
    bool in_mask = regions.mask.has(at);
    bool starts_run = !in_mask || this_lane() == 0 || !regions.joins(at, 0, -1);
    unsigned starts = __ballot_sync(ALL_LANES, starts_run);
    int lanes_since_start = __clz(starts << (WARP - 1 - this_lane()));
    if (at.inside) parents[at.index] = in_mask ? at.index - lanes_since_start : OUTSIDE;
}

// A link is skipped where the neighbours' own links imply it, which leaves about one for each pair of runs.
extern "C" __global__ void join_regions(const unsigned* mask, const float* values, int by_value, int height,
                                        int width, int diagonals, int* parents) {
    Regions regions{{mask, width}, {height, width}, values, by_value != 0};
    Pixel at = this_pixel(regions.shape);
    if (!regions.mask.has(at)) return;
    auto link = [&](int dy, int dx) { unite(parents, at.index, at.index + dy * width + dx); };

    bool left = regions.joins(at, 0, -1);
    bool up_left = regions.joins(at, -1, -1);
    if (left && this_lane() == 0) link(0, -1);
    if (regions.joins(at, -1, 0)) {
        if (!(left && up_left)) link(-1, 0);
    } else if (diagonals) {
        if (up_left && !left) link(-1, -1);
        if (regions.joins(at, -1, 1) && !regions.joins(at, 0, 1)) link(-1, 1);
    }
}

// Also marks the roots, one bit a pixel, for numbering.cu.
extern "C" __global__ void point_to_roots(int* parents, long long size, unsigned* marks) {
    long long pixel = this_thread();
    int found = OUTSIDE;
    if (pixel < size && parents[pixel] != OUTSIDE) {
        found = root(parents, pixel);
        atomicMin(&parents[pixel], found);
    }
    write_marks(marks, size, found == pixel);
}
