// Operations that read "levels": constants, tile maps and images. One thread a pixel, rows padded to whole
// warps, so that a warp reads 32 neighbouring pixels and makes one word of a mask.

constexpr unsigned WARP = 0xffffffffu;
constexpr double LARGEST_VALUE = 1e24, SMALLEST_VALUE = 1e-20;

// `across` is the tile grid's width, or one of these.
constexpr int IMAGE = 0, CONSTANT = -1;

// `blend` holds the rows' low tiles, high tiles and shares (as bits), then the same for the columns.
struct Level {
    const float* values;
    const int* blend;
    int across;
    float constant;
};

struct Pixel {
    int y, x;
    long long index, word;
    bool inside, in_rows;
};

__device__ Pixel this_pixel(int height, int width) {
    long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    unsigned words = (width + 31u) / 32, word = thread / 32;
    int y = word / words, x = word % words * 32 + threadIdx.x % 32;
    return {y, x, (long long)y * width + x, word, y < height && x < width, y < height};
}

__device__ float between(float low, float high, float share) { return low + share * (high - low); }

__device__ float read(const Level& level, const Pixel& at, int height, int width) {
    if (level.across == CONSTANT) return level.constant;
    if (level.across == IMAGE) return level.values[at.index];
    const int *rows = level.blend + at.y, *columns = level.blend + 3LL * height + at.x;
    const float* upper = level.values + (long long)rows[0] * level.across;
    const float* lower = level.values + (long long)rows[height] * level.across;
    int left = columns[0], right = columns[width];
    float share = __int_as_float(columns[2LL * width]);
    return between(between(upper[left], upper[right], share), between(lower[left], lower[right], share),
                   __int_as_float(rows[2LL * height]));
}

__device__ float blank() { return __int_as_float(0x7fc00000); }

__device__ float normalised(double value, double offset, double gain, double power) {
    value = (value - offset) * gain;
    if (power != 1) {
        double root = sqrt(value);
        value = power > 0 ? root : root / (root * root);
    }
    double size = fabs(value);
    if (!(size <= 1.7976931348623157e308)) return blank();
    return size < SMALLEST_VALUE ? 0.0f : (float)(size > LARGEST_VALUE ? copysign(LARGEST_VALUE, value) : value);
}

// The pixels come as bits, because reading a denormal as a float would flush it to zero before it is scaled.
extern "C" __global__ void import_float(const unsigned* bits, long long size, double offset, double gain,
                                        double power, float* out) {
    long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= size) return;
    unsigned word = bits[i];
    double denormal = (word >> 31 ? -0x1p-149 : 0x1p-149) * (word & 0x7fffffu);
    out[i] = normalised(word & 0x7f800000u ? (double)__int_as_float(word) : denormal, offset, gain, power);
}

extern "C" __global__ void import_double(const double* values, long long size, double offset, double gain,
                                         double power, float* out) {
    long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i < size) out[i] = normalised(values[i], offset, gain, power);
}

extern "C" __global__ void render(const float* values, const int* blend, int across, float constant, int height,
                                  int width, double offset, double scale, float* out) {
    Pixel at = this_pixel(height, width);
    if (at.inside) out[at.index] = read({values, blend, across, constant}, at, height, width) * scale + offset;
}

extern "C" __global__ void standardize(const float* a, const int* a_blend, int a_across, float a_constant,
                                       const float* b, const int* b_blend, int b_across, float b_constant,
                                       const float* c, const int* c_blend, int c_across, float c_constant,
                                       int height, int width, float times, float* out) {
    Pixel at = this_pixel(height, width);
    if (!at.inside) return;
    float value = read({a, a_blend, a_across, a_constant}, at, height, width);
    float minus = read({b, b_blend, b_across, b_constant}, at, height, width);
    out[at.index] = (value - times * minus) / read({c, c_blend, c_across, c_constant}, at, height, width);
}

extern "C" __global__ void above(const float* a, const int* a_blend, int a_across, float a_constant,
                                 const float* b, const int* b_blend, int b_across, float b_constant, int height,
                                 int width, float times, unsigned* mask) {
    Pixel at = this_pixel(height, width);
    bool set = at.inside && read({a, a_blend, a_across, a_constant}, at, height, width) >
                                times * read({b, b_blend, b_across, b_constant}, at, height, width);
    unsigned word = __ballot_sync(WARP, set);
    if (at.in_rows && threadIdx.x % 32 == 0) mask[at.word] = word;
}

extern "C" __global__ void only(const float* image, const unsigned* keep, int height, int width, float* out) {
    Pixel at = this_pixel(height, width);
    if (at.inside) out[at.index] = keep[at.word] >> at.x % 32 & 1 ? image[at.index] : blank();
}

extern "C" __global__ void flat(const float* image, const unsigned* within, int height, int width,
                                float tolerance, unsigned* mask) {
    Pixel at = this_pixel(height, width);
    bool level = at.inside && within[at.word] >> at.x % 32 & 1;
    for (int y = max(at.y - 1, 0); level && y <= min(at.y + 1, height - 1); ++y)
        for (int x = max(at.x - 1, 0); level && x <= min(at.x + 1, width - 1); ++x)
            level = fabsf(image[(long long)y * width + x] - image[at.index]) <= tolerance;
    unsigned word = __ballot_sync(WARP, level);
    if (at.in_rows && threadIdx.x % 32 == 0) mask[at.word] = word;
}

// One thread a pixel of the small image.
extern "C" __global__ void shrink(const float* image, const unsigned* keep, int height, int width, int factor,
                                  int keep_noise, float* out) {
    Pixel at = this_pixel((height + factor - 1) / factor, (width + factor - 1) / factor);
    if (!at.inside) return;
    long long words = (width + 31) / 32;
    float total = 0, count = 0;
    for (int x = at.x * factor; x < min((at.x + 1) * factor, width); ++x) {
        float column = 0;
        for (int y = at.y * factor; y < min((at.y + 1) * factor, height); ++y) {
            float value = image[(long long)y * width + x];
            if (value == value && keep[y * words + x / 32] >> x % 32 & 1) column += value, count += 1;
        }
        total += column;
    }
    out[at.index] = total / (keep_noise ? sqrtf(count) : count);
}

extern "C" __global__ void enlarge(const unsigned* small, int factor, int height, int width, unsigned* mask) {
    Pixel at = this_pixel(height, width);
    long long words = ((width + factor - 1) / factor + 31) / 32;
    int x = at.x / factor;
    unsigned word = __ballot_sync(WARP, at.inside && small[at.y / factor * words + x / 32] >> x % 32 & 1);
    if (at.in_rows && threadIdx.x % 32 == 0) mask[at.word] = word;
}
