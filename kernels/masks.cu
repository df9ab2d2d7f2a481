// Bit masks, 32 pixels a word and one thread a word. Bits past the last column are always 0.

constexpr int AND = 0, OR = 1, AND_NOT = 2;
constexpr unsigned WARP = 0xffffffffu;

__device__ unsigned in_image(int word, int width) { return word < width / 32 ? ~0u : (1u << width % 32) - 1; }

// Any other operation is NOT, of `a`.
extern "C" __global__ void combine(const unsigned* a, const unsigned* b, int operation, int height, int width,
                                   unsigned* out) {
    long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x, words = (width + 31) / 32;
    if (i >= height * words) return;
    out[i] = operation == AND       ? a[i] & b[i]
             : operation == OR      ? a[i] | b[i]
             : operation == AND_NOT ? a[i] & ~b[i]
                                    : ~a[i] & in_image(i % words, width);
}

// One dilation; with `flip` all ones, of the background, which is an erosion. `rows` and `columns` say
// whether each is joined to the one before, so nothing spreads across the edge of the image or of a cell.
extern "C" __global__ void spread(const unsigned* __restrict__ mask, const unsigned char* rows,
                                  const unsigned* columns, unsigned flip, unsigned diagonals, int height,
                                  int width, unsigned* __restrict__ out) {
    long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x, words = (width + 31) / 32;
    if (i >= height * words) return;
    int y = i / words, w = i % words;
    long long up = rows[y] * words, down = rows[y + 1] * words;
    auto vertical = [&](long long at) { return (mask[at - up] ^ flip) | (mask[at + down] ^ flip); };
    auto sideways = [&](long long at) { return (mask[at] ^ flip) | (vertical(at) & diagonals); };

    unsigned here = sideways(i), before = w > 0 ? sideways(i - 1) : 0;
    unsigned after = w + 1 < words ? sideways(i + 1) & columns[w + 1] : 0;
    unsigned rightward = (here << 1 | before >> 31) & columns[w], leftward = (here & columns[w]) >> 1 | after << 31;
    out[i] = ((here | vertical(i) | rightward | leftward) ^ flip) & in_image(w, width);
}

// One warp counts a band of up to 32 rows of one tile.
extern "C" __global__ void count_tiles(const unsigned* mask, int width, const int* rows, const int* columns,
                                       int across, int tiles, int bands, int* counts) {
    long long warp = ((long long)blockIdx.x * blockDim.x + threadIdx.x) / 32, words = (width + 31) / 32;
    if (warp >= (long long)tiles * bands) return;
    int tile = warp / bands, top = rows[tile / across] + warp % bands * 32;
    int left = columns[tile % across], right = columns[tile % across + 1];
    int first = left / 32, span = (right - 1) / 32 - first + 1, tall = min(rows[tile / across + 1] - top, 32);

    int count = 0;
    for (int i = threadIdx.x % 32; i < tall * span; i += 32) {
        int w = first + i % span;
        unsigned inside = in_image(w, right) & (w == first ? ~0u << left % 32 : ~0u);
        count += __popc(mask[(top + i / span) * words + w] & inside);
    }
    for (int step = 16; step; step /= 2) count += __shfl_down_sync(WARP, count, step);
    if (threadIdx.x % 32 == 0 && count) atomicAdd(&counts[tile], count);
}
