"""Apertures, stars, colours and depth, each against a peer or the truth. Takes 4 minutes."""

import argparse
import warnings

import numpy as np
from astropy.table import vstack
from scipy import ndimage
from scipy.spatial import KDTree

import gpuchisel
from bench import peers, real_data, shared
from bench.sources import matched, own_stars, star_light
from bench.timing import table

FWHM_IN_SIGMAS = 2.3548


def places_of(rows):
    return np.column_stack([rows["x"], rows["y"]])


def kron_over_sextractor(scene, sources):
    """For sources that are alone, and above S/N 20 in SExtractor's FLUX_AUTO."""
    truth, theirs = scene.truth[scene.truth["alone"]], peers.sextractor_sources(scene.image, 1.5)[0]
    theirs = theirs[theirs["flux"] > 20 * theirs["flux_err"]]
    (ours, distance), (apart, nearest) = (
        matched(sources, places_of(truth)),
        KDTree(places_of(theirs)).query(places_of(truth)),
    )
    return np.asarray(ours["flux_kron"] / theirs["flux"][nearest])[(distance < 1) & (apart < 1)]


def scored(scene, sources):
    """The truth above S/N 20, with each one's star_score; NaN too if it has no row."""
    truth = scene.truth[scene.truth["sn"] > 20]
    rows, distance = matched(sources, places_of(truth))
    truth["found"] = distance < np.maximum(2, truth["r50"] / 2)
    truth["score"] = np.where(truth["found"], rows["star_score"], np.nan)
    return truth


def called_stars(truth):
    """The shares of the stars and of the galaxies, among those with a row."""
    truth = truth[truth["found"]]
    return [np.mean(truth["score"][kind] > 0.5) for kind in (truth["kind"] == "star", truth["kind"] != "star")]


def true_limit(scenes, tables):
    """Where half of the scenes' own stars are found, by a logistic fit."""
    from scipy.optimize import curve_fit

    survey, blank = shared.yardstick("survey"), np.zeros(scenes[0].image.shape, int)
    rows = vstack([survey.compare(s, t[t["primary"]], blank, s.sky) for s, t in zip(scenes, tables, strict=True)])
    stars = rows[(rows["kind"] == "star") & (rows["mag"] > 22)]
    (top, middle, width), _ = curve_fit(
        lambda mag, top, middle, width: top / (1 + np.exp((mag - middle) / width)),
        stars["mag"],
        stars["found"],
        (1, 26, 0.2),
    )
    return middle + width * np.log(2 * top - 1)


def faint_colours(bands, seed, sn=10, step=45):
    """For stars of one flux in g and r: their colours, and those colours' quoted errors."""
    bare = {name: gpuchisel.run(image, backend="numpy") for name, image in bands.items()}
    shape, rng = bands["r"].shape, np.random.default_rng(seed)
    grid = np.stack(np.meshgrid(*(np.arange(step, side - step, step) for side in shape[::-1])), -1).reshape(-1, 2)
    places = grid + rng.uniform(-step / 5, step / 5, grid.shape)
    flux = np.full(len(places), sn * np.median(bare["r"].sky_std) / np.linalg.norm(bare["r"].psf))
    added = {name: image + own_stars(bare[name], places, flux) for name, image in bands.items()}
    reference = gpuchisel.run(added["r"], backend="numpy")
    rows, distance = matched(gpuchisel.measure(reference, added, table="sources", zeropoint=0, backend="numpy"), places)
    rows = rows[distance < reference.seeing / 2]
    return np.asarray(rows["color_g_r"]), np.asarray(rows["color_err_g_r"])


def colours_less_apertures(bands, radius=25):
    """For the image's own bright stars: each colour, less the one in an aperture so wide that it needs no PSF."""
    rows = gpuchisel.measure(gpuchisel.run(bands["r"]), bands, table="sources", zeropoint=0, apertures=[radius])
    rows = rows[(rows["star_score"] > 0.9) & (rows["flags"] == 0) & (rows["sn_g"] > 100)]
    return np.asarray(rows["color_g_r"] - rows["mag_aper_1_g"] + rows["mag_aper_1_r"])


def colour_shifts(bands, blurred):
    """For bright stars, and bright galaxies: how each colour moves when one band gets 1.5 times its seeing."""
    reference = gpuchisel.run(bands["r"], backend="numpy")
    seeing = gpuchisel.run(bands[blurred], backend="numpy").seeing
    # Wings make a PSF widen faster than a Gaussian would, so the blur is the one that is found to give 1.5.
    trials, star = np.linspace(0.6, 1.2, 25) * seeing / FWHM_IN_SIGMAS, star_light((81, 81), [(40, 40)], 1.0, seeing)
    widths = [_fwhm(ndimage.gaussian_filter(star, sigma)) for sigma in trials]
    worse = bands | {blurred: ndimage.gaussian_filter(bands[blurred], np.interp(1.5 * _fwhm(star), widths, trials))}
    before, after = (gpuchisel.measure(reference, each, table="sources", zeropoint=0) for each in (bands, worse))
    bright = before["primary"] & (before["sn_r"] > 30) & (before["sn_g"] > 30) & (before["flags"] == 0)
    shifts = np.asarray(after["color_g_r"] - before["color_g_r"])
    return shifts[bright & (before["star_score"] > 0.5)], shifts[bright & (before["star_score"] < 0.5)]


def _fwhm(star):
    row = star[40, 40:60]
    return 2 * np.interp(row[0] / 2, row[::-1], np.arange(20)[::-1])


def kids(part=np.s_[:, :]):
    return {band: real_data.image(f"kids_{band}")[part] for band in "gr"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1006), metavar=("FIRST", "STOP"))
    seeds = range(*parser.parse_args().seeds)
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    options = {"gain": 1, "zeropoint": shared.yardstick("survey").ZEROPOINT, "backend": "numpy"}

    def rows():
        scenes = [shared.survey_scene("deep", seed) for seed in seeds]
        tables = [gpuchisel.run(scene.image, **options).sources for scene in scenes]
        ratios = np.concatenate(list(map(kron_over_sextractor, scenes, tables)))
        yield "Kron flux over SExtractor's, median", f"{np.median(ratios):.3f}"
        stars, galaxies = called_stars(vstack(list(map(scored, scenes, tables))))
        yield "Stars called stars", f"{stars:.3f}"
        yield "Galaxies called stars", f"{galaxies:.3f}"
        for name, some in ("deep", seeds), ("stars", seeds[:1]):
            scenes = [shared.survey_scene(name, seed) for seed in some]
            truth = true_limit(scenes, [gpuchisel.run(scene.image, **options).sources for scene in scenes])
            depth = gpuchisel.completeness(scenes[0].image, progress=False, **options)
            yield f"50% limit in `{name}`: measured, true", f"{depth.meta['MAG50']:.2f}, {truth:.2f}"
        if not real_data.is_there():
            return
        colours, errors = faint_colours(kids(), seeds[0])
        yield "Colour of faint stars, less the truth: median", f"{np.nanmedian(colours):+.3f}"
        yield "Its scatter over its error", f"{1.4826 * np.nanmedian(np.abs(colours / errors)):.2f}"
        yield "Colour of real stars, less a wide aperture's", f"{np.median(colours_less_apertures(kids())):+.3f}"
        for band in "gr":
            for kind, shifts in zip(("stars", "galaxies"), colour_shifts(kids(), band), strict=True):
                spread = np.quantile(np.abs(shifts), 0.9)
                yield f"Colour shift of {kind}, {band} blurred: median, 90%", f"{np.median(shifts):+.3f}, {spread:.3f}"

    table(("Figure", "Value"), rows())


if __name__ == "__main__":
    main()
