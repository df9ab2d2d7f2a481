// Flooding by relaxation. A pixel's fate follows from those of its brighter neighbours, so each block settles
// what it can of its 16 x 16 pixels in shared memory, and launches repeat until no block is open. A fate is
// written once and is final, so a stale view of another block only delays, and any schedule gives one result.
//
// A plateau's members each report their own brighter neighbours to its first pixel, and take the verdict once
// all have.

constexpr int SIDE = 16, HALO = SIDE + 2;

// Any other fate is the index of a clump's peak. Pixels outside the mask are rivers from the start.
constexpr int RIVER = -1, UNSETTLED = -2, REPORTED = -3;
// Verdicts on a set of neighbours: no clump among them, or several.
constexpr int NONE = -1, SEVERAL = -2;

extern "C" __global__ void start_flood(const int* plateaus, long long size, int* fates, int* unreported) {
    long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    int lane = threadIdx.x % 32, plateau = i < size ? plateaus[i] : -1;
    if (i < size) fates[i] = plateau < 0 ? RIVER : UNSETTLED;
    // `unreported` counts a plateau's members other than the first, a run at a time.
    int counted = plateau == i ? -1 : plateau, previous = __shfl_up_sync(0xffffffffu, counted, 1);
    unsigned starts = __ballot_sync(0xffffffffu, lane == 0 || previous != counted), later = starts >> lane >> 1;
    if (counted >= 0 && starts >> lane & 1) atomicAdd(&unreported[counted], later ? __ffs(later) : 32 - lane);
}

__device__ int merged(int verdict, int clump) { return verdict == NONE || verdict == clump ? clump : SEVERAL; }

// The first member was not counted, so `unreported` is -1 once every member has reported.
__device__ void report(int verdict, int* shared_verdict, int* unreported) {
    if (verdict != NONE) {
        int earlier = atomicCAS(shared_verdict, NONE, verdict);
        if (merged(earlier, verdict) == SEVERAL) atomicExch(shared_verdict, SEVERAL);
    }
    __threadfence();
    atomicAdd(unreported, -1);
}

// `closed` has a flag a block. `progress` is set to `launch` if any block is still open.
extern "C" __global__ void __launch_bounds__(SIDE * SIDE)
relax_flood(const float* __restrict__ image, const int* __restrict__ plateaus, int height, int width, int launch,
            int* fates, int* verdicts, int* unreported, int* closed, int* progress) {
    __shared__ float values[HALO * HALO];
    __shared__ int known[HALO * HALO];
    if (closed[blockIdx.x]) return;
    int across = (width + SIDE - 1) / SIDE, top = blockIdx.x / across * SIDE, left = blockIdx.x % across * SIDE;
    for (int i = threadIdx.x; i < HALO * HALO; i += SIDE * SIDE) {
        int y = top + i / HALO - 1, x = left + i % HALO - 1;
        bool inside = y >= 0 && y < height && x >= 0 && x < width;
        values[i] = inside ? image[y * width + x] : __int_as_float(0x7fc00000);
        known[i] = RIVER;
        if (inside) known[i] = ((volatile int*)fates)[y * width + x];
    }
    __syncthreads();

    int here = (threadIdx.x / SIDE + 1) * HALO + threadIdx.x % SIDE + 1, fate = known[here], before = fate;
    int pixel = fate < RIVER ? (top + threadIdx.x / SIDE) * width + left + threadIdx.x % SIDE : 0;
    int plateau = fate < RIVER ? plateaus[pixel] : 0;
    bool changed;
    do {
        int verdict = NONE, was = fate;
        if (fate == UNSETTLED) {
            bool ready = true, alone = true;
            for (int dy = -HALO; dy <= HALO; dy += HALO)
                for (int there = here + dy - 1; there <= here + dy + 1; ++there) {
                    alone &= there == here || values[there] != values[here];
                    if (!(values[there] > values[here])) continue;
                    ready &= known[there] >= RIVER;
                    if (known[there] >= 0) verdict = merged(verdict, known[there]);
                }
            if (ready && alone) {
                fate = verdict == NONE ? pixel : verdict == SEVERAL ? RIVER : verdict;
            } else if (ready) {
                report(verdict, &verdicts[plateau], &unreported[plateau]);
                fate = REPORTED;
            }
        }
        if (fate == REPORTED && ((volatile int*)unreported)[plateau] == -1) {
            __threadfence();
            verdict = ((volatile int*)verdicts)[plateau];
            fate = verdict == NONE ? plateau : verdict == SEVERAL ? RIVER : verdict;
        }
        changed = __syncthreads_or(fate != was);
        known[here] = fate;
        __syncthreads();
    } while (changed);

    if (fate != before) fates[pixel] = fate;
    bool open = __syncthreads_or(fate < RIVER);
    if (threadIdx.x == 0 && open) *progress = launch;
    if (threadIdx.x == 0 && !open) closed[blockIdx.x] = 1;
}
