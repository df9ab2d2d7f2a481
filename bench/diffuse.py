"""How much wide, faint light each program's sky takes, and how well it follows the true sky. Takes half an hour."""

import argparse
import hashlib
import warnings

import numpy as np

import gpuchisel
from bench import peers, real_data, shared, trials
from bench.accuracy import gnuastro, ours, sextractor
from bench.timing import table

REAL = {"kids_r": np.s_[1000:2600, 1000:2600], "kids_g": np.s_[1000:2600, 1000:2600], "sdss": np.s_[:, :]}


def remembering(find):
    """The yardstick asks for the image without a disc again for each disc."""
    results = {}

    def remembered(image):
        key = hashlib.sha256(image[::5].tobytes()).digest()
        results[key] = results.pop(key, None) or find(image)
        if len(results) > 3:
            del results[next(iter(results))]
        return results[key]

    return remembered


def on_a_mock_sky(find, sky, seed):
    diffuse, find = shared.yardstick("diffuse"), remembering(find)
    image = diffuse.scene(sky, seed)[0]
    figures = {"error": diffuse.sky_error(lambda each: find(each).sky, sky, seed)}
    figures["false"] = np.max(getattr(find(image), "diffuse", 0)) / (image.size / 1e6)
    for disc in diffuse.DISCS:
        figures["absorbed", disc] = diffuse.absorbed(lambda each: find(each).sky, image, disc, seed)
        found = find(image + disc.light(image.shape, seed))
        covered = (found.detections > 0) | (getattr(found, "diffuse", 0) > 0)
        figures["covered", disc] = covered[disc.distances(image.shape, seed) < 1].mean()
    return figures


def on_a_real_sky(find, name, seed):
    diffuse, find, image = shared.yardstick("diffuse"), remembering(find), real_data.image(name)[REAL[name]]
    sigma = float(np.median(gpuchisel.detect(image, preset="gnuastro").sky_std))
    return {
        ("absorbed", disc): diffuse.absorbed(lambda each: find(each).sky, image, disc, seed, sigma)
        for disc in diffuse.DISCS
    }


def under_giants(find, seed):
    survey, scene = shared.yardstick("survey"), shared.survey_scene("cluster", seed)
    giants = np.flatnonzero((scene.truth["kind"] != "star") & (scene.truth["mag"] < survey.BRIGHT))
    return {"error": (find(scene.image).sky - scene.sky)[np.isin(scene.owner, giants)].mean() / survey.SIGMA}


def main():
    programs = {"default": ours(), "`skymodel=tiles`": ours(skymodel="tiles"), "Gnuastro": gnuastro()}
    programs["SExtractor"] = sextractor(1.5, peers.SMALL_KERNEL)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1004), metavar=("FIRST", "STOP"))
    parser.add_argument("--only", nargs="+", choices=programs, default=programs)
    args = parser.parse_args()
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    diffuse = shared.yardstick("diffuse")
    experiments = {sky: lambda find, seed, sky=sky: on_a_mock_sky(find, sky, seed) for sky in diffuse.SKIES}
    experiments |= {
        name: lambda find, seed, name=name: on_a_real_sky(find, name, seed) for name in real_data.images(*REAL)
    }
    experiments["under giants"] = under_giants

    def row(sky, program):
        mean = trials.mean_of(lambda seed: experiments[sky](programs[program], seed), range(*args.seeds))
        by_disc = (
            ", ".join(f"{mean[figure, disc]:.2f}" for disc in diffuse.DISCS if (figure, disc) in mean)
            for figure in ("absorbed", "covered")
        )
        error, false = (f"{mean[figure]:.3f}" if figure in mean else "" for figure in ("error", "false"))
        return sky, program, error, *by_disc, false

    header = "Sky", "Program", "Error, sigma", "Light absorbed", "Area found", "False `diffuse` a megapixel"
    table(header, (row(sky, program) for sky in experiments for program in args.only))


if __name__ == "__main__":
    main()
