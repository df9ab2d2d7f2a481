"""A program written against a release keeps working. The JSON lists what that release had, and never changes."""

import dataclasses
import hashlib
import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest
from astropy.io import fits

import gpuchisel
from bench import real_data
from gpuchisel.cli.parser import parse

RELEASES = {path.stem[-3:]: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("interface-*"))}
FIRST_HDUS = ["INPUT-NO-SKY", "DETECTIONS", "SKY", "SKY_STD", "CLUMPS", "OBJECTS", "CATALOG", "CLUMP_CATALOG"]


def each_of(section):
    return [
        pytest.param(name, value, id=f"{version}-{name}")
        for version, released in RELEASES.items()
        for name, value in released[section].items()
    ]


@pytest.fixture(params=RELEASES)
def released(request):
    return RELEASES[request.param]


def test_names_and_attributes(released, result):
    for name in released["names"].split():
        assert name in gpuchisel.__all__
        assert getattr(gpuchisel, name)
    for kind, names in released["attributes"].items():
        assert set(names.split()) <= set(dir(getattr(gpuchisel, kind)))
    assert isinstance(result, gpuchisel.Segmentation) and isinstance(result, gpuchisel.Detection)


@pytest.mark.parametrize(("name", "call"), each_of("calls"))
def test_arguments_keep_their_names_places_and_defaults(name, call):
    then = inspect.signature(eval(f"lambda {call[1:-1]}: None")).parameters
    now = inspect.signature(attrgetter(name)(gpuchisel)).parameters
    for place, old in enumerate(then.values()):
        assert (now[old.name].kind, now[old.name].default) == (old.kind, old.default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now)[place] == old.name
    assert all(now[new].default is not inspect.Parameter.empty for new in now.keys() - then.keys())


def test_parameters_and_options(released, image, result):
    names = released["parameters"].split()
    assert [each.name for each in dataclasses.fields(gpuchisel.Params) if not each.kw_only] == names
    given = dict.fromkeys(released["options"].split()) | {"backend": "numpy", "keep_steps": False}
    given |= {name: getattr(result.params, name) for name in names + released.get("keyword parameters", "").split()}
    assert gpuchisel.detect(image, **given).params == result.params


@pytest.mark.parametrize(("command", "flags"), each_of("flags"))
def test_flags(command, flags):
    line = [command, *([] if command in ("demo", "selftest", "compile") else ["in.fits"]), *flags["switches"].split()]
    line += [word for flag in flags["with a value"].split() for word in (flag, "1")]
    assert parse(line).command == command


def test_columns_and_hdus(released, image, tmp_path):
    wcs = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": 1e-4, "CDELT2": 1e-4}
    fits.writeto(tmp_path / "in.fits", image, fits.Header(wcs))
    summary = gpuchisel.run_many(tmp_path / "in.fits", tmp_path, upnum=20, apertures=[3], progress=False)
    with fits.open(tmp_path / "in_chisel.fits") as hdus:
        names = released["hdus"].split() if "hdus" in released else FIRST_HDUS
        assert [hdu.name for hdu in hdus[1 : len(names) + 1]] == names  # programs may read them by number
    loaded = gpuchisel.load(tmp_path / "in_chisel.fits")
    for name, listed in released["columns"].items():
        table = summary if name == "summary" else loaded.profile(1) if name == "profile" else getattr(loaded, name)
        columns = listed.split()
        assert [column for column in table.colnames if column in columns] == columns
    assert set(released["meta"].split()) <= loaded.catalog.meta.keys()


@pytest.mark.parametrize(
    ("preset", "name", "digest"),
    [
        ("paper", "ntt", "9c14280789bf2301"),
        ("paper", "hdfs", "07f13ff777c89ca6"),
        ("paper", "saao", "e9b2c8e096dca96f"),
        ("gnuastro", "ntt", "c5ba42ac5a2d1387"),
        ("gnuastro", "hdfs", "de94ccc7e53da435"),
        ("gnuastro", "saao", "5292bdf9c2c47f58"),
    ],
)
def test_the_fixed_presets_give_the_released_labels(preset, name, digest):
    found = gpuchisel.run(real_data.path_of(name), preset=preset, backend="numpy")
    labels = b"".join(each.astype("<i4").tobytes() for each in (found.detections, found.clumps, found.objects))
    assert hashlib.sha256(labels).hexdigest()[:16] == digest
