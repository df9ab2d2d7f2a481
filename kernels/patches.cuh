// Relaxation by patches. A block holds 16 x 16 pixels in shared memory, with a rim of one, until they settle. It then
// wakes the patches that this may have changed, and goes on to them itself, so one launch follows a chain a long way.

struct Patch {
    static constexpr int SIDE = 16, THREADS = SIDE * SIDE;
    static constexpr int STRIDE = SIDE + 2, CELLS = STRIDE * STRIDE;

    Shape shape;
    int across, row, column;  // in patches
    int y, x, cell;           // this thread's pixel, and its place in shared memory

    __device__ Patch(Shape shape, int number) : shape(shape), across(divided_up(shape.width, SIDE)) {
        row = number / across;
        column = number % across;
        y = row * SIDE + threadIdx.x / SIDE;
        x = column * SIDE + threadIdx.x % SIDE;
        cell = (threadIdx.x / SIDE + 1) * STRIDE + threadIdx.x % SIDE + 1;
    }

    // The 3 x 3 directions count in reading order, and sets of them are bits.
    static constexpr int DIRECTIONS = 9;
    static constexpr unsigned ALL_AROUND = 0b111101111, SIDES = 0b010101010;
    __device__ static int dy(int direction) { return direction / 3 - 1; }
    __device__ static int dx(int direction) { return direction % 3 - 1; }
    __device__ int neighbour(int direction) const { return cell + dy(direction) * STRIDE + dx(direction); }

    // Calls load(cell, index) once for each cell, with an index of -1 outside the image. The whole block must call it.
    template <typename Load>
    __device__ void fill(Load load) const {
        for (int each = threadIdx.x; each < CELLS; each += THREADS) {
            int cell_y = row * SIDE + each / STRIDE - 1;
            int cell_x = column * SIDE + each % STRIDE - 1;
            load(each, shape.contains(cell_y, cell_x) ? shape.index(cell_y, cell_x) : -1);
        }
        __syncthreads();
    }

    // The directions of the other patches that hold a neighbour of this pixel for which affected(direction) is true.
    template <typename Affected>
    __device__ unsigned patches_where(Affected affected) const {
        int inner_y = threadIdx.x / SIDE, inner_x = threadIdx.x % SIDE;
        unsigned outward = (inner_y == 0 ? 0b000000111 : 0) | (inner_y == SIDE - 1 ? 0b111000000 : 0) |
                           (inner_x == 0 ? 0b001001001 : 0) | (inner_x == SIDE - 1 ? 0b100100100 : 0);
        unsigned found = 0;
        for (; outward; outward &= outward - 1) {
            int direction = __ffs(outward) - 1;
            if (!shape.contains(y + dy(direction), x + dx(direction)) || !affected(direction)) continue;
            found |= 1u << ((inner_y + dy(direction) + SIDE) / SIDE * 3 + (inner_x + dx(direction) + SIDE) / SIDE);
        }
        return found;
    }
};

// What one thread knows once its patch has settled.
struct Settled {
    unsigned to_wake = 0;  // directions of patches
    bool open = false;     // its pixel still waits for something
};

// A patch's state. It is CURRENT from when a block takes it until it is woken.
constexpr int TAKEN = 1, CURRENT = 2, OPEN = 4;
// `progress` holds the last launch that left work to do, and the number of open patches.
constexpr int LAST_UNFINISHED = 0, OPEN_PATCHES = 1;
// A wide front is better left to the next launch, which has a block for each patch.
constexpr int MOST_PATCHES_A_BLOCK = 32;

// Calls settle(patch) with the whole block, on its own patch and on those that follow from it. No block ever waits for
// another: one that wakes a TAKEN patch leaves it to the block that has it. `states` and `progress` start at 0.
template <typename Settle>
__device__ __forceinline__ void relax_patches(Shape shape, int launch, int* states, int* progress, Settle settle) {
    __shared__ int queue[MOST_PATCHES_A_BLOCK];
    __shared__ int queued, in_hand;
    __shared__ unsigned to_wake;
    auto enqueue = [&](int number) {
        int place = atomicAdd(&queued, 1);
        if (place < MOST_PATCHES_A_BLOCK) queue[place] = number;
        else progress[LAST_UNFINISHED] = launch;
    };

    bool leads = threadIdx.x == 0;
    if (leads) {
        queue[0] = blockIdx.x;
        queued = 1;
    }
    for (int next = 0;; ++next) {  // only the leader's `next` counts
        int state = 0;
        bool taken = false;
        if (leads) {
            while (next < min(queued, MOST_PATCHES_A_BLOCK)) {
                state = latest(&states[queue[next]]);
                taken = !(state & (TAKEN | CURRENT)) &&
                        atomicCAS(&states[queue[next]], state, state | TAKEN | CURRENT) == state;
                if (taken) break;
                ++next;
            }
            if (taken) {
                __threadfence();  // to see all that was written before it was woken; the barrier passes that on
                in_hand = queue[next];
            }
            to_wake = 0;
        }
        if (!__syncthreads_or(taken)) return;

        int number = in_hand;
        Patch patch(shape, number);
        Settled settled = settle(patch);
        if (settled.to_wake) atomicOr(&to_wake, settled.to_wake);
        bool open = __syncthreads_or(settled.open);
        if (threadIdx.x < Patch::DIRECTIONS) __threadfence();  // whoever takes a woken patch must see these pixels

        if (threadIdx.x < Patch::DIRECTIONS && has_bit(to_wake, threadIdx.x)) {
            int other = number + Patch::dy(threadIdx.x) * patch.across + Patch::dx(threadIdx.x);
            if ((atomicAnd(&states[other], ~CURRENT) & (TAKEN | CURRENT)) == CURRENT) enqueue(other);
        }
        if (leads) {
            if (open != bool(state & OPEN)) atomicAdd(&progress[OPEN_PATCHES], open ? 1 : -1);
            if (open) atomicOr(&states[number], OPEN);
            if (!(atomicAnd(&states[number], open ? ~TAKEN : ~(TAKEN | OPEN)) & CURRENT)) enqueue(number);
        }
        __syncthreads();
    }
}
