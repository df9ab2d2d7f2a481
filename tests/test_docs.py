"""The reference pages list what the code has."""

from pathlib import Path

from gpuchisel.products.columns import COLUMNS, PROFILE_COLUMNS, source_columns
from gpuchisel.products.depth import DEPTH_COLUMNS
from gpuchisel.settings.params import FIELDS, PRESETS, make_params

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
