// One source's elliptical profile; geometry/profiles.py describes the rings.

// Where a pixel lies in one profile.
struct Place {
    float dx, dy;  // from the centre
    float u, v;    // the same, in the frame where the ellipse is round
    float place;   // in rings
    int inner;     // the ring just inside it
    float share;   // of the ring just outside
    bool inside;
    float slope, own;
};

struct Profile {
    float x, y, a, b, c;
    const float* values;
    int rings;
    float rings_a_pixel;

    __device__ Profile(int number, const float* ellipses, const long long* starts, const float* all_values,
                       float rings_a_pixel)
        : values(all_values + starts[number]), rings(starts[number + 1] - starts[number]), rings_a_pixel(rings_a_pixel) {
        const float* ellipse = ellipses + 5LL * number;
        x = ellipse[0];
        y = ellipse[1];
        a = ellipse[2];
        b = ellipse[3];
        c = ellipse[4];
    }

    __device__ Place at(int row, int column) const {
        Place found;
        found.dx = column - x;
        found.dy = row - y;
        found.u = a * found.dx + b * found.dy;
        found.v = b * found.dx + c * found.dy;
        found.place = sqrtf(16 + sqrtf(found.u * found.u + found.v * found.v) * rings_a_pixel) - 4;
        found.inner = (int)found.place;
        found.share = found.place - found.inner;
        found.inside = found.inner + 1 < rings;
        found.slope = found.inside ? values[found.inner + 1] - values[found.inner] : 0.0f;
        found.own = found.inside ? values[found.inner] + found.share * found.slope : 0.0f;
        return found;
    }
};
