// Numbering things in order of position.
//
// What is to be numbered is marked with one bit an item. An item's number is then the marks in the blocks
// before its own, plus those before it in its block, plus one.

constexpr unsigned WARP = 0xffffffffu;
constexpr int THREADS = 256;

__device__ long long this_thread() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }

__device__ void mark(bool marked, long long size, unsigned* marks) {
    unsigned word = __ballot_sync(WARP, marked);
    if (threadIdx.x % 32 == 0 && this_thread() < size) marks[this_thread() / 32] = word;
}

// A root is a pixel that points to itself; a negative pointer belongs to nothing. With `clear_only`, a root
// is marked only if all its neighbours point to it too.
extern "C" __global__ void mark_roots(const int* roots, int height, int width, int clear_only, unsigned* marks) {
    long long i = this_thread(), size = (long long)height * width;
    bool marked = i < size && roots[i] == i;
    if (marked && clear_only) {
        int row = i / width, column = i % width;
        for (int y = max(row - 1, 0); y <= min(row + 1, height - 1); ++y)
            for (int x = max(column - 1, 0); x <= min(column + 1, width - 1); ++x) marked &= roots[y * width + x] == i;
    }
    mark(marked, size, marks);
}

extern "C" __global__ void mark_large(const int* areas, int count, int least, unsigned* marks) {
    mark(this_thread() < count && areas[this_thread()] >= least, count, marks);
}

// The sum of `value` over this thread and those before it in the block.
__device__ int running_total(int value, int* warp_totals) {
    int lane = threadIdx.x % 32, warp = threadIdx.x / 32;
    for (int step = 1; step < 32; step *= 2) {
        int earlier = __shfl_up_sync(WARP, value, step);
        if (lane >= step) value += earlier;
    }
    if (lane == 31) warp_totals[warp] = value;
    __syncthreads();
    for (int other = 0; other < warp; ++other) value += warp_totals[other];
    return value;
}

// One thread a word of marks.
extern "C" __global__ void count_within_blocks(const unsigned* marks, long long words, int* before_word,
                                               int* block_totals) {
    __shared__ int warp_totals[THREADS / 32];
    int own = this_thread() < words ? __popc(marks[this_thread()]) : 0, total = running_total(own, warp_totals);
    if (this_thread() < words) before_word[this_thread()] = total - own;
    if (threadIdx.x == THREADS - 1) block_totals[blockIdx.x] = total;
}

// One block. Each block's total becomes the total before it, and the entry after the last gets the grand total.
extern "C" __global__ void count_across_blocks(int* block_totals, int blocks) {
    __shared__ int warp_totals[THREADS / 32];
    int share = (blocks + THREADS - 1) / THREADS, first = min((int)threadIdx.x * share, blocks);
    int last = min(first + share, blocks), own = 0;
    for (int i = first; i < last; ++i) own += block_totals[i];
    int before = running_total(own, warp_totals) - own;
    for (int i = first; i < last; ++i) {
        int total = block_totals[i];
        block_totals[i] = before;
        before += total;
    }
    if (threadIdx.x == THREADS - 1) block_totals[blocks] = before;
}

// Each pixel gets the number of the item (its value less `shift`) that it points to, or 0 if that is unmarked.
extern "C" __global__ void apply_numbers(const int* items, long long size, int shift, const unsigned* marks,
                                         const int* before_word, const int* before_block, int* labels) {
    if (this_thread() >= size) return;
    int item = items[this_thread()] - shift, word = item / 32, number = 0;
    if (item >= 0 && marks[word] >> item % 32 & 1)
        number = before_block[word / THREADS] + before_word[word] + __popc(marks[word] << (31 - item % 32));
    labels[this_thread()] = number;
}
