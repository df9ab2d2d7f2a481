import pytest
from astropy.io import fits

from gpuchisel.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, image):
    """The current folder, holding in.fits."""
    monkeypatch.chdir(tmp_path)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(image)]).writeto("in.fits")
    return tmp_path


@pytest.fixture
def chisel(capsys):
    """Runs a command line, checks its exit status, and gives what it printed."""

    def run(line, status=0):
        returned, printed = main(line.split()), capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run
