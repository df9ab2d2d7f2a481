// Growth and summits. Both give every pixel the best key that reaches it from any other, so keys only improve
// and any schedule ends in the same place. A block relaxes its patch in shared memory until it settles, and wakes
// the patches around it if it changed.

#include "common.cuh"

// Lower keys are better. The high half ranks them, and the low half breaks ties.
typedef unsigned long long Key;

constexpr Key UNREACHED = ~0ULL;
constexpr unsigned CLIMB_COST = 8;

__shared__ float values[Patch::CELLS];
__shared__ Key known[Patch::CELLS];

__device__ Key in_high_half(unsigned bits) { return (Key)bits << 32; }
__device__ unsigned low_half(Key key) { return (unsigned)key; }

// The first nine threads take a direction each.
__device__ void wake_neighbours(const Patch& patch, int launch, int* awake) {
    if (threadIdx.x >= 9) return;
    int dy = (int)threadIdx.x / 3 - 1;
    int dx = (int)threadIdx.x % 3 - 1;
    if (dy == 0 && dx == 0) return;
    Shape patches{divided_up(patch.shape.height, Patch::SIDE), patch.across};
    if (patches.contains(patch.row + dy, patch.column + dx))
        awake[patches.index(patch.row + dy, patch.column + dx)] = launch + 1;
}

// offer(key, from, to) is the key that a neighbour passes on, given its value and the pixel's. Only the pixels of
// `free` may change. `awake` holds, for each patch, the last launch in which it must run. A patch never resets its
// own entry, which a neighbour may be writing.
template <typename Offer>
__device__ __forceinline__ void relax(const float* image, BitMask free, Shape shape, bool diagonals, int launch,
                                      Key* keys, int* awake, int* progress, Offer offer) {
    // One thread reads the entry, so that all agree even if it is being written.
    if (!__syncthreads_or(threadIdx.x == 0 && latest(&awake[blockIdx.x]) >= launch)) return;
    Patch patch(shape);
    bool is_free = shape.contains(patch.y, patch.x) && free.has(patch.y, patch.x);
    if (!__syncthreads_or(is_free)) return;
    patch.fill([&](int cell, int index) {
        values[cell] = index < 0 ? 0.0f : image[index];
        known[cell] = index < 0 ? UNREACHED : latest(&keys[index]);
    });

    const Key before = known[patch.cell];
    Key key = before;
    bool changed;
    do {
        Key was = key;
        for (int dy = -1; is_free && dy <= 1; ++dy)
            for (int dx = -1; dx <= 1; ++dx) {
                bool connected = dy && dx ? diagonals : dy || dx;
                int cell = patch.neighbour(dy, dx);
                if (connected && known[cell] < key) key = min(key, offer(known[cell], values[cell], values[patch.cell]));
            }
        changed = __syncthreads_or(key != was);
        known[patch.cell] = key;
        __syncthreads();
    } while (changed);

    if (key != before) keys[shape.index(patch.y, patch.x)] = key;
    if (!__syncthreads_or(key != before)) return;
    wake_neighbours(patch, launch, awake);
    if (threadIdx.x == 0) progress[LAST_CHANGE] = progress[LAST_UNFINISHED] = launch;
}

// ---- A growth key is the cost so far, and then the label.

extern "C" __global__ void start_growth(const int* seeds, long long size, unsigned long long* keys) {
    long long i = this_thread();
    if (i < size) keys[i] = seeds[i] ? seeds[i] : UNREACHED;
}

extern "C" __global__ void __launch_bounds__(Patch::THREADS)
relax_growth(const float* image, const unsigned* into, int height, int width, int diagonals, int launch,
             unsigned long long* keys, int* awake, int* progress) {
    auto offer = [](Key key, float from, float to) { return key + in_high_half(to > from ? CLIMB_COST : 1); };
    relax(image, {into, width}, {height, width}, diagonals, launch, keys, awake, progress, offer);
}

extern "C" __global__ void finish_growth(const unsigned long long* keys, long long size, int* labels) {
    long long i = this_thread();
    if (i < size) labels[i] = keys[i] == UNREACHED ? 0 : low_half(keys[i]);
}

// ---- A summit key is a positive floor, highest first, and then one more than the position that it came from.
// Passing through a pixel below the floor lowers it to that pixel's value, and wipes the position.

// Positive floats are in the order of their bits, so the inverted bits put the highest first.
__device__ Key floor_key(float floor) { return floor > 0 ? in_high_half(~__float_as_int(floor)) : UNREACHED; }

extern "C" __global__ void start_summits(const float* floors, const unsigned* within, int height, int width,
                                         unsigned long long* keys) {
    Pixel at = this_pixel({height, width});
    if (!at.inside) return;
    keys[at.index] = BitMask(within, width).has(at) ? floor_key(floors[at.index]) | (at.index + 1u) : UNREACHED;
}

extern "C" __global__ void __launch_bounds__(Patch::THREADS)
relax_summits(const float* image, const unsigned* within, int height, int width, int diagonals, int launch,
              unsigned long long* keys, int* awake, int* progress) {
    auto offer = [](Key key, float, float to) { return max(key, floor_key(to)); };
    relax(image, {within, width}, {height, width}, diagonals, launch, keys, awake, progress, offer);
}

extern "C" __global__ void finish_summits(const unsigned long long* keys, int height, int width, unsigned* mask) {
    Pixel at = this_pixel({height, width});
    Key key = at.inside ? keys[at.index] : UNREACHED;
    bool kept_its_position = key != UNREACHED && low_half(key) != 0;
    write_mask(mask, at, kept_its_position);
}
