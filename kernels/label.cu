// A mask's connected regions, whatever their shapes. A thread takes one word of the mask, and each run of set bits
// within a word is a node of the forest, so only `paint_regions` touches an image.
//
// A region's weight decides whether it is kept: it is its area, or is ample if it holds a seed.

#include "common.cuh"
#include "forest.cuh"
#include "marks.cuh"

constexpr int NODES_A_WORD = WARP / 2;  // runs start at least two bits apart

__device__ unsigned run_starts(unsigned bits) { return bits & ~(bits << 1); }

// The node of the run that holds that bit.
__device__ int node_at(long long word, unsigned bits, int bit) {
    int start = WARP - __clz(~bits & bits_below(bit));
    return word * NODES_A_WORD + start / 2;
}

// Calls visit(bit) for each set bit.
template <typename Visit>
__device__ void each_bit(unsigned bits, Visit visit) {
    for (; bits; bits &= bits - 1) visit(__ffs(bits) - 1);
}

// Calls visit(node, the run's bits) for each run of this thread's word.
template <typename Visit>
__device__ void each_run(unsigned bits, Visit visit) {
    each_bit(run_starts(bits), [&](int start) {
        unsigned run = bits & ~(bits + (1u << start));  // the carry clears just this run
        visit((int)this_thread() * NODES_A_WORD + start / 2, run);
    });
}

__device__ unsigned this_word(const unsigned* mask, long long words) {
    return this_thread() < words ? mask[this_thread()] : 0;
}

// Also writes the formula out as a `mask`. `parents` has one more entry after the nodes, for `Numbering::count`.
extern "C" __global__ void start_regions(const unsigned* a, const unsigned* b, const unsigned* c, unsigned truth,
                                         int width, unsigned* mask, long long words, int* parents) {
    if (this_thread() >= words) return;
    int column = (unsigned)this_thread() % divided_up(width, WARP);
    unsigned bits = mask[this_thread()] = Formula{a, b, c, truth}.word(this_thread()) & left_of(width, column);
    each_run(bits, [&](int node, unsigned) { parents[node] = node; });
    if (this_thread() == 0) parents[words * NODES_A_WORD] = 0;
}

// A link is skipped where the neighbours' own links imply it, which leaves one for each pair of runs.
extern "C" __global__ void join_regions(const unsigned* __restrict__ mask, long long words, int words_a_row,
                                        int diagonals, int* parents) {
    unsigned here = this_word(mask, words);
    if (!here) return;
    int word = this_thread();
    int column = word % words_a_row;
    bool has_left = column > 0, has_right = column + 1 < words_a_row, has_up = word >= words_a_row;

    // From a bit of this word to one of another, which may be counted on into the words on either side.
    auto link = [&](int bit, int other_word, int other_bit) {
        other_word += other_bit < 0 ? -1 : other_bit / WARP;
        unite(parents, node_at(word, here, bit), node_at(other_word, mask[other_word], other_bit & (WARP - 1)));
    };
    // For each bit of a word, the one on its left, or on its right.
    auto lefts = [&](int at) { return (mask[at] << 1) | (has_left ? mask[at - 1] >> (WARP - 1) : 0); };
    auto rights = [&](int at) { return (mask[at] >> 1) | (has_right ? mask[at + 1] << (WARP - 1) : 0); };

    unsigned left = lefts(word);
    if (here & left & 1) link(0, word, -1);
    if (!has_up) return;
    int above = word - words_a_row;
    unsigned up = mask[above], up_left = lefts(above);
    each_bit(here & up & ~(left & up_left), [&](int bit) { link(bit, above, bit); });
    if (!diagonals) return;
    each_bit(here & ~up & up_left & ~left, [&](int bit) { link(bit, above, bit - 1); });
    each_bit(here & ~up & rights(above) & ~rights(word), [&](int bit) { link(bit, above, bit + 1); });
}

// `weights` start at 0, and stop growing once they are ample, so a huge region draws few atomics. Unsigned, they
// have room for the areas that were already on their way.
extern "C" __global__ void weigh_regions(const unsigned* mask, long long words, const unsigned* seeds, int by_area,
                                         unsigned ample, int* parents, unsigned* weights) {
    unsigned seeded = seeds ? this_word(seeds, words) : 0;
    each_run(this_word(mask, words), [&](int node, unsigned run) {
        if (!by_area && !(run & seeded)) return;
        unsigned* weight = &weights[settled_root(parents, node)];
        if (latest(weight) >= ample) return;
        if (run & seeded) atomicMax(weight, ample);
        else atomicAdd(weight, (unsigned)__popc(run));
    });
}

extern "C" __global__ void select_regions(const unsigned* mask, long long words, int* parents, const unsigned* weights,
                                          unsigned ample, unsigned* out) {
    unsigned kept = 0;
    each_run(this_word(mask, words), [&](int node, unsigned run) {
        if (weights[root(parents, node)] >= ample) kept |= run;
    });
    if (this_thread() < words) out[this_thread()] = kept;
}

// Without `weights`, every region gets a number.
extern "C" __global__ void number_regions(const unsigned* mask, long long words, int* parents, const unsigned* weights,
                                          unsigned ample, int* numbering) {
    unsigned marks = 0;
    each_run(this_word(mask, words), [&](int node, unsigned) {
        if (settled_root(parents, node) == node && (!weights || weights[node] >= ample))
            marks |= 1u << (node % NODES_A_WORD);
    });
    Numbering(numbering, words).count(marks, &parents[words * NODES_A_WORD]);
}

extern "C" __global__ void paint_regions(const unsigned* mask, long long words, const int* parents, int* numbering,
                                         int height, int width, int* labels) {
    Pixel at = this_pixel({height, width});
    if (!at.inside) return;
    unsigned bits = mask[at.word];
    int label = 0;
    if (has_bit(bits, this_lane())) {
        int first = parents[node_at(at.word, bits, this_lane())];
        label = Numbering(numbering, words).number_of(first / NODES_A_WORD, first % NODES_A_WORD);
    }
    labels[at.index] = label;
}
