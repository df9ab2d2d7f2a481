// Growth and summits. Both give every pixel the best key that reaches it from any other, so keys only improve
// and any schedule ends in the same place. A block relaxes its 16 x 16 pixels in shared memory until they
// settle, and wakes the blocks around it if they changed.

typedef unsigned long long Key;

constexpr int SIDE = 16, HALO = SIDE + 2;
constexpr unsigned WARP = 0xffffffffu, CLIMB_COST = 8;
constexpr Key UNREACHED = ~0ULL;

// A block's pixels, with their halo.
__shared__ float values[HALO * HALO];
__shared__ Key known[HALO * HALO];

// Lower keys are better. `step` gives the key that a neighbour offers; `free` marks the pixels that may change.
// `awake` holds, for each block, the last launch in which it must run.
template <typename Step>
__device__ __forceinline__ void relax(const float* image, const unsigned* free, int height, int width,
                                      bool diagonals, int launch, Key* keys, int* awake, int* progress, Step step) {
    if (!__syncthreads_or(threadIdx.x == 0 && ((volatile int*)awake)[blockIdx.x] >= launch)) return;
    int across = (width + SIDE - 1) / SIDE, row = blockIdx.x / across, column = blockIdx.x % across;
    int y = row * SIDE + threadIdx.x / SIDE, x = column * SIDE + threadIdx.x % SIDE;
    bool is_free = y < height && x < width && free[y * ((width + 31LL) / 32) + x / 32] >> x % 32 & 1;
    if (!__syncthreads_or(is_free)) return;
    for (int i = threadIdx.x; i < HALO * HALO; i += SIDE * SIDE) {
        int near_y = row * SIDE + i / HALO - 1, near_x = column * SIDE + i % HALO - 1;
        bool inside = near_y >= 0 && near_y < height && near_x >= 0 && near_x < width;
        values[i] = inside ? image[near_y * width + near_x] : 0.0f;
        known[i] = UNREACHED;
        if (inside) known[i] = ((volatile Key*)keys)[near_y * width + near_x];
    }
    __syncthreads();

    int here = (threadIdx.x / SIDE + 1) * HALO + threadIdx.x % SIDE + 1;
    Key key = known[here], before = key;
    bool changed;
    do {
        Key was = key;
        for (int i = 0; is_free && i < 9; ++i) {
            int there = here + (i / 3 - 1) * HALO + i % 3 - 1;
            if ((i % 2 || diagonals) && known[there] < key)
                key = min(key, step(known[there], values[there], values[here]));
        }
        changed = __syncthreads_or(key != was);
        known[here] = key;
        __syncthreads();
    } while (changed);

    if (key != before) keys[y * width + x] = key;
    if (__syncthreads_or(key != before) && threadIdx.x < 9) {
        row += (int)threadIdx.x / 3 - 1, column += (int)threadIdx.x % 3 - 1;
        if (threadIdx.x == 4) *progress = launch;
        else if (row >= 0 && row * SIDE < height && column >= 0 && column < across) awake[row * across + column] = launch + 1;
    }
}

__device__ long long this_thread() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }

// For launches with rows padded to whole warps. The index is negative outside the image.
__device__ long long padded_index(int height, int width) {
    unsigned words = (width + 31u) / 32, word = this_thread() / 32;
    long long y = word / words, x = word % words * 32 + threadIdx.x % 32;
    return y < height && x < width ? y * width + x : -1;
}

// A growth key is the cost so far, and then the label.

extern "C" __global__ void start_growth(const int* seeds, long long size, unsigned long long* keys) {
    if (this_thread() < size) keys[this_thread()] = seeds[this_thread()] ? seeds[this_thread()] : UNREACHED;
}

extern "C" __global__ void __launch_bounds__(SIDE * SIDE)
relax_growth(const float* image, const unsigned* into, int height, int width, int diagonals, int launch,
             unsigned long long* keys, int* awake, int* progress) {
    relax(image, into, height, width, diagonals, launch, keys, awake, progress,
          [](Key key, float from, float to) { return key + ((Key)(to > from ? CLIMB_COST : 1) << 32); });
}

extern "C" __global__ void finish_growth(const unsigned long long* keys, long long size, int* labels) {
    if (this_thread() < size) labels[this_thread()] = keys[this_thread()] == UNREACHED ? 0 : (int)keys[this_thread()];
}

// A summit key is a positive floor, highest first, and then one more than the position that it came from.
// Passing through a pixel below the floor lowers it to that pixel's value, and wipes the position.

__device__ Key floor_key(float floor) { return floor > 0 ? (Key)~(unsigned)__float_as_int(floor) << 32 : UNREACHED; }

extern "C" __global__ void start_summits(const float* floors, const unsigned* within, int height, int width, unsigned long long* keys) {
    long long i = padded_index(height, width);
    if (i >= 0) keys[i] = within[this_thread() / 32] >> threadIdx.x % 32 & 1 ? floor_key(floors[i]) | (i + 1) : UNREACHED;
}

extern "C" __global__ void __launch_bounds__(SIDE * SIDE)
relax_summits(const float* image, const unsigned* within, int height, int width, int diagonals, int launch,
              unsigned long long* keys, int* awake, int* progress) {
    relax(image, within, height, width, diagonals, launch, keys, awake, progress,
          [](Key key, float, float to) { return max(key, floor_key(to)); });
}

extern "C" __global__ void finish_summits(const unsigned long long* keys, int height, int width, unsigned* mask) {
    long long i = padded_index(height, width);
    unsigned word = __ballot_sync(WARP, i >= 0 && keys[i] != UNREACHED && (unsigned)keys[i]);
    if (threadIdx.x % 32 == 0 && i >= 0) mask[this_thread() / 32] = word;
}
