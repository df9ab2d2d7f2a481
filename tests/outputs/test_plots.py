from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

import gpuchisel


def titles(figure):
    assert figure._repr_png_().startswith(b"\x89PNG")
    return [ax.get_title() for ax in figure.axes if ax.get_title()]


def test_the_overview_shares_its_axes(result):
    figure = result.plot()
    assert titles(figure) == ["Sources", "Model", "Residual", "Detections", "Objects, with clumps darker", "Sky"]
    figure.axes[0].set_xlim(10, 20)
    assert figure.axes[3].get_xlim() == (10, 20)


def test_one_object(result):
    row = result.catalog[3]
    left, right = result.plot_object(row["id"]).axes[0].get_xlim()
    assert left < row["xmin"] <= row["xmax"] < right < left + 40 + row["xmax"] - row["xmin"]
    with pytest.raises(gpuchisel.ChiselError, match="no object 9999"):
        result.plot_object(9999)


def test_the_steps_are_the_papers_figures(image, result):
    kept = gpuchisel.run(image, keep_steps=True, backend="numpy")
    steps = kept.steps
    np.testing.assert_array_equal(kept.objects, result.objects)
    assert (
        steps["thresholded"].mean() > steps["eroded"].mean() > steps["opened"].mean() > steps["true_detections"].mean()
    )
    assert not (steps["rivers"] & (kept.detections == 0)).any()
    assert {"Smoothed", "Accepted tiles", "Pseudo detections", "Grown clumps", "Noise clumps"} < set(
        titles(kept.plot_steps())
    )
    with pytest.raises(gpuchisel.ChiselError, match="keep_steps"):
        result.plot_steps()


def test_the_mirror(image):
    assert titles(gpuchisel.mode(image).plot()) == ["Histogram", "Cumulative count"]


def test_a_result_shows_itself_and_a_name_stays_text(tmp_path, result):
    result.write(tmp_path / "<b>$x^$.fits")
    loaded = gpuchisel.load(tmp_path / "<b>$x^$.fits")
    assert f"{len(result.catalog)} objects" in repr(result)
    assert "numpy backend" in result._repr_html_()
    assert "&lt;b&gt;$x" in loaded._repr_html_()
    assert len(titles(loaded.plot())) == 6


def test_the_example_notebook_runs(tmp_path):
    notebook = nbformat.read(Path(__file__).parents[2] / "docs" / "example.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", {})]
    assert shown.count("image/png") == 6
    assert (tmp_path / "two_bands.ecsv").exists()


@pytest.mark.parametrize("region", [(50, 250, 100, 220), np.s_[100:220, 50:250]])
def test_a_region_and_a_choice_of_panels(result, region):
    sky, sources = result.plot(region, ["sky", "sources"]).axes
    assert (sky.get_title(), sky.get_xlim(), sky.get_ylim()) == ("Sky", (49.5, 249.5), (99.5, 219.5))
    assert result.plot(region, ["sources", "sky"]).axes[0].get_xlim() == (49.5, 249.5)
    np.testing.assert_array_equal(sky.images[0].get_array(), result.sky[100:220, 50:250])
    assert {"source", "part of one", "size in doubt"} <= {text.get_text() for text in sources.figure.legends[0].texts}


def test_a_doubtful_source_gets_a_cross_and_no_ellipse(image):
    pytest.importorskip("matplotlib", "3.9")  # an older one cannot tell an ellipse's width
    result = gpuchisel.run(image)
    result.sources["semi_major"][0], result.sources["flags"][0] = 900, gpuchisel.Flags.UNSETTLED
    (ax,) = result.plot(panels="sources").axes
    assert max(each.get_widths().max(initial=0) for each in ax.collections if hasattr(each, "get_widths")) < 400
    assert result.sources["x"][0] in ax.lines[-1].get_xdata()


@pytest.mark.parametrize("wrong", [{"region": (1, 2, 3)}, {"region": (900, 950, 0, 9)}, {"panels": "skies"}])
def test_a_wrong_region_or_panel_is_named(result, wrong):
    with pytest.raises(gpuchisel.ChiselError, match=next(iter(wrong))):
        result.plot(**wrong)
