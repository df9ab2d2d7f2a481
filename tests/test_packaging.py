"""What is built holds everything that the command needs, outside the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

from gpuchisel.backends import cuda_source

ROOT = Path(__file__).parents[1]
CHECK = """
from importlib.metadata import distribution
from gpuchisel.backends import cuda_source
from gpuchisel.geometry.kernel import Kernel
Kernel.measured("segment")
print(cuda_source.FOLDER, len(cuda_source.source("flood")))
distribution("gpuchisel").entry_points["gpuchisel"].load()(["--version"])
"""


def test_a_wheel_built_from_the_sdist_works_elsewhere(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT], check=True, capture_output=True
    )
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
        assert {f"gpuchisel/kernels/{path.name}" for path in cuda_source.FOLDER.iterdir()} < set(archive.namelist())
        assert all(name.startswith("gpuchisel") for name in archive.namelist())
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output([sys.executable, "-c", CHECK], cwd=tmp_path, env=environment, text=True)
    assert printed.startswith(str(tmp_path / "site" / "gpuchisel" / "kernels"))
    assert "\ngpuchisel 0." in printed
