"""Runs the code in the manual, on mock or real files. As a program, it renews the pictures and the notebook."""

import base64
import contextlib
import glob
import io
import re
import shlex
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from PIL import Image

import gpuchisel
from bench import real_data
from bench.positions import header
from bench.yardsticks.cubes import HEADERS
from gpuchisel import cli, mock

DOCS = Path(__file__).parents[1] / "docs"
SIDE, ZERO_POINT = 420, 30.0
LIGHT_CURVE = [18.0, 18.3, 18.6]
PEERS = ("astnoisechisel", "astmkcatalog", "psfex")
NOT_RUN = re.compile(r"pip |(\S+=\S+ )?make |gpuchisel selftest")
"""These set up an environment or need a card, and other tests cover them."""


def _examples():
    """Finds the blocks of code on each page. Each recipe is an example of its own."""
    pages = {path.stem: path.read_text() for path in [*sorted(DOCS.glob("*.md")), DOCS.parent / "README.md"]}
    pages |= {f"recipes: {text.splitlines()[0]}": text for text in pages.pop("recipes").split("\n## ")[1:]}
    blocks = {name: re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S) for name, text in pages.items()}
    return {name: found for name, found in blocks.items() if found}


EXAMPLES = _examples()


def peer_programs(name):
    return [program for program in PEERS if any(program in code for _, code in EXAMPLES[name])]


def run(name):
    """Runs one example in the current folder, and returns the names that its code defines."""
    write_mock_files()
    text, names = "".join(code for _, code in EXAMPLES[name]), {}
    for file in (*real_data.IMAGES.values(), "cubes/WEIN069.fits"):
        if Path(file).name in text:
            Path(Path(file).name).symlink_to(real_data.path_of(file))
    for language, code in EXAMPLES[name]:
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                _run_command(line)
    return names


def _run_command(line):
    program, *words = shlex.split(line, comments=True)
    if NOT_RUN.match(line):
        return
    if program != "gpuchisel":
        subprocess.run(line, shell=True, check=True, capture_output=True)
    elif cli.main([each for word in words for each in ("*" in word and sorted(glob.glob(word))) or [word]]):
        raise RuntimeError(f"This command failed: {line}")


def write_mock_files():
    """Writes the files that the manual's examples name, but for the real ones."""
    rng, cards = np.random.default_rng(0), header(side=SIDE)
    places = rng.uniform(15, SIDE - 15, (60, 2)).round()  # a mock star between pixels is drawn a little wider
    magnitudes = rng.uniform(16, 20, 60)
    ra, dec = WCS(cards).pixel_to_world_values(*places.T)
    Table({"ra": ra, "dec": dec, "rmag": magnitudes}).write("stars.csv")
    galaxies = [mock.Sersic(*place, 3e4, 4, 1, 0.6) for place in rng.uniform(15, SIDE - 15, (12, 2))]

    def observed(seed, fwhm=3.0, clear=1.0, variable=LIGHT_CURVE[0]):
        stars = zip([*places, (SIDE / 2 - 1,) * 2], [*magnitudes, variable], strict=True)
        sources = [*galaxies, *(mock.Star(*place, 10 ** (0.4 * (ZERO_POINT - mag))) for place, mag in stars)]
        return mock.observe(clear * mock.render(sources, (SIDE, SIDE), psf=mock.moffat(fwhm)), sky=1000, seed=seed)

    flat = np.ones((SIDE, SIDE), np.float32)
    maps = [fits.ImageHDU(0 * flat.astype(np.int16), name="DQ"), fits.ImageHDU(1000 * flat, name="VAR")]
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(observed(0), cards, "SCI"), *maps]).writeto("image.fits")
    for seed, (name, fwhm) in enumerate({"other": 3.0, "g": 3.6, "r": 3.0, "mosaic": 3.0}.items(), 1):
        fits.writeto(f"{name}.fits", observed(seed, fwhm), cards)
    fits.writeto("psf.fits", mock.moffat(12))

    Path("frames").mkdir()
    for number, magnitude in enumerate(LIGHT_CURVE):
        pixels, cards["MJD-OBS"] = observed(number, clear=1 - 0.1 * number, variable=magnitude), 60000.0 + number
        fits.writeto(f"frames/f{number}.fits", pixels, cards)
        fits.writeto(f"frames/f{number}.weight.fits", flat)
    Path("list.txt").write_text("frames/f0.fits\nframes/f1.fits\n")

    cube = rng.normal(0, 1e-3, (40, 50, 50)).astype(np.float32)
    cube[18:24, 20:25, 20:25] += 5e-3
    fits.writeto("cube.fits", cube, fits.Header(HEADERS["hi"]))


def draw_the_glossary():
    """Shows one piece of a real image in each of the ways that the glossary names."""
    from matplotlib.figure import Figure

    from gpuchisel.api.results import findings_of
    from gpuchisel.outputs.panels import View
    from gpuchisel.outputs.plots import mark_sources

    result = gpuchisel.run(real_data.path_of("viking"))
    view, figure = View(findings_of(result), *np.s_[70:220, 140:290]), Figure((13, 4.1), layout="constrained")
    panels = figure.subplots(1, 4, sharex=True, sharey=True, subplot_kw={"xticks": [], "yticks": []})
    for ax, name in zip(panels, ("detections", "objects", "clumps"), strict=False):
        view.labels(ax, getattr(result, name))
        ax.set_title(f"{name.capitalize()}: one colour each")
    view.image(panels[3], result.subtracted)
    mark_sources(panels[3], result.sources)
    panels[3].set(title="Sources and parts, on the image", xlim=(139.5, 289.5), ylim=(69.5, 219.5))
    figure.savefig(DOCS / "glossary.png", dpi=90)


def with_a_palette(png):
    """Returns a picture in 256 colours, which takes a quarter of the room in the repository."""
    smaller = io.BytesIO()
    Image.open(io.BytesIO(png)).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE).save(
        smaller, "png", optimize=True
    )
    return smaller.getvalue()


def renew_the_notebook():
    import nbclient
    import nbformat

    notebook = nbformat.read(DOCS / "example.ipynb", 4)
    nbclient.NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": "."}}).execute()
    for cell in notebook.cells:  # a warning would name a path of this machine
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for data in (output.data for output in cell.outputs if "image/png" in output.get("data", {})):
                data["image/png"] = base64.b64encode(with_a_palette(base64.b64decode(data["image/png"]))).decode()
    nbformat.write(notebook, DOCS / "example.ipynb")


def main():
    warnings.simplefilter("ignore", gpuchisel.ChiselWarning)
    gpuchisel.run(real_data.image("acs")).plot().savefig(DOCS / "hubble.png", dpi=75)
    draw_the_glossary()
    for name in "tutorial", "recipes: A galaxy with diffuse light", "recipes: A spectral cube":
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(name)
            for picture in Path().glob("*.png"):
                shutil.copy(picture, DOCS)
    for picture in DOCS.glob("*.png"):
        picture.write_bytes(with_a_palette(picture.read_bytes()))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        renew_the_notebook()


if __name__ == "__main__":
    main()
