// Convolution by a sum of separable terms, dividing by the weight used. A block makes 8 x 32 pixels: it sums
// the columns of its tile and halo into shared memory, and then sums along the rows from there.

#include "common.cuh"

constexpr int ROWS = 8, COLUMNS = 32, WIDEST = 255;
constexpr float LEAST_FILL_WEIGHT = 0.05f;

// Works on one channel: rows `top` to `bottom`, and columns `left` to `right`.
extern "C" __global__ void __launch_bounds__(ROWS * COLUMNS, 4)
convolve(const float* __restrict__ image, const unsigned* __restrict__ keep_words, int keep_all, int width, int top,
         int bottom, int left, int right, const float* __restrict__ down, const float* __restrict__ across, int terms,
         int tall, int wide, int keep_noise, float* __restrict__ out) {
    __shared__ float totals[ROWS][COLUMNS + WIDEST - 1];
    __shared__ float weights[ROWS][COLUMNS + WIDEST - 1];
    BitMask keep(keep_words, width);
    auto value_at = [&](int y, int x) { return keep_all || keep.has(y, x) ? image[y * width + x] : blank(); };

    int blocks_across = divided_up(right - left, COLUMNS);
    int row = threadIdx.x / COLUMNS;
    int lane = threadIdx.x % COLUMNS;
    int y = top + blockIdx.x / blocks_across * ROWS + row;
    int first_column = left + blockIdx.x % blocks_across * COLUMNS;

    // The kernel's rows that fall inside the channel.
    int kernel_top = y - tall / 2;
    int first_tap = max(top - kernel_top, 0);
    int end_tap = min(bottom - kernel_top, tall);

    float total = 0, weight = 0;
    for (int term = 0; term < terms; ++term) {
        for (int column = lane; column < COLUMNS + wide - 1; column += COLUMNS) {
            int x = first_column + column - wide / 2;
            bool in_channel = x >= left && x < right;
            float column_total = 0, column_weight = 0;
            for (int tap = first_tap; in_channel && tap < end_tap; ++tap) {
                float share = down[term * tall + tap];
                if (share == 0) continue;
                float value = value_at(kernel_top + tap, x);
                if (is_blank(value)) continue;
                column_total += share * value;
                column_weight += share;
            }
            totals[row][column] = column_total;
            weights[row][column] = column_weight;
        }
        __syncthreads();
        for (int tap = 0; tap < wide; ++tap) {
            float share = across[term * wide + tap];
            total += share * totals[row][lane + tap];
            weight += share * weights[row][lane + tap];
        }
        __syncthreads();
    }

    int x = first_column + lane;
    if (y >= bottom || x >= right) return;
    bool can_fill = !keep_noise && weight > LEAST_FILL_WEIGHT;
    bool known = is_blank(value_at(y, x)) ? can_fill : weight > 0;
    float divisor = keep_noise ? sqrtf(weight) : weight;
    out[y * width + x] = known ? total / divisor : blank();
}
