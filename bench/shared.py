"""The outside yardstick: mock scenes and real images, read in place from `../shared`."""

import importlib.util
import os
import sys
from functools import cache
from pathlib import Path

import numpy as np

from gpuchisel.inputs.planes import read_plane

FOLDER = Path(os.environ.get("GPUCHISEL_SHARED", Path(__file__).resolve().parents[2] / "shared"))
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
    "xmm": "xmm_pn_lowcount.fits",
}


@cache
def scenes():
    spec = importlib.util.spec_from_file_location("scenes", FOLDER / "scenes.py")
    module = sys.modules["scenes"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def signal(scene):
    return scenes().signal(scenes().PAPER_SCENES[scene])


def paper_scene(scene, seed):
    return scenes().observe(signal(scene), seed)


def field(shape=CCD, seed=0):
    return scenes().observe(scenes().signal(scenes().field(shape, seed), shape), seed)


def image_path(name):
    return FOLDER / "images" / IMAGES[name]


def real_image(name):
    return np.array(read_plane(image_path(name), name).values, np.float32)
