"""Real images and cubes, which are read in place from a folder outside the project. docs/data.md lists them."""

import os
from functools import cache
from pathlib import Path

import numpy as np

from gpuchisel.inputs.planes import read_plane

FOLDER = Path(os.environ.get("GPUCHISEL_DATA", Path(__file__).resolve().parents[2] / "shared" / "images"))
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


class NoRealData(Exception):
    """The folder is not there."""


def is_there():
    return FOLDER.is_dir()


def path_of(name):
    """Finds a file in the folder, by its own name or by its key in IMAGES."""
    if not is_there():
        raise NoRealData("This needs real data; set GPUCHISEL_DATA to a folder of the files in docs/data.md.")
    return FOLDER / IMAGES.get(name, name)


@cache
def image(name):
    return np.array(read_plane(path_of(name), name).values, np.float32)


def images(*names):
    """Reads those images, by name. Without the folder there are none, so a benchmark keeps only its mock rows."""
    return {name: image(name) for name in names} if is_there() else {}
