// Connected regions by union-find, in three launches whatever their shapes. Each pixel points to an earlier pixel
// of its region, so the root is the region's first pixel; numbering.cu turns roots into labels.
//
// With `by_value`, only pixels of equal value are connected, which finds plateaus.

constexpr unsigned WARP = 0xffffffffu;
constexpr int OUTSIDE = -1;

struct Regions {
    const unsigned* mask;
    const float* values;
    bool by_value;
    int height, width;

    __device__ bool has(int y, int x) const {
        return y >= 0 && y < height && x >= 0 && x < width && mask[y * ((width + 31LL) / 32) + x / 32] >> x % 32 & 1;
    }
    // The first pixel must be in the mask.
    __device__ bool joins(int y, int x, int other_y, int other_x) const {
        return has(other_y, other_x) && (!by_value || values[y * width + x] == values[other_y * width + other_x]);
    }
};

__device__ void this_pixel(int width, int& y, int& x) {
    unsigned words = (width + 31u) / 32, word = ((long long)blockIdx.x * blockDim.x + threadIdx.x) / 32;
    y = word / words, x = word % words * 32 + threadIdx.x % 32;
}

// Halves the path as it goes. Pointers only ever fall, so the shortcut is safe beside other threads' unions.
__device__ int root(int* parents, int pixel) {
    const volatile int* current = parents;
    for (int parent = current[pixel]; parent != pixel; parent = current[pixel]) {
        int grandparent = current[parent];
        if (grandparent != parent) atomicMin(&parents[pixel], grandparent);
        pixel = grandparent;
    }
    return pixel;
}

__device__ void unite(int* parents, int a, int b) {
    while ((a = root(parents, a)) != (b = root(parents, b)))
        if (atomicCAS(&parents[max(a, b)], max(a, b), min(a, b)) == max(a, b)) return;
}

// Each pixel points to the start of its run within its warp, which needs no atomics.
extern "C" __global__ void start_regions(const unsigned* mask, const float* values, int by_value, int height,
                                         int width, int* parents) {
    Regions regions{mask, values, by_value != 0, height, width};
    int y, x, lane = threadIdx.x % 32;
    this_pixel(width, y, x);
    bool inside = regions.has(y, x);
    unsigned starts = __ballot_sync(WARP, !inside || lane == 0 || !regions.joins(y, x, y, x - 1));
    if (y < height && x < width) parents[y * width + x] = inside ? y * width + x - __clz(starts << (31 - lane)) : OUTSIDE;
}

// A link is skipped where the neighbours' own links imply it, which leaves about one for each pair of runs.
extern "C" __global__ void join_regions(const unsigned* mask, const float* values, int by_value, int height,
                                        int width, int diagonals, int* parents) {
    Regions regions{mask, values, by_value != 0, height, width};
    int y, x;
    this_pixel(width, y, x);
    if (!regions.has(y, x)) return;
    int here = y * width + x;
    bool left = regions.joins(y, x, y, x - 1), up_left = regions.joins(y, x, y - 1, x - 1);
    if (left && x % 32 == 0) unite(parents, here, here - 1);
    if (regions.joins(y, x, y - 1, x)) {
        if (!(left && up_left)) unite(parents, here, here - width);
    } else if (diagonals) {
        if (up_left && !left) unite(parents, here, here - width - 1);
        if (regions.joins(y, x, y - 1, x + 1) && !regions.joins(y, x, y, x + 1)) unite(parents, here, here - width + 1);
    }
}

// Also marks the roots, one bit a pixel, for numbering.cu.
extern "C" __global__ void point_to_roots(int* parents, long long size, unsigned* marks) {
    long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    int found = i < size && parents[i] != OUTSIDE ? root(parents, i) : OUTSIDE;
    if (found != OUTSIDE) atomicMin(&parents[i], found);
    unsigned word = __ballot_sync(WARP, found == i);
    if (threadIdx.x % 32 == 0 && i < size) marks[i / 32] = word;
}
