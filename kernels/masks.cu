// Operations on bit masks, with one thread a word.

#include "common.cuh"

extern "C" __global__ void combine(const unsigned* a, const unsigned* b, const unsigned* c, unsigned truth,
                                   int height, int width, unsigned* out) {
    unsigned words_a_row = divided_up(width, WARP);
    long long i = this_thread();
    if (i >= (long long)height * words_a_row) return;
    out[i] = Formula{a, b, c, truth}.word(i) & left_of(width, (unsigned)i % words_a_row);
}

// A word's bits with 16 of each neighbour's on either side, so that a few steps need nothing more.
typedef unsigned long long Wide;
constexpr int MARGIN = 16;

template <typename Word>
__device__ Wide widened(int word, int words_a_row, Word bits_of) {
    Wide previous = word > 0 ? bits_of(word - 1) : 0;
    Wide next = word + 1 < words_a_row ? bits_of(word + 1) : 0;
    return (previous >> (WARP - MARGIN)) | ((Wide)bits_of(word) << MARGIN) | (next << (WARP + MARGIN));
}

// `rows` and `columns` say whether each is joined to the one before, so that nothing spreads across the edge of a
// cell. Without them, the image is one cell.
struct Cells {
    Shape shape;
    const unsigned char* rows;
    const unsigned* columns;

    __device__ bool joins_row(int y) const { return y > 0 && y < shape.height && (!rows || rows[y]); }
    __device__ unsigned joined_columns(int word) const {
        return columns ? columns[word] : left_of(shape.width, word) & (word ? ~0u : ~1u);
    }
};

template <int STEPS>
__device__ unsigned after_steps(Formula mask, Cells cells, int y, int word, unsigned erosions, bool diagonals) {
    constexpr int ROWS = 2 * STEPS + 1;
    int words_a_row = divided_up(cells.shape.width, WARP);
    Wide sideways = widened(word, words_a_row, [&](int at) { return cells.joined_columns(at); });
    Wide bits[ROWS];
    bool joined[ROWS];
#pragma unroll
    for (int i = 0; i < ROWS; ++i) {
        int row = y - STEPS + i;
        long long first = (long long)min(max(row, 0), cells.shape.height - 1) * words_a_row;
        bits[i] = widened(word, words_a_row, [&](int at) { return mask.word(first + at); });
        joined[i] = cells.joins_row(row);
    }

    // Each step is right in one row fewer at either end. An erosion is a dilation of the background.
#pragma unroll
    for (int step = 1; step <= STEPS; ++step) {
        Wide flip = has_bit(erosions, step - 1) ? ~0ULL : 0;
        Wide above = bits[step - 1] ^ flip;
#pragma unroll
        for (int i = step; i < ROWS - step; ++i) {
            Wide here = bits[i] ^ flip;
            Wide vertical = (joined[i] ? above : 0) | (joined[i + 1] ? bits[i + 1] ^ flip : 0);
            Wide moving = diagonals ? here | vertical : here;
            bits[i] = (here | vertical | ((moving << 1) & sideways) | ((moving & sideways) >> 1)) ^ flip;
            above = here;
        }
    }
    return bits[STEPS] >> MARGIN;
}

// One, two or four steps, each an erosion if its bit of `erosions` is set, and otherwise a dilation.
extern "C" __global__ void spread(const unsigned* a, const unsigned* b, const unsigned* c, unsigned truth,
                                  const unsigned char* rows, const unsigned* columns, int steps, unsigned erosions,
                                  int diagonals, int height, int width, unsigned* out) {
    unsigned words_a_row = divided_up(width, WARP);
    if (this_thread() >= (long long)height * words_a_row) return;
    Formula mask{a, b, c, truth};
    Cells cells{{height, width}, rows, columns};
    int y = (unsigned)this_thread() / words_a_row;
    int word = (unsigned)this_thread() % words_a_row;
    unsigned found = steps == 1   ? after_steps<1>(mask, cells, y, word, erosions, diagonals)
                     : steps == 2 ? after_steps<2>(mask, cells, y, word, erosions, diagonals)
                                  : after_steps<4>(mask, cells, y, word, erosions, diagonals);
    out[this_thread()] = found & left_of(width, word);
}

constexpr int BAND_ROWS = 32;

// One warp counts a band of one tile's rows. `rows` and `columns` are the tiles' edges.
extern "C" __global__ void count_tiles(const unsigned* a, const unsigned* b, const unsigned* c, unsigned truth,
                                       int width, const int* rows, const int* columns, int across, int tiles,
                                       int bands, int* counts) {
    if (this_warp() >= (long long)tiles * bands) return;
    Formula mask{a, b, c, truth};
    long long words_a_row = divided_up(width, WARP);
    int tile = this_warp() / bands;
    int band = this_warp() % bands;
    int top = rows[tile / across] + band * BAND_ROWS;
    int tall = min(rows[tile / across + 1] - top, BAND_ROWS);
    int left = columns[tile % across];
    int right = columns[tile % across + 1];
    int first_word = left / WARP;
    int words_wide = (right - 1) / WARP - first_word + 1;

    int count = 0;
    for (int i = this_lane(); i < tall * words_wide; i += WARP) {
        int word = first_word + i % words_wide;
        unsigned in_tile = left_of(right, word);
        if (word == first_word) in_tile &= ~bits_below(left % WARP);
        count += __popc(mask.word((top + i / words_wide) * words_a_row + word) & in_tile);
    }
    count = over_warp(count, Plus());
    if (this_lane() == 0 && count) atomicAdd(&counts[tile], count);
}
