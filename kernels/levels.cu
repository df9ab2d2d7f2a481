// Pixel-by-pixel operations on images, tile maps and constants.

#include "common.cuh"

constexpr double LARGEST_VALUE = 1e24, SMALLEST_VALUE = 1e-20;
constexpr double LARGEST_DOUBLE = 1.7976931348623157e308;

// CuPy makes float arithmetic flush denormals to zero, so users' own values cross as bits.
constexpr unsigned SIGN_BIT = 0x80000000u, EXPONENT_BITS = 0x7f800000u, FRACTION_BITS = 0x007fffffu;
constexpr double SMALLEST_DENORMAL = 0x1p-149, SMALLEST_NORMAL = 0x1p-126;

__device__ double from_float_bits(unsigned bits) {
    if (bits & EXPONENT_BITS) return __int_as_float(bits);
    double size = (bits & FRACTION_BITS) * SMALLEST_DENORMAL;
    return bits & SIGN_BIT ? -size : size;
}

__device__ unsigned to_float_bits(double value) {
    if (!(fabs(value) < SMALLEST_NORMAL)) return __float_as_int((float)value);
    unsigned fraction = __double2uint_rn(fabs(value) * (1 / SMALLEST_DENORMAL));
    return __double_as_longlong(value) < 0 ? fraction | SIGN_BIT : fraction;
}

__device__ float normalised(double value, double offset, double gain, double power) {
    value = (value - offset) * gain;
    if (power != 1) {
        double root = sqrt(value);
        value = power > 0 ? root : root / (root * root);
    }
    double size = fabs(value);
    bool finite = size <= LARGEST_DOUBLE;
    if (!finite) return blank();
    if (size < SMALLEST_VALUE) return 0;
    return size > LARGEST_VALUE ? copysign(LARGEST_VALUE, value) : value;
}

extern "C" __global__ void import_float(const unsigned* bits, long long size, double offset, double gain,
                                        double power, float* out) {
    long long i = this_thread();
    if (i >= size) return;
    out[i] = normalised(from_float_bits(bits[i]), offset, gain, power);
}

extern "C" __global__ void import_double(const double* values, long long size, double offset, double gain,
                                         double power, float* out) {
    long long i = this_thread();
    if (i < size) out[i] = normalised(values[i], offset, gain, power);
}

extern "C" __global__ void render(const float* values, const int* blends, int across, float constant, int height,
                                  int width, double offset, double scale, unsigned* out) {
    Shape shape{height, width};
    Level level{values, blends, across, constant};
    Pixel pixel = this_pixel(shape);
    if (pixel.inside) out[pixel.index] = to_float_bits(level.at(pixel, shape) * scale + offset);
}

extern "C" __global__ void standardize(const float* a, const int* a_blends, int a_across, float a_constant,
                                       const float* b, const int* b_blends, int b_across, float b_constant,
                                       const float* c, const int* c_blends, int c_across, float c_constant,
                                       int height, int width, float times, float* out) {
    Shape shape{height, width};
    Level image{a, a_blends, a_across, a_constant};
    Level minus{b, b_blends, b_across, b_constant};
    Level over{c, c_blends, c_across, c_constant};
    Pixel pixel = this_pixel(shape);
    if (!pixel.inside) return;
    out[pixel.index] = (image.at(pixel, shape) - times * minus.at(pixel, shape)) / over.at(pixel, shape);
}

extern "C" __global__ void above(const float* a, const int* a_blends, int a_across, float a_constant,
                                 const float* b, const int* b_blends, int b_across, float b_constant, int height,
                                 int width, float times, unsigned* mask) {
    Shape shape{height, width};
    Level image{a, a_blends, a_across, a_constant};
    Level level{b, b_blends, b_across, b_constant};
    Pixel pixel = this_pixel(shape);
    write_mask(mask, pixel, pixel.inside && image.at(pixel, shape) > times * level.at(pixel, shape));
}

extern "C" __global__ void only(const float* image, const unsigned* keep, int height, int width, float* out) {
    Pixel at = this_pixel({height, width});
    if (at.inside) out[at.index] = BitMask(keep, width).has(at) ? image[at.index] : blank();
}

extern "C" __global__ void flat(const float* image, const unsigned* within, int height, int width,
                                float tolerance, unsigned* mask) {
    Shape shape{height, width};
    Pixel at = this_pixel(shape);
    bool level = BitMask(within, width).has(at);
    // Most pixels fail at their first neighbour, so the loops stop early.
    for (int y = max(at.y - 1, 0); level && y <= min(at.y + 1, height - 1); ++y)
        for (int x = max(at.x - 1, 0); level && x <= min(at.x + 1, width - 1); ++x)
            level = fabsf(image[shape.index(y, x)] - image[at.index]) <= tolerance;
    write_mask(mask, at, level);
}

// One thread a pixel of the small image.
extern "C" __global__ void shrink(const float* image, const unsigned* keep_words, int height, int width, int factor,
                                  int keep_noise, float* out) {
    Pixel at = this_pixel({divided_up(height, factor), divided_up(width, factor)});
    if (!at.inside) return;
    BitMask keep(keep_words, width);
    int bottom = min((at.y + 1) * factor, height);
    int right = min((at.x + 1) * factor, width);
    float total = 0, count = 0;
    for (int x = at.x * factor; x < right; ++x) {
        float column = 0;
        for (int y = at.y * factor; y < bottom; ++y) {
            float value = image[y * width + x];
            if (is_blank(value) || !keep.has(y, x)) continue;
            column += value;
            count += 1;
        }
        total += column;
    }
    out[at.index] = total / (keep_noise ? sqrtf(count) : count);
}

extern "C" __global__ void enlarge(const unsigned* small_words, int factor, int height, int width, unsigned* mask) {
    BitMask small(small_words, divided_up(width, factor));
    Pixel at = this_pixel({height, width});
    write_mask(mask, at, at.inside && small.has(at.y / factor, at.x / factor));
}
