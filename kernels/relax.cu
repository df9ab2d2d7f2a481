// Growth and summits. Both give every pixel the best key that reaches it from any other, so keys only improve
// and any schedule ends in the same place.

#include "common.cuh"
#include "patches.cuh"

// Lower keys are better. The high half ranks them, and the low half breaks ties.
typedef unsigned long long Key;

constexpr Key UNREACHED = ~0ULL;
constexpr unsigned CLIMB_COST = 8;

__shared__ float values[Patch::CELLS];
__shared__ Key known[Patch::CELLS];

__device__ Key in_high_half(unsigned bits) { return (Key)bits << 32; }
__device__ unsigned low_half(Key key) { return (unsigned)key; }

// offer(key, from, to) is the key that a neighbour passes on, given its value and the pixel's. Only the pixels of
// `free` may change.
template <typename Offer>
__device__ __forceinline__ Settled settle(const Patch& patch, const float* image, BitMask free, bool diagonals,
                                          Key* keys, Offer offer) {
    bool is_free = patch.shape.contains(patch.y, patch.x) && free.has(patch.y, patch.x);
    if (!__syncthreads_or(is_free)) return Settled();
    patch.fill([&](int cell, int index) {
        values[cell] = index < 0 ? 0.0f : image[index];
        known[cell] = index < 0 ? UNREACHED : latest(&keys[index]);
    });

    const unsigned connected = diagonals ? Patch::ALL_AROUND : Patch::SIDES;
    const float own = values[patch.cell];
    const Key before = known[patch.cell];
    Key key = before;
    while (true) {
        Key was = key;
        if (is_free) {
#pragma unroll
            for (int direction = 0; direction < Patch::DIRECTIONS; ++direction) {
                if (!has_bit(connected, direction)) continue;
                int cell = patch.neighbour(direction);
                if (known[cell] < key) key = min(key, offer(known[cell], values[cell], own));
            }
        }
        if (!__syncthreads_or(key != was)) break;
        if (key != was) known[patch.cell] = key;
        __syncthreads();
    }

    Settled settled;
    if (key == before) return settled;
    keys[patch.shape.index(patch.y, patch.x)] = key;
    settled.to_wake = patch.patches_where([&](int direction) {
        int cell = patch.neighbour(direction);
        return has_bit(connected, direction) && offer(key, own, values[cell]) < known[cell] &&
               free.has(patch.y + Patch::dy(direction), patch.x + Patch::dx(direction));
    });
    return settled;
}

// ---- A growth key is the cost so far, and then the label.

extern "C" __global__ void start_growth(const int* seeds, long long size, unsigned long long* keys) {
    long long i = this_thread();
    if (i < size) keys[i] = seeds[i] ? seeds[i] : UNREACHED;
}

extern "C" __global__ void __launch_bounds__(Patch::THREADS, 4)
relax_growth(const float* image, const unsigned* into, int height, int width, int diagonals, unsigned long long* keys,
             int launch, int* states, int* progress) {
    auto offer = [](Key key, float from, float to) { return key + in_high_half(to > from ? CLIMB_COST : 1); };
    relax_patches({height, width}, launch, states, progress,
                  [&](const Patch& patch) { return settle(patch, image, {into, width}, diagonals, keys, offer); });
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

extern "C" __global__ void __launch_bounds__(Patch::THREADS, 4)
relax_summits(const float* image, const unsigned* within, int height, int width, unsigned long long* keys, int launch,
              int* states, int* progress) {
    auto offer = [](Key key, float, float to) { return max(key, floor_key(to)); };
    relax_patches({height, width}, launch, states, progress,
                  [&](const Patch& patch) { return settle(patch, image, {within, width}, true, keys, offer); });
}

extern "C" __global__ void finish_summits(const unsigned long long* keys, int height, int width, unsigned* mask) {
    Pixel at = this_pixel({height, width});
    Key key = at.inside ? keys[at.index] : UNREACHED;
    bool kept_its_position = key != UNREACHED && low_half(key) != 0;
    write_mask(mask, at, kept_its_position);
}
