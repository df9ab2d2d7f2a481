// Pixel-by-pixel operations on label images.

constexpr unsigned WARP = 0xffffffffu;

__device__ long long this_thread() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }

// For launches with rows padded to whole warps. The index is negative outside the image.
__device__ long long padded_index(int height, int width) {
    unsigned words = (width + 31u) / 32, word = this_thread() / 32;
    long long y = word / words, x = word % words * 32 + threadIdx.x % 32;
    return y < height && x < width ? y * width + x : -1;
}

extern "C" __global__ void fill(unsigned* out, long long size, unsigned value) {
    if (this_thread() < size) out[this_thread()] = value;
}

extern "C" __global__ void relabel(const int* labels, long long size, const int* table, int* out) {
    if (this_thread() >= size) return;
    int label = labels[this_thread()];
    out[this_thread()] = label ? table[label - 1] : 0;
}

extern "C" __global__ void overlay(const int* first, const int* second, long long size, int* out) {
    if (this_thread() < size) out[this_thread()] = max(first[this_thread()], second[this_thread()]);
}

extern "C" __global__ void paint(const int* labels, long long size, const float* values, float* image) {
    if (this_thread() < size && labels[this_thread()]) image[this_thread()] = values[labels[this_thread()] - 1];
}

extern "C" __global__ void restrict_to(const int* labels, const unsigned* keep, int height, int width, int* out) {
    long long i = padded_index(height, width);
    if (i >= 0) out[i] = keep[this_thread() / 32] >> threadIdx.x % 32 & 1 ? labels[i] : 0;
}

extern "C" __global__ void select_labels(const int* labels, const unsigned char* chosen, int all, int height,
                                         int width, unsigned* mask) {
    long long i = padded_index(height, width);
    int label = i >= 0 ? labels[i] : 0;
    unsigned word = __ballot_sync(WARP, label && (all || chosen[label - 1]));
    if (threadIdx.x % 32 == 0 && i >= 0) mask[this_thread() / 32] = word;
}

// Racing threads all store the same byte.
extern "C" __global__ void touching(const int* labels, const unsigned* mask, int height, int width,
                                    unsigned char* touched) {
    long long i = padded_index(height, width);
    if (i >= 0 && mask[this_thread() / 32] >> threadIdx.x % 32 & 1 && labels[i]) touched[labels[i] - 1] = 1;
}
