"""Feeds `run` small strange images. As a script, it does so under whatever Numba settings the caller chose."""

import sys
import warnings

import numpy as np

import gpuchisel
from gpuchisel.settings.params import PRESETS

OPTIONS = {
    "smeshsize": [2, 5, (3, 40), 1000],
    "lmeshsize": [2, 17],
    "kernel": [0, 6.0, [[0, 1, 3]], [[-1, 3, -1]]],
    "widekernel": [5.0],
    "nch1": [2],
    "numnearest": [1, 2, 200],
    "qthresh": [0, 0.9],
    "erode": [0, 9],
    "opening": [0],
    "dthresh": [-5, 5],
    "minnumfalse": [1],
    "sigclipmultip": [0.1],
    "detsnminarea": [1],
    "segsnminarea": [1],
    "clumptest": ["peak", "mean"],
    "clumpsnthresh": [0],
    "grownclumps": [True],
    "cleangrowndet": [True],
    "keeppadding": [True],
    "fullinterpolation": [True],
    "smoothwidth": [1],
    "upnum": [1, 25],
}


def strange_case(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([1, 2, 3, 7, 32, 33, 64, 65, 90], 2))
    y, x = np.indices(shape)
    image = [
        rng.normal(size=shape),
        rng.standard_cauchy(shape),
        rng.poisson(rng.choice([0.02, 1]), shape),
        (x + y) % 2,
        x // 9 + 0 * y,
        np.minimum(rng.normal(size=shape) + 300 / (1 + np.hypot(x - 20, y - 20)), 40),
        rng.normal(size=shape) * 10.0 ** rng.integers(-30, 30, shape),
    ][rng.integers(7)] * rng.choice([1, -1, 1e-30, 1e30, 1e300, 1e-310], p=[0.56, 0.2, 0.1, 0.1, 0.02, 0.02])
    for value in rng.choice([np.nan, np.inf, -np.inf, 0, 3e38, -1e308], rng.integers(3)):
        image[[rng.random(shape) < rng.choice([0.01, 0.5, 0.97]), x < shape[1] // 2, y % 3 == 0][rng.integers(3)]] = (
            value
        )
    options = {name: values[rng.integers(len(values))] for name, values in OPTIONS.items() if rng.random() < 0.12}
    if rng.random() < 0.2:
        options["weight"] = rng.choice([0, 1e-20, 1, 1, 1e20], shape)
    return image, options | {"preset": list(PRESETS)[rng.integers(3)]}


def gives_a_valid_result(seed, backend="numpy"):
    """False if the image was refused."""
    with np.errstate(over="ignore"):
        image, options = strange_case(seed)
    try:
        result = gpuchisel.run(image, backend=backend, **options)
    except gpuchisel.ChiselError:
        return False
    assert not (result.detections | result.clumps)[~np.isfinite(image)].any(), seed
    assert np.array_equal(result.objects > 0, result.detections > 0), seed
    assert result.objects[result.clumps > 0].all(), seed
    assert np.array_equal(np.bincount(result.objects.ravel())[1:], result.catalog["area"]), seed
    assert len(result.clump_catalog) == result.clumps.max(), seed
    assert not np.isnan(result.sky).any(), seed
    return True


if __name__ == "__main__":
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    print(sum(map(gives_a_valid_result, range(*map(int, sys.argv[1:])))))
