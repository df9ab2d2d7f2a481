// Pixel-by-pixel operations on label images. Tables leave out label 0, so label n is at n - 1.

#include "common.cuh"

extern "C" __global__ void gather(const unsigned* pixels, const int* indices, int count, unsigned* out) {
    long long i = this_thread();
    if (i < count) out[i] = pixels[indices[i]];
}

// One thread a pixel of a square. `middles` has the row of every square, and then the column of every square.
extern "C" __global__ void gather_squares(const float* image, int height, int width, const float* middles, int count,
                                          int reach, float* out) {
    int side = 2 * reach + 1;
    long long i = this_thread(), square = i / (side * side);
    if (square >= count) return;
    int place = i - square * side * side;
    int y = fminf(fmaxf(middles[square] + (place / side - reach), 0), height - 1);
    int x = fminf(fmaxf(middles[count + square] + (place % side - reach), 0), width - 1);
    out[i] = image[y * width + x];
}

extern "C" __global__ void relabel(const int* labels, long long size, const int* table, int* out) {
    long long i = this_thread();
    if (i >= size) return;
    int label = labels[i];
    out[i] = label ? table[label - 1] : 0;
}

extern "C" __global__ void overlay(const int* first, const int* second, long long size, int* out) {
    long long i = this_thread();
    if (i < size) out[i] = max(first[i], second[i]);
}

extern "C" __global__ void paint(const int* labels, long long size, const float* values, float* image) {
    long long i = this_thread();
    int label = i < size ? labels[i] : 0;
    if (label) image[i] = values[label - 1];
}

extern "C" __global__ void restrict_to(const int* labels, const unsigned* keep, int height, int width, int* out) {
    Pixel at = this_pixel({height, width});
    if (at.inside) out[at.index] = BitMask(keep, width).has(at) ? labels[at.index] : 0;
}

extern "C" __global__ void restrict_above(const int* labels, const float* image, long long size, const float* levels,
                                          int* out) {
    long long i = this_thread();
    if (i >= size) return;
    int label = labels[i];
    out[i] = label && image[i] > levels[label - 1] ? label : 0;
}

extern "C" __global__ void select_labels(const int* labels, const unsigned char* chosen, int all, int height,
                                         int width, unsigned* mask) {
    Pixel at = this_pixel({height, width});
    int label = at.inside ? labels[at.index] : 0;
    write_mask(mask, at, label && (all || chosen[label - 1]));
}

// Racing threads all store the same byte.
extern "C" __global__ void touching(const int* labels, const unsigned* mask, int height, int width,
                                    unsigned char* touched) {
    Pixel at = this_pixel({height, width});
    int label = BitMask(mask, width).has(at) ? labels[at.index] : 0;
    if (label) touched[label - 1] = 1;
}
