"""The report, in a real browser."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import gpuchisel
from gpuchisel.batch.frames import Frame
from gpuchisel.batch.report import write_report
from gpuchisel.batch.summary import failed
from gpuchisel.settings.options import Options
from tests.batch.conftest import CPU, write_night
from tests.conftest import require

AWKWARD = "f03 <img src=x onerror=alert(1)> & 'Müller' {{7}}.fits"


@pytest.fixture
def opened():
    """Opens a file in Chromium. The test fails if the page asks for anything else, or a script goes wrong."""
    from playwright.sync_api import sync_playwright

    require(program := shutil.which("chromium") or shutil.which("google-chrome"), "Chromium")
    troubles = []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=program).new_page(offline=True)
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("dialog", lambda dialog: (troubles.append(dialog), dialog.dismiss()))
        page.on("request", lambda request: request.is_navigation_request() or troubles.append(request.url))
        yield lambda path: (page.goto(Path(path).absolute().as_uri()), page)[1]
    assert not troubles


def column(page, number):
    return page.locator(f"tbody td:nth-child({number})").all_text_contents()


def test_the_page_shows_the_suspects_and_sorts(opened):
    write_night("night", 12, {3: {"fwhm": 5.5}, 8: {"clear": 0.4}})
    Path("night/f03.fits").rename(Path("night", AWKWARD))
    Path("night/f12.fits").write_text("broken")
    summary = gpuchisel.run_many("night", "out", report="out/report.html", **CPU)
    page = opened("out/report.html")
    assert column(page, 2) == summary["input"].tolist() and column(page, 2)[3].endswith(AWKWARD)
    assert page.locator(".pictures figure").count() == 3  # with an ordinary one
    assert page.evaluate("[...document.images].map(each => each.naturalWidth)") == [150, 96] * 3
    assert page.locator(".chart").first.locator(".suspect").count() == 2

    for order in 1, -1:
        page.get_by_role("button", name="Seeing (pixels)").click()
        assert column(page, 4) == [*(f"{each:.2f}" for each in np.sort(summary["seeing"][:12])[::order]), ""]
    page.check("#only-bad")
    assert sorted(map(int, column(page, 1))) == [4, 9, 13]


def test_ten_thousand_frames_are_paged(opened):
    frames = [Frame(Path(f"f{n}.fits"), None, Path()) for n in range(10_000)]
    seeing = np.random.default_rng(0).permutation(10_000) / 100
    rows = [failed(frame, OSError()) | {"seeing": each} for frame, each in zip(frames, seeing, strict=True)]
    write_report(frames, rows, Options.parse({}), Path("report.html"), False)
    assert Path("report.html").stat().st_size < 4e6
    page = opened("report.html")
    page.get_by_role("button", name="Seeing (pixels)").click()
    page.click("#next")
    assert column(page, 4) == [f"{each / 100:.2f}" for each in range(200, 400)]
    page.fill("#search", "f9876.")
    assert column(page, 1) == ["9877"]


def test_only_an_earlier_report_is_replaced():
    Path("mine.html").write_text("mine")
    for name, problem in ("mine.html", "exists"), ("report.pdf", "must end in .html"):
        with pytest.raises(gpuchisel.ChiselError, match=problem):
            gpuchisel.run_many("frames/f0.fits", "out", report=name, **CPU)
    assert not list(Path("out").iterdir())
    for status in "1 done", "1 skipped":
        gpuchisel.run_many("frames/f0.fits", "out", report="report.html", resume=True, **CPU)
        assert status in Path("report.html").read_text()
