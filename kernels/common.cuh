// What every kernel file shares. The loader writes this text in place of the line that includes it.

// ---- Threads. Grids and blocks have one dimension, and a block is a whole number of warps.

constexpr int WARP = 32;
constexpr unsigned ALL_LANES = 0xffffffffu;

__device__ inline long long this_thread() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }
__device__ inline long long this_warp() { return this_thread() / WARP; }
__device__ inline int this_lane() { return threadIdx.x % WARP; }

// Unsigned, so that a count near the largest int does not overflow.
__device__ inline int divided_up(unsigned count, unsigned size) { return (count + size - 1) / size; }

// Reads what other blocks have written during this launch, which a plain load may miss in its block's cache.
template <typename Value>
__device__ inline Value latest(const Value* address) {
    return *(const volatile Value*)address;
}

// ---- Pixels. An image has fewer than 2^31 of them, so an index fits an int.

__device__ inline float blank() { return __int_as_float(0x7fc00000); }
__device__ inline bool is_blank(float value) { return value != value; }

struct Shape {
    int height, width;

    __device__ bool contains(int y, int x) const { return y >= 0 && y < height && x >= 0 && x < width; }
    __device__ int index(int y, int x) const { return y * width + x; }
};

struct Pixel {
    int y, x;
    int index;      // 0 outside the image
    unsigned word;  // of a bit mask
    bool inside;
};

// For launches of one thread a pixel, with each row padded to whole warps. A warp then covers one word of a bit
// mask, and never wraps from one row to the next.
__device__ inline Pixel this_pixel(Shape shape) {
    unsigned words_a_row = divided_up(shape.width, WARP);
    unsigned word = this_warp();
    int y = word / words_a_row;
    int x = word % words_a_row * WARP + this_lane();
    bool inside = y < shape.height && x < shape.width;
    return {y, x, inside ? shape.index(y, x) : 0, word, inside};
}

// Calls visit(y, x) on the 3 x 3 pixels about one, as far as they lie in the image.
template <typename Visit>
__device__ inline void around(Shape shape, int middle_y, int middle_x, Visit visit) {
    for (int y = max(middle_y - 1, 0); y <= min(middle_y + 1, shape.height - 1); ++y)
        for (int x = max(middle_x - 1, 0); x <= min(middle_x + 1, shape.width - 1); ++x) visit(y, x);
}

// ---- Bit masks: 32 pixels a word, each row starting a new word. Bits past the last column are 0.

__device__ inline bool has_bit(unsigned word, int bit) { return (word >> bit) & 1; }
__device__ inline unsigned bits_below(int bit) { return (1u << bit) - 1; }

struct BitMask {
    const unsigned* words;
    long long words_a_row;

    __device__ BitMask(const unsigned* words, int width) : words(words), words_a_row(divided_up(width, WARP)) {}
    __device__ unsigned word(int y, int column) const { return words[y * words_a_row + column]; }
    __device__ bool has(int y, int x) const { return has_bit(word(y, x / WARP), x % WARP); }
    __device__ bool has(const Pixel& at) const { return at.inside && has_bit(words[at.word], this_lane()); }
};

// The bits of a row's word that lie left of the column `end`.
__device__ inline unsigned left_of(int end, int word) { return word < end / WARP ? ~0u : bits_below(end % WARP); }

// Any function of three masks. Bit 4c + 2b + a of `truth` says whether a pixel is set.
struct Formula {
    static constexpr unsigned JUST_A = 0b10101010;

    const unsigned *a, *b, *c;
    unsigned truth;

    // Bits past the last column may be set.
    __device__ unsigned word(long long at) const {
        unsigned first = a[at];
        if (truth == JUST_A) return first;
        unsigned second = b[at], third = c[at];
        auto either = [](unsigned choice, unsigned unset, unsigned set) { return (unset & ~choice) | (set & choice); };
        auto by_first = [&](int bit) { return either(first, -has_bit(truth, bit), -has_bit(truth, bit + 1)); };
        return either(third, either(second, by_first(0), by_first(2)), either(second, by_first(4), by_first(6)));
    }
};

// Sets or clears this thread's pixel. The whole warp must call it.
__device__ inline void write_mask(unsigned* mask, const Pixel& at, bool set) {
    unsigned word = __ballot_sync(ALL_LANES, set);
    if (this_lane() == 0 && at.inside) mask[at.word] = word;
}

// ---- Levels: a constant, an image or a tile map, read alike.

__device__ inline float between(float low, float high, float share) { return low + share * (high - low); }

// For one row or column of pixels: the two tiles that it lies between, and the second one's share.
struct Blend {
    int low, high;
    float share;

    // The table holds every low tile, then every high tile, then every share as its bits.
    __device__ Blend(const int* table, long long length, int at)
        : low(table[at]), high(table[length + at]), share(__int_as_float(table[2 * length + at])) {}
};

struct Level {
    static constexpr int IMAGE = 0, CONSTANT = -1;

    const float* values;
    const int* blends;  // the rows' table, and then the columns'
    int across;         // the tile grid's width, or IMAGE or CONSTANT
    float constant;

    __device__ float at(const Pixel& pixel, Shape shape) const {
        if (across == CONSTANT) return constant;
        if (across == IMAGE) return values[pixel.index];
        Blend rows(blends, shape.height, pixel.y);
        Blend columns(blends + 3LL * shape.height, shape.width, pixel.x);
        auto along_row = [&](long long row) {
            return between(values[row * across + columns.low], values[row * across + columns.high], columns.share);
        };
        return between(along_row(rows.low), along_row(rows.high), rows.share);
    }
};

// ---- Warps. Every lane must take part in each of these.

struct Plus {
    template <typename Value>
    __device__ Value operator()(Value a, Value b) const { return a + b; }
};
struct Least {
    __device__ int operator()(int a, int b) const { return min(a, b); }
};
struct Greatest {
    template <typename Value>
    __device__ Value operator()(Value a, Value b) const { return max(a, b); }
};

// Gives every lane the combination of all the lanes' values.
template <typename Value, typename Combine>
__device__ inline Value over_warp(Value value, Combine combine) {
    for (int step = WARP / 2; step; step /= 2) value = combine(value, __shfl_xor_sync(ALL_LANES, value, step));
    return value;
}

// The neighbouring lanes that have this lane's key. They combine their values by shuffles, so that only the
// first, which leads, makes an atomic update. A key of 0 means that there is nothing to add.
struct Run {
    int end = WARP;
    bool leads = false;
    bool warp_is_empty;

    template <typename Key>
    __device__ explicit Run(Key key) {
        warp_is_empty = !__ballot_sync(ALL_LANES, key != 0);
        if (warp_is_empty) return;
        Key previous = __shfl_up_sync(ALL_LANES, key, 1);
        bool starts = this_lane() == 0 || key != previous;
        // Two shifts, since one by 32 is undefined.
        unsigned later_starts = __ballot_sync(ALL_LANES, starts) >> this_lane() >> 1;
        if (later_starts) end = this_lane() + __ffs(later_starts);
        leads = starts && key != 0;
    }

    // From this lane on, which for the leader is the whole run.
    __device__ int length() const { return end - this_lane(); }

    template <typename Value, typename Combine>
    __device__ Value combined(Value value, Combine combine) const {
        for (int step = 1; step < WARP; step *= 2) {
            Value next = __shfl_down_sync(ALL_LANES, value, step);
            if (step < length()) value = combine(value, next);
        }
        return value;
    }

    __device__ void add(double value, double* totals, long long at) const {
        value = combined(value, Plus());
        if (leads) atomicAdd(&totals[at], value);
    }

    template <typename Value>
    __device__ void raise(Value value, Value* highest, long long at) const {
        value = combined(value, Greatest());
        if (leads) atomicMax(&highest[at], value);
    }
};
