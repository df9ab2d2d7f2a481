"""What each remedy of docs/tuning.md does to a real image. Takes a minute."""

import warnings

import numpy as np

import gpuchisel
from bench import real_data
from bench.timing import table


def count_of(labels):
    def count(image, **options):
        return int(getattr(gpuchisel.run(image, **options), labels).max())

    return count


def primary_sources(image, **options):
    return int(gpuchisel.run(image, **options).sources["primary"].sum())


def false_sources(image, **options):
    """A megapixel."""
    return round(gpuchisel.completeness(image, count=1, magnitudes=[0], progress=False, **options).meta["FALSE"], 1)


def detected_share(image, **options):
    return round(float(np.mean(gpuchisel.detect(image, **options).detections > 0)), 2)


def light_lost(image, **options):
    """The share that the sky takes of a disc with a half-light radius of 120 pixels, and a peak of 0.3 sigma."""
    bare, (y, x) = gpuchisel.detect(image, **options), np.indices(image.shape)
    radius = np.hypot(y - image.shape[0] / 2, x - image.shape[1] / 2) / 120
    disc = 0.3 * np.median(bare.sky_std) * np.exp(-1.678 * radius)
    taken = gpuchisel.detect(np.float32(image + disc), **options).sky - bare.sky
    return round(float(taken[radius < 3].sum() / disc[radius < 3].sum()), 2)


def sky_left(image, **options):
    """The scatter, in sigma, of the undetected pixels' means over squares of 100 pixels."""
    found = gpuchisel.detect(image, **options)
    left = np.where(found.detections > 0, np.nan, found.subtracted / found.sky_std)
    down, across = (side // 100 for side in image.shape)
    squares = np.nanmean(left[: down * 100, : across * 100].reshape(down, 100, across, 100), axis=(1, 3))
    return round(float(np.subtract(*np.nanquantile(squares, (0.84, 0.16))) / 2), 3)


TRIALS = [
    ("ntt", "clumps", count_of("clumps"), [{"segquant": 0.95}]),
    ("ntt", "primary sources", primary_sources, [{"segquant": 0.95}, {"sourcesigma": 4}]),
    ("m51", "objects", count_of("objects"), [{"objbordersn": 30}]),
    ("acs", "primary sources", primary_sources, [{"clumpcontrast": 0.3}]),
    ("acs", "objects", count_of("objects"), [{"clumpcontrast": 0.3}]),
    ("acs", "share detected", detected_share, [{"detgrowquant": 0.7}, {"kernel": 4}]),
    ("kids_r", "light lost", light_lost, [{"skyscale": 5000}]),
    ("kids_r", "sky left", sky_left, [{"skyscale": 100}]),
    ("ntt", "false sources", false_sources, [{"sourcesigma": 4}, {"sourcesigma": 7}]),
    ("ntt", "detections", count_of("detections"), [{"scalesigma": 6}]),
]


def main():
    warnings.simplefilter("ignore")
    rows = (
        (name, figure, measure(real_data.image(name)), each, measure(real_data.image(name), **each))
        for name, figure, measure, remedies in TRIALS
        for each in remedies
    )
    table(["Image", "Figure", "By default", "With", "Then"], rows)


if __name__ == "__main__":
    main()
