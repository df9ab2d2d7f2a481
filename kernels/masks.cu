// Operations on bit masks, with one thread a word.

#include "common.cuh"

constexpr int AND = 0, OR = 1, AND_NOT = 2, NOT = 3;

// The bits of a row's word that lie left of the column `end`.
__device__ unsigned left_of(int end, int word) { return word < end / WARP ? ~0u : bits_below(end % WARP); }

extern "C" __global__ void combine(const unsigned* a, const unsigned* b, int operation, int height, int width,
                                   unsigned* out) {
    long long words_a_row = divided_up(width, WARP);
    long long i = this_thread();
    if (i >= height * words_a_row) return;
    if (operation == AND) out[i] = a[i] & b[i];
    if (operation == OR) out[i] = a[i] | b[i];
    if (operation == AND_NOT) out[i] = a[i] & ~b[i];
    if (operation == NOT) out[i] = ~a[i] & left_of(width, i % words_a_row);
}

// One dilation; with `flip` all ones, of the background, which is an erosion. `diagonals` is all ones or 0.
// `rows` and `columns` say whether each is joined to the one before, so that nothing spreads across the edge of the
// image or of a cell.
extern "C" __global__ void spread(const unsigned* __restrict__ words, const unsigned char* rows,
                                  const unsigned* columns, unsigned flip, unsigned diagonals, int height,
                                  int width, unsigned* __restrict__ out) {
    BitMask mask(words, width);
    if (this_thread() >= height * mask.words_a_row) return;
    int y = this_thread() / mask.words_a_row;
    int word = this_thread() % mask.words_a_row;

    // A row that is not joined to the next stands in for it.
    int above = rows[y] ? y - 1 : y;
    int below = rows[y + 1] ? y + 1 : y;
    auto bits = [&](int row, int column) { return mask.word(row, column) ^ flip; };
    auto vertical = [&](int column) { return bits(above, column) | bits(below, column); };
    auto moves_sideways = [&](int column) { return bits(y, column) | (vertical(column) & diagonals); };

    unsigned here = moves_sideways(word);
    unsigned previous = word > 0 ? moves_sideways(word - 1) : 0;
    unsigned next = word + 1 < mask.words_a_row ? moves_sideways(word + 1) & columns[word + 1] : 0;
    unsigned rightward = ((here << 1) | (previous >> 31)) & columns[word];
    unsigned leftward = ((here & columns[word]) >> 1) | (next << 31);
    unsigned reached = here | vertical(word) | rightward | leftward;
    out[this_thread()] = (reached ^ flip) & left_of(width, word);
}

constexpr int BAND_ROWS = 32;

// One warp counts a band of one tile's rows. `rows` and `columns` are the tiles' edges.
extern "C" __global__ void count_tiles(const unsigned* words, int width, const int* rows, const int* columns,
                                       int across, int tiles, int bands, int* counts) {
    if (this_warp() >= (long long)tiles * bands) return;
    BitMask mask(words, width);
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
        count += __popc(mask.word(top + i / words_wide, word) & in_tile);
    }
    count = over_warp(count, Plus());
    if (this_lane() == 0 && count) atomicAdd(&counts[tile], count);
}
