// Convolution by a sum of separable terms, dividing by the weight used. A block makes 8 x 32 pixels: it sums
// the columns of its tile and halo into shared memory, and then sums along the rows from there.

constexpr int ROWS = 8, COLUMNS = 32, WIDEST = 255;
constexpr float LEAST_FILL_WEIGHT = 0.05f;

// Works on one channel: rows `top` to `bottom`, and columns `left` to `right`.
extern "C" __global__ void __launch_bounds__(ROWS * COLUMNS, 4)
convolve(const float* __restrict__ image, const unsigned* __restrict__ keep, int keep_all, int width, int top,
         int bottom, int left, int right, const float* __restrict__ down, const float* __restrict__ across, int terms,
         int tall, int wide, int keep_noise, float* __restrict__ out) {
    __shared__ float totals[ROWS][COLUMNS + WIDEST - 1], weights[ROWS][COLUMNS + WIDEST - 1];
    int blocks_across = (right - left + COLUMNS - 1) / COLUMNS, row = threadIdx.x / COLUMNS, lane = threadIdx.x % COLUMNS;
    int y = top + blockIdx.x / blocks_across * ROWS + row, first = left + blockIdx.x % blocks_across * COLUMNS;
    auto kept = [=](long long y, int x) { return keep_all || keep[y * ((width + 31LL) / 32) + x / 32] >> x % 32 & 1; };

    float total = 0, weight = 0;
    for (int term = 0; term < terms; ++term) {
        for (int column = lane; column < COLUMNS + wide - 1; column += COLUMNS) {
            int x = first + column - wide / 2;
            float column_total = 0, column_weight = 0;
            if (x >= left && x < right)
                for (int i = max(top - y + tall / 2, 0); i < min(bottom - y + tall / 2, tall); ++i) {
                    float share = down[term * tall + i];
                    if (share == 0 || !kept(y + i - tall / 2, x)) continue;
                    float value = image[(long long)(y + i - tall / 2) * width + x];
                    if (value == value) column_total += share * value, column_weight += share;
                }
            totals[row][column] = column_total;
            weights[row][column] = column_weight;
        }
        __syncthreads();
        for (int j = 0; j < wide; ++j) {
            float share = across[term * wide + j];
            total += share * totals[row][lane + j];
            weight += share * weights[row][lane + j];
        }
        __syncthreads();
    }

    if (y >= bottom || first + lane >= right) return;
    long long index = (long long)y * width + first + lane;
    bool present = image[index] == image[index] && kept(y, first + lane);
    bool known = present ? weight > 0 : !keep_noise && weight > LEAST_FILL_WEIGHT;
    out[index] = known ? total / (keep_noise ? sqrtf(weight) : weight) : __int_as_float(0x7fc00000);
}
