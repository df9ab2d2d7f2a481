from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

CPU = {"backend": "numpy", "progress": False}


@pytest.fixture(autouse=True)
def frames(tmp_path, monkeypatch, image, result):
    monkeypatch.chdir(tmp_path)
    Path("frames").mkdir()
    for n in range(8):
        fits.writeto(f"frames/f{n}.fits", np.roll(image, 20 * n, axis=0))
    return sorted(map(str, Path("frames").iterdir()))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.suffix != ".ecsv"}
