"""The columns that follow from the labels and the pixels, each worked out again in the plainest way."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpuchisel
from bench.sources import matched, star_light
from gpuchisel import mock
from tests.conftest import tan
from tests.stages.sources.conftest import noise

EDGES = [(1, 200), (418, 200), (200, 1), (200, 398)]
ZEROPOINT, UPNSIGMA, GAIN = 27.0, 4.0, 2.0
TESTED_ELSEWHERE = {"flux_err_empirical", "position_angle_sky", "semi_major_sky", "semi_minor_sky"}


@pytest.fixture(scope="module")
def result(image):
    pixels = image + mock.render([mock.Star(x, y, 1e5) for x, y in EDGES], image.shape)
    pixels[175:180, 230:260] = np.nan
    options = {"zeropoint": ZEROPOINT, "upnum": 30, "upnsigma": UPNSIGMA, "gain": GAIN, "backend": "numpy"}
    return gpuchisel.run(fits.PrimaryHDU(pixels, tan()), **options)


def calibrated(x, y, flux, error):
    ra, dec = WCS(tan()).all_pix2world(x, y, 0)
    return {
        **{"x_image": x + 1, "y_image": y + 1, "ra": ra, "dec": dec, "sn": flux / error},
        **{"mag": ZEROPOINT - 2.5 * np.log10(flux), "mag_err": 1.085736 * error / flux},
    }


def of_a_label(result, labels, row):
    inside = labels == row["id"]
    y, x = np.nonzero(inside)
    values, std = result.subtracted[inside].astype(float), result.sky_std[inside].astype(float)
    known = np.isfinite(values)
    box = {"xmin": x.min(), "xmax": x.max(), "ymin": y.min(), "ymax": y.max()}
    edge = 0 in (x.min(), y.min()) or x.max() == labels.shape[1] - 1 or y.max() == labels.shape[0] - 1
    blank = np.isnan(result.subtracted[ndimage.binary_dilation(inside, np.ones((3, 3)))]).any()
    shared = len(set(result.objects[result.detections == result.detections[inside][0]])) > 1
    x, y, values, std = x[known], y[known], values[known], std[known]

    weights, flux = values.clip(0), values.sum()
    centre, moments = np.average([x, y], 1, weights), np.cov([x, y], aweights=weights, bias=True)
    (minor, major), axes = np.linalg.eigh(moments)
    error, distance = np.sqrt(np.sum(std**2) + flux / GAIN), np.hypot(x - centre[0], y - centre[1])
    variances = (std**2 + weights / GAIN) * (weights > 0)
    order = np.argsort(distance)
    return (
        box
        | calibrated(*centre, flux, error)
        | {
            **{"id": row["id"], "x": centre[0], "y": centre[1], "area": len(x), "flux": flux, "flux_err": error},
            **{
                f"{n}_err": np.sqrt(variances @ (v - c) ** 2) / weights.sum()
                for n, v, c in zip("xy", (x, y), centre, strict=True)
            },
            **{"semi_major": major**0.5, "semi_minor": minor**0.5, "axis_ratio": (minor / major) ** 0.5},
            "position_angle": np.degrees(np.arctan(axes[1, 1] / axes[0, 1])),
            "half_light_radius": distance[order][np.argmax(values[order].cumsum() >= flux / 2)],
            "peak": values.max(),
            "surface_brightness": ZEROPOINT - 2.5 * np.log10(flux / (len(x) * 0.2**2)),
            "sky": result.sky[inside].mean(dtype=float),
            "sky_std": np.sqrt(np.mean(std**2)),
            "sky_err": result.sky_err[inside].mean(dtype=float),
            "upper_limit": UPNSIGMA * row["flux_err_empirical"],
            "upper_limit_mag": ZEROPOINT - 2.5 * np.log10(UPNSIGMA * row["flux_err_empirical"]),
            "flags": edge + 2 * blank + 4 * shared,
        }
    )


def check(row, expected):
    assert set(row.colnames) == expected.keys() | TESTED_ELSEWHERE
    for name, value in expected.items():
        tolerance = {"half_light_radius": 0.6, "position_angle": 0.01, "ra": 1e-8, "dec": 1e-8}.get(name)
        assert_allclose(row[name], value, 0 if tolerance else 1e-4, tolerance or 0, err_msg=f"{name} of {row['id']}")


def test_every_column_of_the_objects(result):
    for row in result.catalog:
        inside = result.objects == row["id"]
        kin = {"detection_id": result.detections[inside][0], "n_clumps": len(set(result.clumps[inside]) - {0})}
        check(row, of_a_label(result, result.objects, row) | kin)
    assert [result.catalog["flags"][result.objects[y, x] - 1] & 1 for x, y in EDGES] == [1] * 4
    assert (result.catalog["flags"] & 2).any()


def test_every_column_of_the_clumps(result):
    for row in result.clump_catalog:
        inside = result.clumps == row["id"]
        river = np.nanmean(result.subtracted[ndimage.binary_dilation(inside, np.ones((3, 3))) & (result.clumps == 0)])
        host, expected = result.objects[inside][0], of_a_label(result, result.clumps, row)
        siblings = sorted(set(result.clumps[result.objects == host]) - {0})
        expected |= {"object_id": host, "id_in_object": siblings.index(row["id"]) + 1, "river_level": river}
        check(row, expected | {"flux_above_river": expected["flux"] - expected["area"] * river})


def test_the_columns_of_the_sources_that_follow_from_others(result):
    sources = result.sources
    for row in sources[sources["flux"] > 0]:
        for name, value in calibrated(row["x"], row["y"], row["flux"], row["flux_err"]).items():
            assert row[name] == pytest.approx(value, rel=1e-10 if name in ("ra", "dec") else 1e-5), name
    x, y = (np.rint(sources[name]).astype(int) for name in "xy")
    assert_array_equal(sources["detection_id"], result.detections[y, x])
    assert_array_equal(sources["object_id"], result.objects[y, x])
    assert_array_equal(sources["primary"], sources["flags"] & (16 | 512) == 0)
    assert_allclose(sources["semi_major"] * sources["semi_minor"], sources["half_light_radius"] ** 2, rtol=1e-5)
    whole = sources[sources["flags"] & 1 == 0]
    assert_allclose(whole["area"], np.pi * whole["aperture_radius"] ** 2, rtol=0.05)
    assert (matched(sources, EDGES)[0]["flags"] & 1).all()


def test_a_source_s_significance_blend_and_background():
    shape, places = (400, 400), [(100, 100), (300, 100), (300, 106), (200.2, 300.3)]
    plateau = 3 * ndimage.gaussian_filter(np.pad(np.ones((40, 300)), ((280, 80), (50, 50))), 1)
    image = star_light(shape, places, [100, 3000, 3000, 3000], 3) + plateau + noise(shape)
    result = gpuchisel.run(image, seeing=3)
    faint, blended, _, raised = matched(result.sources, places)[0]
    assert faint["peak_sn"] == pytest.approx(100 * np.linalg.norm(star_light(shape, places[:1], 1, 3)), abs=3)
    aperture = np.hypot(*(np.indices(shape) - np.reshape((100, 300), (2, 1, 1)))) < blended["aperture_radius"]
    own, other = (np.sum(aperture * star_light(shape, [place], 1, 3)) for place in places[1:3])
    assert (faint["blend_fraction"], blended["blend_fraction"]) == pytest.approx((0, other / (own + other)), abs=0.03)
    assert raised["flux"] == pytest.approx(3000, rel=0.05)

    sunk = gpuchisel.run(image - plateau - 3 * (np.hypot(*(np.indices(shape).T - (300, 200)).T) < 30), seeing=3)
    assert matched(sunk.sources, places[3:])[0]["background"][0] == pytest.approx(-3, abs=0.3)
