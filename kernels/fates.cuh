// What a flood knows of each pixel and each plateau.

// Any other fate is the index of a clump's peak. Pixels outside the mask are rivers from the start.
constexpr int RIVER = -1, UNSETTLED = -2, REPORTED = -3;
// Any other verdict on a set of neighbours is the one clump among them.
constexpr int NO_CLUMP = -1, SEVERAL_CLUMPS = -2;
// A plateau's first member is not counted in `unreported`, so that lone pixels cost no atomics.
constexpr int ALL_REPORTED = -1;
