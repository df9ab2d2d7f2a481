"""Running the programs that gpuchisel is compared with."""

import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

from gpuchisel import mock

SMALL_KERNEL = np.outer([1, 2, 1], [1, 2, 1])
PSF_KERNEL = mock.moffat(3)[10:-10, 10:-10]  # the paper smooths with the PSF for SExtractor
SEXTRACTOR_COLUMNS = "NUMBER X_IMAGE Y_IMAGE ISOAREA_IMAGE FLUX_ISO FLUXERR_ISO A_IMAGE B_IMAGE THETA_IMAGE FLAGS"


class PeerStopped(Exception):
    """The program ended with an error."""


def call(*command, folder=None):
    done = subprocess.run([str(part) for part in command], cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise PeerStopped(f"{command[0]}: {done.stderr[:400]}")
    return done.stdout


def write_image(path, image):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(image)]).writeto(path, overwrite=True)


def gnuastro_files(folder, threads=2, detect=(), segment=(), catalog=()):
    """From in.fits to nc.fits, then to seg.fits unless `segment` is None, then likewise to cat.fits."""
    common = "--quiet", f"--numthreads={threads}"
    call("astnoisechisel", "in.fits", "--output=nc.fits", *common, *detect, folder=folder)
    if segment is not None:
        call("astsegment", "nc.fits", "--output=seg.fits", *common, *segment, folder=folder)
    if segment is not None and catalog is not None:
        columns = "--ids", "--x", "--y", "--area", "--brightness", "--sn", "--magnitude", "--clumpscat"
        call("astmkcatalog", "seg.fits", "--output=cat.fits", *common, *columns, *catalog, folder=folder)


def gnuastro(image, detect=(), segment=None):
    """Gnuastro's results, read without gpuchisel, under the names of gpuchisel's."""
    with tempfile.TemporaryDirectory() as folder:
        write_image(Path(folder, "in.fits"), image)
        gnuastro_files(folder, detect=detect, segment=segment, catalog=None)
        with fits.open(Path(folder, "nc.fits"), memmap=False) as hdus:
            found = SimpleNamespace(
                detections=ndimage.label(hdus["DETECTIONS"].data == 1, np.ones((3, 3)))[0],
                sky=hdus["SKY"].data,
                sky_std=hdus["SKY_STD"].data,
                sn_threshold=hdus["DETECTIONS"].header["DETSN"],
            )
        if segment is not None:
            with fits.open(Path(folder, "seg.fits"), memmap=False) as hdus:
                found.objects = np.nan_to_num(hdus["OBJECTS"].data).clip(0).astype(int)
                found.clumps = ndimage.label(hdus["CLUMPS"].data > 0, np.ones((3, 3)))[0]
                found.clump_sn_threshold = hdus["CLUMPS"].header["CLUMPSN"]
        return found


def sextractor_files(folder, threshold=1.5, threads=2, kernel=SMALL_KERNEL, columns=SEXTRACTOR_COLUMNS, **others):
    """From in.fits to a catalogue and three check images."""
    rows = [" ".join(map(str, row)) for row in kernel]
    Path(folder, "kernel.conv").write_text("\n".join(["CONV NORM", *rows, ""]))
    Path(folder, "columns.param").write_text("\n".join([*columns.split(), ""]))
    options = {
        "FILTER_NAME": "kernel.conv",
        "PARAMETERS_NAME": "columns.param",
        "DETECT_THRESH": threshold,
        "ANALYSIS_THRESH": threshold,
        "DETECT_MINAREA": 5,
        "MEMORY_PIXSTACK": 3_000_000,
        "CHECKIMAGE_TYPE": "SEGMENTATION,BACKGROUND,BACKGROUND_RMS",
        "CHECKIMAGE_NAME": "labels.fits,sky.fits,std.fits",
        "NTHREADS": threads,
        "VERBOSE_TYPE": "QUIET",
    } | others
    call(
        "source-extractor",
        "in.fits",
        *(part for name, value in options.items() for part in (f"-{name}", value)),
        folder=folder,
    )


def sextractor(image, threshold, kernel=PSF_KERNEL):
    with tempfile.TemporaryDirectory() as folder:
        write_image(Path(folder, "in.fits"), image)
        sextractor_files(folder, threshold, kernel=kernel)
        labels, sky = (fits.getdata(Path(folder, name), memmap=False) for name in ("labels.fits", "sky.fits"))
        return SimpleNamespace(detections=labels, clumps=labels, sky=sky)


def sextractor_sources(image, threshold, **options):
    """FLUX_AUTO at windowed positions, after smoothing with a Gaussian of FWHM 3; with the labels and the sky."""
    columns, along = "NUMBER XWIN_IMAGE YWIN_IMAGE FLUX_AUTO FLUXERR_AUTO FLAGS", 0.5 ** ((np.arange(-3, 4) / 1.5) ** 2)
    with tempfile.TemporaryDirectory() as folder:
        write_image(Path(folder, "in.fits"), image)
        sextractor_files(folder, threshold, kernel=np.outer(along, along), columns=columns, **{"GAIN": 1} | options)
        labels, sky = (fits.getdata(Path(folder, name), memmap=False) for name in ("labels.fits", "sky.fits"))
        number, x, y, flux, error, flags = np.loadtxt(Path(folder, "test.cat"), ndmin=2).T
    rows = {"id": number.astype(int), "x": x - 1, "y": y - 1, "flux": flux, "flux_err": error, "flags": flags}
    return Table(rows), labels, sky


def sep_objects(image, threshold=1.5):
    return _sep_extracted(image, threshold)[0]


def _sep_extracted(image, threshold):
    """Its objects, the image less its background, and the noise."""
    import sep

    blank = ~np.isfinite(image)
    mask = blank if blank.any() else None
    background = sep.Background(image, mask=mask)
    sep.set_sub_object_limit(8192)
    data, noise = image - background, background.globalrms
    return sep.extract(data, threshold, err=noise, mask=mask), data, noise


def photutils_catalog(image):
    from astropy.convolution import convolve
    from photutils.background import Background2D
    from photutils.segmentation import SourceCatalog, SourceFinder, make_2dgaussian_kernel

    background = Background2D(image, 64)
    residual = image - background.background
    smoothed = convolve(residual, make_2dgaussian_kernel(2.0, 5))
    labels = SourceFinder(5, progress_bar=False)(smoothed, 1.5 * background.background_rms)
    return SourceCatalog(residual, labels, convolved_data=smoothed).to_table()


def sep_photometry(image, threshold=1.5):
    """As `sep_objects`, with Kron fluxes, half-light radii and windowed centroids, by the recipes in sep's manual."""
    import sep

    found, data, noise = _sep_extracted(image, threshold)
    x, y, a, b, theta = found["x"], found["y"], found["a"], found["b"], found["theta"].clip(-np.pi / 2, np.pi / 2)
    kron = np.nan_to_num(sep.kron_radius(data, x, y, a, b, theta, 6.0)[0]).clip(1)
    flux = sep.sum_ellipse(data, x, y, a, b, theta, 2.5 * kron, err=noise, subpix=1)[0]
    half_light = sep.flux_radius(data, x, y, 6 * a, 0.5, normflux=flux, subpix=5)[0]
    return flux, half_light, sep.winpos(data, x, y, 2 / 2.35 * half_light)
