"""Imports point one way, and the reference pages list what the code has."""

import re
from pathlib import Path

import pytest

from gpuchisel.params import FIELDS, PRESETS, make_params
from gpuchisel.tables import COLUMNS

ROOT = Path(__file__).parents[1]
FORBIDDEN = {
    "stages": r"cupy|numba|gpuchisel\.(backends\.(?!protocol)|io|cli|pipeline)",
    "host": r"cupy|gpuchisel\.(backends\.(?!protocol)|stages|io|cli|pipeline)",
    "backends/numpy": r"gpuchisel\.(params|stages|io|cli|pipeline)",
    "backends/cupy": r"numba|gpuchisel\.(params|stages|cli|pipeline|backends\.numpy)",
}


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_point_one_way(folder):
    code = "".join(path.read_text() for path in (ROOT / "gpuchisel" / folder).glob("*.py"))
    imported = re.findall(r"^\s*(?:from|import) (\S+)", code, re.MULTILINE)
    assert "gpuchisel.backends.protocol" in imported
    assert [name for name in imported if re.match(FORBIDDEN[folder], name)] == []


def test_the_docs_give_every_parameter_with_its_preset_values():
    page = (ROOT / "docs" / "parameters.md").read_text()
    for name in FIELDS:
        default, *others = (getattr(make_params(preset, {}), name) for preset in PRESETS)
        cells = [f"`{default}`", *("" if value == default else f"`{value}`" for value in others)]
        assert f"| `{name}` | {' | '.join(cells)} |" in page


def test_the_docs_define_every_column():
    page = (ROOT / "docs" / "catalogue.md").read_text()
    assert [name for name in COLUMNS if f"`{name}`" not in page] == []
