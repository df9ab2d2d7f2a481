// Flooding by relaxation. A pixel's fate follows from those of its brighter neighbours. A fate is written once and is
// final, so a stale view of another patch only delays, and any schedule gives one result.
//
// A plateau's members each report their own brighter neighbours to its first pixel, and take the verdict once
// all have.

#include "common.cuh"
#include "fates.cuh"
#include "patches.cuh"

__device__ bool is_settled(int fate) { return fate >= RIVER; }

__device__ int merged(int verdict, int clump) {
    return verdict == NO_CLUMP || verdict == clump ? clump : SEVERAL_CLUMPS;
}

__device__ int fate_from(int verdict, int own_peak) {
    if (verdict == NO_CLUMP) return own_peak;
    return verdict == SEVERAL_CLUMPS ? RIVER : verdict;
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
    unsigned awaited = 0;    // the directions of the brighter ones that have not been heard from
    bool any_equal = false;  // so the pixel is on a plateau
    int verdict = NO_CLUMP;  // on the other brighter ones

    __device__ void look_around(const Patch& patch, const float* values) {
        float own = values[patch.cell];
#pragma unroll
        for (int direction = 0; direction < Patch::DIRECTIONS; ++direction) {
            if (!has_bit(Patch::ALL_AROUND, direction)) continue;
            float value = values[patch.neighbour(direction)];
            any_equal |= value == own;
            if (value > own) awaited |= 1u << direction;
        }
    }

    // As far as the first that is not settled.
    __device__ void listen(const Patch& patch, const int* fates) {
        for (; awaited; awaited &= awaited - 1) {
            int fate = fates[patch.neighbour(__ffs(awaited) - 1)];
            if (!is_settled(fate)) return;
            if (fate != RIVER) verdict = merged(verdict, fate);
        }
    }
};

// `plateaus` holds the first pixel of each pixel's plateau.
extern "C" __global__ void __launch_bounds__(Patch::THREADS)
relax_flood(const float* __restrict__ image, const int* __restrict__ plateaus, int height, int width, int* fates,
            int* verdicts, int* unreported, int launch, int* states, int* progress) {
    __shared__ float values[Patch::CELLS];
    __shared__ int known[Patch::CELLS];
    relax_patches({height, width}, launch, states, progress, [&](const Patch& patch) {
        const bool inside = patch.shape.contains(patch.y, patch.x);
        const int pixel = inside ? patch.shape.index(patch.y, patch.x) : 0;
        const int before = inside ? latest(&fates[pixel]) : RIVER;
        if (!__syncthreads_or(!is_settled(before))) return Settled();
        patch.fill([&](int cell, int index) {
            values[cell] = index < 0 ? blank() : image[index];
            known[cell] = index < 0 ? RIVER : latest(&fates[index]);
        });

        const int plateau = is_settled(before) ? 0 : plateaus[pixel];
        Neighbours neighbours;
        if (before == UNSETTLED) neighbours.look_around(patch, values);
        int fate = before;
        while (true) {
            int was = fate;
            if (fate == UNSETTLED) {
                neighbours.listen(patch, known);
                if (!neighbours.awaited && neighbours.any_equal) {
                    report(neighbours.verdict, &verdicts[plateau], &unreported[plateau]);
                    fate = REPORTED;
                } else if (!neighbours.awaited) {
                    fate = fate_from(neighbours.verdict, pixel);
                }
            }
            if (fate == REPORTED && latest(&unreported[plateau]) == ALL_REPORTED) {
                __threadfence();
                fate = fate_from(latest(&verdicts[plateau]), plateau);
            }
            if (!__syncthreads_or(fate != was)) break;
            if (fate != was) known[patch.cell] = fate;
            __syncthreads();
        }

        Settled settled;
        settled.open = !is_settled(fate);
        if (fate != before) fates[pixel] = fate;
        if (fate != before && is_settled(fate))
            settled.to_wake = patch.patches_where([&](int direction) {
                int cell = patch.neighbour(direction);
                return !is_settled(known[cell]) && values[cell] <= values[patch.cell];
            });
        return settled;
    });
}
