// Numbering a flood's peaks, or the labels that are large enough.

#include "common.cuh"
#include "marks.cuh"

// A root is a pixel that points to itself; a negative pointer belongs to nothing. With `clear_only`, a root counts
// only if all its neighbours point to it too. One thread a word of marks, but the warp reads each word's pixels.
extern "C" __global__ void number_roots(const int* roots, int height, int width, int clear_only, int* numbering,
                                        long long words, int* finished) {
    Shape shape{height, width};
    unsigned marks = 0;
    for (int lane = 0; lane < WARP; ++lane) {
        long long pixel = (this_warp() * WARP + lane) * WARP + this_lane();
        bool marked = pixel < (long long)height * width && roots[pixel] == pixel;
        if (marked && clear_only) {
            int root = pixel;
            around(shape, root / width, root % width, [&](int y, int x) { marked &= roots[shape.index(y, x)] == root; });
        }
        unsigned word = __ballot_sync(ALL_LANES, marked);
        if (lane == this_lane()) marks = word;
    }
    Numbering(numbering, words).count(marks, finished);
}

// One thread for each 32 labels. `areas` has a 0 after the last.
extern "C" __global__ void number_large(int* areas, int count, int least, int* numbering, long long words) {
    unsigned marks = 0;
    for (int bit = 0; bit < WARP; ++bit) {
        long long label = this_thread() * WARP + bit;
        if (label < count && areas[label] >= least) marks |= 1u << bit;
    }
    Numbering(numbering, words).count(marks, &areas[count]);
}

// Each pixel gets the number of the item (its value less `shift`) that it points to, or 0 if that is unmarked.
extern "C" __global__ void apply_numbers(const int* items, long long size, int shift, int* numbering,
                                         long long words, int* labels) {
    long long pixel = this_thread();
    if (pixel >= size) return;
    int item = items[pixel] - shift;
    labels[pixel] = item < 0 ? 0 : Numbering(numbering, words).number_of(item / WARP, item % WARP);
}
