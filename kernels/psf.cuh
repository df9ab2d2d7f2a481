// A star as a copy of the tabulated PSF; geometry/stars.py describes the tables and a star's row.

// The PSF, and its change as the star moves along each axis and as it widens.
constexpr int PATTERNS = 4;
struct Patterns {
    float of[PATTERNS];
};

// Where the pixels along one axis lie in a table that is centred on a star: the sample before pixel 0, and the share
// of the sample after.
struct FirstSample {
    int sample;
    float share;

    __device__ FirstSample(float centre, int samples_a_pixel, int side) {
        float whole = floorf(centre);
        float offset = (whole - centre) * samples_a_pixel;
        sample = side / 2 - (int)whole * samples_a_pixel + (int)floorf(offset);
        share = offset - floorf(offset);
    }
};

// A square of samples, each of which holds every pattern, laid over the image at one star.
struct PsfTable {
    const float* samples;
    int side, samples_a_pixel;
    FirstSample across, down;

    __device__ PsfTable(const float* samples, int side, int samples_a_pixel, float x, float y)
        : samples(samples), side(side), samples_a_pixel(samples_a_pixel), across(x, samples_a_pixel, side),
          down(y, samples_a_pixel, side) {}

    __device__ int column(int x) const { return across.sample + x * samples_a_pixel; }
    __device__ int row(int y) const { return down.sample + y * samples_a_pixel; }
    __device__ bool reaches(int y, int x) const { return Shape{side - 1, side - 1}.contains(row(y), column(x)); }

    // Interpolates one term.
    __device__ Patterns at(int term, int y, int x) const {
        const float* upper = samples + PATTERNS * (((long long)term * side + row(y)) * side + column(x));
        const float* lower = upper + PATTERNS * side;
        Patterns found;
#pragma unroll
        for (int pattern = 0; pattern < PATTERNS; ++pattern) {
            float above = between(upper[pattern], upper[PATTERNS + pattern], across.share);
            float below = between(lower[pattern], lower[PATTERNS + pattern], across.share);
            found.of[pattern] = between(above, below, down.share);
        }
        return found;
    }
};

struct Star {
    PsfTable core, wings;
    int terms;
    float x, y, flux, reach;
    const float* weights;

    // `sizes` holds the core's terms, its side, its samples a pixel, and the wings' side.
    __device__ Star(int number, const float* stars, const float* core_samples, const float* wing_samples,
                    const int* sizes, float x, float y)
        : core(core_samples, sizes[1], sizes[2], x, y), wings(wing_samples, sizes[3], 1, x, y), terms(sizes[0]), x(x),
          y(y) {
        const float* row = stars + (2LL + terms) * number;
        flux = row[0];
        reach = row[1];
        weights = row + 2;
    }

    // For a flux of 1.
    __device__ Patterns patterns(int row, int column) const {
        Patterns sum = {};
        if (!core.reaches(row, column)) return wings.reaches(row, column) ? wings.at(0, row, column) : sum;
#pragma unroll 1
        for (int term = 0; term < terms; ++term) {
            Patterns found = core.at(term, row, column);
#pragma unroll
            for (int pattern = 0; pattern < PATTERNS; ++pattern) sum.of[pattern] += weights[term] * found.of[pattern];
        }
        return sum;
    }

    __device__ bool is_drawn_at(int row, int column) const {
        float dx = column - x, dy = row - y;
        return dx * dx + dy * dy < reach * reach;
    }

    __device__ float light(int row, int column) const {
        return is_drawn_at(row, column) ? flux * patterns(row, column).of[0] : 0.0f;
    }
};
