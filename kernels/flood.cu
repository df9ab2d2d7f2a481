// Flooding by relaxation. A pixel's fate follows from those of its brighter neighbours, so each block settles
// what it can of its patch in shared memory, and launches repeat until no patch is open. A fate is written once
// and is final, so a stale view of another patch only delays, and any schedule gives one result.
//
// A plateau's members each report their own brighter neighbours to its first pixel, and take the verdict once
// all have.

#include "common.cuh"

// Any other fate is the index of a clump's peak. Pixels outside the mask are rivers from the start.
constexpr int RIVER = -1, UNSETTLED = -2, REPORTED = -3;
// Any other verdict on a set of neighbours is the one clump among them.
constexpr int NO_CLUMP = -1, SEVERAL_CLUMPS = -2;
// A plateau's first member is not counted in `unreported`, so that lone pixels cost no atomics.
constexpr int ALL_REPORTED = -1;

__device__ bool is_settled(int fate) { return fate >= RIVER; }

__device__ int merged(int verdict, int clump) {
    return verdict == NO_CLUMP || verdict == clump ? clump : SEVERAL_CLUMPS;
}

__device__ int fate_from(int verdict, int own_peak) {
    if (verdict == NO_CLUMP) return own_peak;
    return verdict == SEVERAL_CLUMPS ? RIVER : verdict;
}

// `plateaus` holds the first pixel of each pixel's plateau, and is negative outside the mask.
extern "C" __global__ void start_flood(const int* plateaus, long long size, int* fates, int* unreported) {
    long long pixel = this_thread();
    int plateau = pixel < size ? plateaus[pixel] : -1;
    if (pixel < size) fates[pixel] = plateau < 0 ? RIVER : UNSETTLED;
    Run members(plateau == pixel ? 0 : plateau + 1);
    if (members.leads) atomicAdd(&unreported[plateau], members.length());
}

__device__ void report(int verdict, int* shared_verdict, int* unreported) {
    if (verdict != NO_CLUMP) {
        int earlier = atomicCAS(shared_verdict, NO_CLUMP, verdict);
        if (merged(earlier, verdict) == SEVERAL_CLUMPS) atomicExch(shared_verdict, SEVERAL_CLUMPS);
    }
    __threadfence();  // whoever sees the count fall must see the verdict too
    atomicAdd(unreported, -1);
}

struct Neighbours {
    bool ready = true;       // every brighter one is settled
    bool any_equal = false;  // so the pixel is on a plateau
    int verdict = NO_CLUMP;  // on the brighter ones
};

__device__ Neighbours look_around(const Patch& patch, const float* values, const int* fates) {
    Neighbours found;
    float own = values[patch.cell];
    for (int dy = -1; dy <= 1; ++dy)
        for (int dx = -1; dx <= 1; ++dx) {
            if (dy == 0 && dx == 0) continue;
            int cell = patch.neighbour(dy, dx);
            found.any_equal |= values[cell] == own;
            if (values[cell] > own) {
                found.ready &= is_settled(fates[cell]);
                if (fates[cell] >= 0) found.verdict = merged(found.verdict, fates[cell]);
            }
        }
    return found;
}

// `closed` has a flag a patch.
extern "C" __global__ void __launch_bounds__(Patch::THREADS)
relax_flood(const float* __restrict__ image, const int* __restrict__ plateaus, int height, int width, int launch,
            int* fates, int* verdicts, int* unreported, int* closed, int* progress) {
    __shared__ float values[Patch::CELLS];
    __shared__ int known[Patch::CELLS];
    if (closed[blockIdx.x]) return;
    Patch patch({height, width});
    patch.fill([&](int cell, int index) {
        values[cell] = index < 0 ? blank() : image[index];
        known[cell] = index < 0 ? RIVER : latest(&fates[index]);
    });

    const int before = known[patch.cell];
    const int pixel = is_settled(before) ? 0 : patch.shape.index(patch.y, patch.x);
    const int plateau = is_settled(before) ? 0 : plateaus[pixel];
    int fate = before;
    bool changed;
    do {
        int was = fate;
        if (fate == UNSETTLED) {
            Neighbours neighbours = look_around(patch, values, known);
            if (neighbours.ready && neighbours.any_equal) {
                report(neighbours.verdict, &verdicts[plateau], &unreported[plateau]);
                fate = REPORTED;
            } else if (neighbours.ready) {
                fate = fate_from(neighbours.verdict, pixel);
            }
        }
        if (fate == REPORTED && latest(&unreported[plateau]) == ALL_REPORTED) {
            __threadfence();
            fate = fate_from(latest(&verdicts[plateau]), plateau);
        }
        changed = __syncthreads_or(fate != was);
        known[patch.cell] = fate;
        __syncthreads();
    } while (changed);

    if (fate != before) fates[pixel] = fate;
    bool open = __syncthreads_or(!is_settled(fate));
    bool advanced = __syncthreads_or(fate != before);
    if (threadIdx.x != 0) return;
    if (advanced) progress[LAST_CHANGE] = launch;
    if (open) progress[LAST_UNFINISHED] = launch;
    else closed[blockIdx.x] = 1;
}
