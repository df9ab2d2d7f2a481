"""The source table beside SExtractor's, on real galaxies and on stars with a measured PSF. Takes 5 minutes."""

import argparse
import warnings

import numpy as np

import gpuchisel
from bench import peers, shared
from bench.timing import table

GALAXY_SCENES = {"Hubble": ("hubble", ()), "SDSS pairs": ("sdss", (True,)), "SDSS alone": ("sdss", (False,))}


def ours(image, **options):
    rows = gpuchisel.run(image, backend="numpy", **options).sources
    return rows[rows["primary"]]


def sextractor(image, gain=0):
    return peers.sextractor_sources(image, 1.5, GAIN=gain)[0]


def star_figures(find, kind, seeds):
    """The mean over the seeds."""
    shapes, scenes = shared.yardstick("shapes"), (shared.kept_scene("shapes", "stars", kind, seed) for seed in seeds)
    scores = [shapes.score_stars(scene, find(scene.image, gain=1)) for scene in scenes]
    return {name: float(np.mean([each[name] for each in scores])) for name in scores[0]}


def galaxy_figures(find, name, seeds):
    shapes, (maker, arguments) = shared.yardstick("shapes"), GALAXY_SCENES[name]
    scenes = (shared.kept_scene("shapes", maker, seed, *arguments) for seed in seeds)
    return shapes.score_galaxies([shapes.compare_galaxies(scene, find(scene.image)) for scene in scenes])


def repeatability(find, seed):
    shapes = shared.yardstick("shapes")
    return shapes.repeatability(find, shapes.real_fields(), seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1004), metavar=("FIRST", "STOP"))
    seeds = range(*parser.parse_args().seeds)
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)

    def rows(scene, figures, *arguments):
        mine, theirs = (figures(find, *arguments) for find in (ours, sextractor))
        return [(scene, name, f"{value:.3f}", f"{theirs.get(name, np.nan):.3f}") for name, value in mine.items()]

    found = [
        row for kind in shared.yardstick("shapes").STAR_KINDS for row in rows(f"`{kind}`", star_figures, kind, seeds)
    ]
    found += [row for name in GALAXY_SCENES for row in rows(name, galaxy_figures, name, seeds)]
    table(("Scene", "Figure", "`sources`", "SExtractor"), found + rows("Real fields", repeatability, seeds[0]))


if __name__ == "__main__":
    main()
