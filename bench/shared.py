"""The outside yardstick: mock scenes and real images, read in place from `../shared`."""

import hashlib
import importlib.util
import os
import pickle
import sys
from functools import cache
from pathlib import Path

import numpy as np

from gpuchisel.common.atomic import replacing
from gpuchisel.inputs.planes import read_plane

FOLDER = Path(os.environ.get("GPUCHISEL_SHARED", Path(__file__).resolve().parents[2] / "shared"))
BUILD = Path(__file__).resolve().parents[1] / "build" / "scenes"
CCD = (4177, 2048)
IMAGES = {
    "sdss": "sdss_frame_r.fits.bz2",
    "ntt": "ntt_emmi_galaxies.fits",
    "hdfs": "hst_wfpc2_hdfs_drizzled.fits",
    "decam": "decam_r_cutout.fits.fz",
    "saao": "saao_raw_overscan.fits",
    "a2744": "hst_wfc3_a2744_cd.fits.gz",
    "jwst": "jwst_nircam_f444w_100px.fits",
    "lsst": "lsst_format_coadd_r.fits.gz",
    "ami": "ami_radio_4d.fits",
    "kids_r": "kids_r.fits.fz",
    "kids_g": "kids_g.fits.fz",
    "viking": "viking_z_group.fits",
    "dragonfly": "dragonfly_star_haloes.fits",
    "acs": "hst_acs_tidal_group.fits",
    "m51": "kpno_m51.fits",
    "xmm": "xmm_pn_lowcount.fits",
}


@cache
def yardstick(name):
    if name != "scenes":
        scenes()  # the others import it
    spec = importlib.util.spec_from_file_location(name, FOLDER / f"{name}.py")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def scenes():
    return yardstick("scenes")


@cache
def kept_scene(module, maker, *arguments):
    """Drawing a scene takes several seconds, so it is kept in `build/`, under the hash of the yardstick's text."""
    draw = getattr(yardstick(module), maker)
    version = hashlib.sha256((FOLDER / f"{module}.py").read_bytes()).hexdigest()[:8]
    path = BUILD / f"{'-'.join(map(str, (maker, *arguments, version)))}.pickle"
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        with replacing(path, overwrite=True) as temporary:
            temporary.write_bytes(pickle.dumps(draw(*arguments)))
    return pickle.loads(path.read_bytes())


def survey_scene(name, seed, correlated=False):
    return kept_scene("survey", "make", name, seed, correlated)


@cache
def signal(scene):
    return scenes().signal(scenes().PAPER_SCENES[scene])


def paper_scene(scene, seed):
    return scenes().observe(signal(scene), seed)


def field(shape=CCD, seed=0):
    return scenes().observe(scenes().signal(scenes().field(shape, seed), shape), seed)


def image_path(name):
    return FOLDER / "images" / IMAGES[name]


@cache
def real_image(name):
    return np.array(read_plane(image_path(name), name).values, np.float32)
