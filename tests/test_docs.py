"""The reference pages list what the code has, and the code in the manual runs."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuchisel
from bench import examples, real_data
from gpuchisel.products.columns import COLUMNS, POSITION_COLUMNS, PROFILE_COLUMNS, source_columns
from gpuchisel.products.depth import DEPTH_COLUMNS
from gpuchisel.products.lines import LINE_COLUMNS
from gpuchisel.settings.params import FIELDS, PRESETS, make_params
from tests.conftest import require

ROOT = Path(__file__).parents[1]


def test_the_docs_give_every_parameter_with_its_preset_values():
    page = (ROOT / "docs" / "parameters.md").read_text()
    for name in FIELDS:
        default, *others = (getattr(make_params(preset, {}), name) for preset in PRESETS)
        cells = [f"`{default}`", *("" if value == default else f"`{value}`" for value in others)]
        assert f"| `{name}` | {' | '.join(cells)} |" in page


def test_the_docs_define_every_column():
    page = (ROOT / "docs" / "catalogue.md").read_text()
    assert [name for name in COLUMNS if f"`{name}`" not in page] == []
    page = "".join((ROOT / "docs" / f"{name}.md").read_text() for name in ("sources", "stars", "measuring"))
    page = page.replace("_g`", "`")
    assert [name for name in source_columns((3,)) | PROFILE_COLUMNS | DEPTH_COLUMNS if f"`{name}`" not in page] == []
    for name, columns in ("positions", POSITION_COLUMNS), ("cubes", LINE_COLUMNS):
        assert [each for each in columns if f"`{each}`" not in (ROOT / "docs" / f"{name}.md").read_text()] == []


def test_the_docs_have_every_flag_public_name_and_real_image():
    flags, api, data = ((ROOT / "docs" / f"{name}.md").read_text() for name in ("sources", "api", "data"))
    assert all(f"| {flag.value} | `{flag.name}` |" in flags for flag in gpuchisel.Flags)
    assert all(name in api for name in gpuchisel.__all__ if name != "__version__")
    assert all(f"`{name}`" in data for name in real_data.IMAGES.values())


def test_the_notebook_keeps_its_outputs():
    cells = json.loads((ROOT / "docs" / "example.ipynb").read_text())["cells"]
    assert sum("image/png" in output.get("data", {}) for cell in cells for output in cell.get("outputs", [])) == 6


@pytest.mark.parametrize("name", examples.EXAMPLES)
def test_the_code_in_the_manual_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for program in examples.peer_programs(name):
        require(shutil.which(program), program)
    names = examples.run(name)
    if name == "tutorial":
        clean = names["clean"]
        assert len(clean) > 1000 and 0.5 < np.median(clean["color_g_r"]) < 1.1
    if name == "recipes: A light curve":
        assert_allclose(names["curve"]["mag"], examples.LIGHT_CURVE, atol=0.03)
