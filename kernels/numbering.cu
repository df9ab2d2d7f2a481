// Numbering things in order of position.
//
// What is to be numbered is marked with one bit an item. An item's number is then the marks in the blocks
// before its own, plus those before it in its block, plus one.

#include "common.cuh"

constexpr int THREADS = 256;

// A root is a pixel that points to itself; a negative pointer belongs to nothing. With `clear_only`, a root
// is marked only if all its neighbours point to it too.
extern "C" __global__ void mark_roots(const int* roots, int height, int width, int clear_only, unsigned* marks) {
    Shape shape{height, width};
    long long size = (long long)height * width;
    long long pixel = this_thread();
    bool marked = pixel < size && roots[pixel] == pixel;
    if (marked && clear_only)
        around(shape, pixel / width, pixel % width, [&](int y, int x) { marked &= roots[shape.index(y, x)] == pixel; });
    write_marks(marks, size, marked);
}

extern "C" __global__ void mark_large(const int* areas, int count, int least, unsigned* marks) {
    long long label = this_thread();
    write_marks(marks, count, label < count && areas[label] >= least);
}

// The sum of `value` over this thread and those before it in the block.
__device__ int running_total(int value, int* warp_totals) {
    for (int step = 1; step < WARP; step *= 2) {
        int earlier = __shfl_up_sync(ALL_LANES, value, step);
        if (this_lane() >= step) value += earlier;
    }
    int warp = threadIdx.x / WARP;
    if (this_lane() == WARP - 1) warp_totals[warp] = value;
    __syncthreads();
    for (int other = 0; other < warp; ++other) value += warp_totals[other];
    return value;
}

// One thread a word of marks.
extern "C" __global__ void count_within_blocks(const unsigned* marks, long long words, int* before_word,
                                               int* block_totals) {
    __shared__ int warp_totals[THREADS / WARP];
    long long word = this_thread();
    int own = word < words ? __popc(marks[word]) : 0;
    int total = running_total(own, warp_totals);
    if (word < words) before_word[word] = total - own;
    if (threadIdx.x == THREADS - 1) block_totals[blockIdx.x] = total;
}

// One block. Each block's total becomes the total before it, and the entry after the last gets the grand total.
extern "C" __global__ void count_across_blocks(int* block_totals, int blocks) {
    __shared__ int warp_totals[THREADS / WARP];
    int share = divided_up(blocks, THREADS);
    int first = min((int)threadIdx.x * share, blocks);
    int end = min(first + share, blocks);
    int own = 0;
    for (int block = first; block < end; ++block) own += block_totals[block];
    int before = running_total(own, warp_totals) - own;
    for (int block = first; block < end; ++block) {
        int total = block_totals[block];
        block_totals[block] = before;
        before += total;
    }
    if (threadIdx.x == THREADS - 1) block_totals[blocks] = before;
}

// Each pixel gets the number of the item (its value less `shift`) that it points to, or 0 if that is unmarked.
extern "C" __global__ void apply_numbers(const int* items, long long size, int shift, const unsigned* marks,
                                         const int* before_word, const int* before_block, int* labels) {
    long long pixel = this_thread();
    if (pixel >= size) return;
    int item = items[pixel] - shift;
    int word = item / WARP;
    int bit = item % WARP;
    int number = 0;
    if (item >= 0 && has_bit(marks[word], bit))
        number = before_block[word / THREADS] + before_word[word] + __popc(marks[word] & bits_below(bit)) + 1;
    labels[pixel] = number;
}
