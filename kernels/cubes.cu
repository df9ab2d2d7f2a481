// Spectral cubes, which may have more than 2^31 voxels. `backends/cube_protocol.py` defines each operation.

#include "common.cuh"

constexpr float LARGEST = 1e24f;
constexpr float SMALLEST = 1e-20f;
constexpr int VOXELS_A_WARP = 1024;

// A cube as stacks of layers, where the layers lie along the axis that is summed. One thread makes one output, and
// neighbouring threads read neighbouring voxels.
struct Output {
    long long stack, place;
    int layer;

    __device__ Output(int layers, long long places)
        : stack(this_thread() / places / layers), place(this_thread() % places), layer(this_thread() / places % layers) {}
};

// A channel has two planes' numbers in `pairs`, and their weights and an offset in `terms`.
__device__ inline float field(const float* planes, const int* pairs, const float* terms, long long places, Output at) {
    const int* pair = pairs + 2 * at.layer;
    const float* term = terms + 3 * at.layer;
    return planes[pair[0] * places + at.place] * term[0] + planes[pair[1] * places + at.place] * term[1] + term[2];
}

extern "C" __global__ void standardize(float* cube, int channels, long long places, const float* minus,
                                       const int* minus_pairs, const float* minus_terms, const float* over,
                                       const int* over_pairs, const float* over_terms) {
    Output at(channels, places);
    if (at.stack > 0) return;
    float divisor = field(over, over_pairs, over_terms, places, at);
    float value = (cube[this_thread()] - field(minus, minus_pairs, minus_terms, places, at)) / divisor;
    value = fabsf(value) < SMALLEST ? 0.0f : value;
    value = value > LARGEST ? LARGEST : value < -LARGEST ? -LARGEST : value;
    cube[this_thread()] = divisor > 0 ? value : blank();
}

extern "C" __global__ void smooth(const float* cube, long long stacks, int layers, long long places,
                                  const float* weights, int taps, int step, int outputs, float* out) {
    Output at(outputs, places);
    if (at.stack >= stacks) return;
    int first = at.layer * step - taps / 2;
    float total = 0;
    for (int layer = max(first, 0); layer < min(first + taps, layers); ++layer) {
        float value = cube[(at.stack * layers + layer) * places + at.place];
        total += weights[(layer - first) * outputs + at.layer] * (is_blank(value) ? 0.0f : value);
    }
    out[this_thread()] = total;
}

extern "C" __global__ void sum_blocks(const float* cube, long long stacks, int layers, long long places, int block,
                                      const float* weights, float limit, float* sums) {
    int blocks = divided_up(layers, block);
    Output at(blocks, places);
    if (at.stack >= stacks) return;
    float known = 0, total = 0, dark = 0, dark_total = 0;
    for (int layer = at.layer * block; layer < min((at.layer + 1) * block, layers); ++layer) {
        float value = cube[(at.stack * layers + layer) * places + at.place], weight = weights[layer];
        if (is_blank(value)) continue;
        value = value > limit ? limit : value < -limit ? -limit : value;
        known += weight;
        total += weight * value;
        if (value < 0) {
            dark += weight;
            dark_total += weight * value;
        }
    }
    long long size = stacks * blocks * places;
    sums[this_thread()] = known;
    sums[size + this_thread()] = total;
    sums[2 * size + this_thread()] = dark;
    sums[3 * size + this_thread()] = dark_total;
}

// Calls visit(voxel, rank) for each of this warp's voxels that is beyond the level, and returns their number.
template <typename Visit>
__device__ inline int each_beyond(const float* cube, long long size, float level, Visit visit) {
    int count = 0;
    for (int offset = 0; offset < VOXELS_A_WARP; offset += WARP) {
        long long voxel = this_warp() * VOXELS_A_WARP + offset + this_lane();
        bool beyond = voxel < size && fabsf(cube[voxel]) > level;
        unsigned marks = __ballot_sync(ALL_LANES, beyond);
        if (beyond) visit(voxel, count + __popc(marks & bits_below(this_lane())));
        count += __popc(marks);
    }
    return count;
}

extern "C" __global__ void count_beyond(const float* cube, long long size, float level, int* counts) {
    int count = each_beyond(cube, size, level, [](long long, int) {});
    if (this_lane() == 0 && this_warp() * VOXELS_A_WARP < size) counts[this_warp()] = count;
}

extern "C" __global__ void list_beyond(const float* cube, long long size, float level, const long long* starts,
                                       long long* voxels) {
    each_beyond(cube, size, level, [&](long long voxel, int rank) { voxels[starts[this_warp()] + rank] = voxel; });
}

extern "C" __global__ void gather(const float* cube, const long long* voxels, long long count, float* values) {
    if (this_thread() < count) values[this_thread()] = cube[voxels[this_thread()]];
}

extern "C" __global__ void scatter(const long long* voxels, const float* values, long long count, float* cube) {
    if (this_thread() < count) cube[voxels[this_thread()]] = values[this_thread()];
}
