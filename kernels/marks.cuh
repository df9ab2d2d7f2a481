// Numbering things in order of position.
//
// What is to be numbered is marked with one bit an item. An item's number is then the marks in the blocks
// before its own, plus those before it in its block, plus one.

constexpr int MARK_THREADS = 256;

// The sum of `value` over this thread and those before it in the block.
__device__ int running_total(int value) {
    __shared__ int warp_totals[MARK_THREADS / WARP];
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

// The parts of one array, which begins with the grand total.
struct Numbering {
    int* total;
    unsigned* marks;
    int* before_word;
    int* before_block;
    long long words;

    __device__ Numbering(int* array, long long words)
        : total(array), marks((unsigned*)array + 1), before_word(array + 1 + words),
          before_block(array + 1 + 2 * words), words(words) {}

    // Every thread of the launch calls this, with its word's marks. `finished` counts blocks, and begins and ends at 0.
    __device__ void count(unsigned own_marks, int* finished) const {
        int own = __popc(own_marks);
        int so_far = running_total(own);
        if (this_thread() < words) {
            marks[this_thread()] = own_marks;
            before_word[this_thread()] = so_far - own;
        }
        bool is_last = false;
        if (threadIdx.x == MARK_THREADS - 1) {
            before_block[blockIdx.x] = so_far;
            __threadfence();  // the last block must see every total
            is_last = atomicAdd(finished, 1) == gridDim.x - 1;
        }
        if (!__syncthreads_or(is_last)) return;
        __threadfence();
        count_across_blocks();
        if (is_last) *finished = 0;
    }

    // Each block's total becomes the total before it.
    __device__ void count_across_blocks() const {
        int blocks = gridDim.x;
        int share = divided_up(blocks, MARK_THREADS);
        int first = min((int)threadIdx.x * share, blocks);
        int end = min(first + share, blocks);
        int own = 0;
        for (int block = first; block < end; ++block) own += latest(&before_block[block]);
        int before = running_total(own) - own;
        for (int block = first; block < end; ++block) {
            int in_block = latest(&before_block[block]);
            before_block[block] = before;
            before += in_block;
        }
        if (threadIdx.x == MARK_THREADS - 1) *total = before;
    }

    // 0 if the item is not marked.
    __device__ int number_of(unsigned word, int bit) const {
        unsigned own = marks[word];
        if (!has_bit(own, bit)) return 0;
        return before_block[word / MARK_THREADS] + before_word[word] + __popc(own & bits_below(bit)) + 1;
    }
};
