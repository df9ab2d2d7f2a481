"""The paper's table 1, for its mocks: estimates of the sky over the central 200 x 200 pixels, less the true sky."""

import warnings

import numpy as np
from astropy.stats import sigma_clipped_stats

import gpuchisel
from bench import peers, shared, trials

SEEDS = range(1000, 1012)
# Median, mode, the two clipped estimates, SExtractor's and NoiseChisel's means, and its false detections.
PUBLISHED = {
    "faint-n0.5": (5.6, 5.7, 5.4, 5.6, 5.1, 2.2, 3),
    "faint-n1": (6.6, 6.6, 6.4, 6.6, 5.9, 3.5, 4),
    "faint-n4": (4.8, 2.2, 5.6, 4.8, 3.9, 3.1, 2),
    "faint-n10": (5.9, 5.9, 6.3, 5.9, 3.1, 2.2, 2),
    "six large": (38.9, 32.3, 41.1, 36.1, 23.7, 8.3, 3),
    "large": (20.2, 9.5, 23.1, 17.1, 8.3, 1.8, 3),
}


def profiles(scene):
    """The paper gives only the distance of five of its six large profiles from the box; their spacing is a guess."""
    scenes = shared.scenes()
    if scene != "six large":
        return scenes.PAPER_SCENES[scene]
    places = [(500, 500), (365, 365), (365, 465), (365, 565), (465, 365), (565, 365)]
    return [scenes.Profile(y, x, -16, 4, 30, 0.25) for y, x in places]


def estimates(model, seed):
    scenes = shared.scenes()
    image = scenes.observe(model, seed)
    box = image[scenes.CENTRE] - scenes.BACKGROUND
    chiselled = scenes.score(gpuchisel.detect(image, preset="paper").detections, image, [])
    return {
        "median": np.median(box),
        "mode": gpuchisel.mode(box).value,
        "clipped to convergence": sigma_clipped_stats(box, sigma=3, maxiters=None)[0],
        "clipped (4, 5)": sigma_clipped_stats(box, sigma=4, maxiters=5)[1],
        "SExtractor": scenes.score(peers.sextractor(image, 1.0).detections, image, [])["sky_bias"],
        "paper preset": chiselled["sky_bias"],
        "its false detections": chiselled["false"],
    }


def main():
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    print(f"Means over {len(SEEDS)} seeds, in counts, with the paper's value for its one image in brackets.\n")
    for index, (scene, published) in enumerate(PUBLISHED.items()):
        model = shared.scenes().signal(profiles(scene))
        found = trials.mean_of(lambda seed, model=model: estimates(model, seed), SEEDS)
        if not index:
            print(f"| Scene | {' | '.join(found)} |\n{'|---' * 8}|")
        cells = (f"{ours:.1f} ({theirs})" for ours, theirs in zip(found.values(), published, strict=True))
        print(f"| {scene} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
