"""A report in Chromium. MRALP_SCREENSHOTS names a folder that keeps the pictures."""

import os
import re
import shutil
from pathlib import Path

import pytest

import mralp
from tests.report.pages import NAMES, awkward_table

pytestmark = pytest.mark.slow
A4 = 680  # pixels between the margins


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    table = awkward_table()
    path = tmp_path_factory.mktemp("report") / "report.html"
    model = mralp.GaussianProcessCV(blend=True).fit(table[NAMES[:3]], table[NAMES[3]])
    model.report(path, name=NAMES[0])
    return path


@pytest.mark.parametrize(
    ("medium", "width", "columns"), [("screen", 1400, 2), ("screen", 360, 1), ("print", A4, 2)]
)
def test_it_shows_whole_and_asks_for_nothing(browser, report, medium, width, columns):
    page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.emulate_media(media=medium)
    page.goto(report.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert complaints == []
    assert page.title() == f"A model of {NAMES[0]}"
    assert NAMES[1] in page.inner_text("main")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    boxes = [image.bounding_box() for image in page.locator("img").all()]
    assert len(boxes) >= 7
    assert len({box["x"] for box in boxes}) == columns
    assert min(box["width"] for box in boxes) > 300
    cut = "[...document.querySelectorAll('.table')].filter(x => x.scrollWidth > x.clientWidth + 1)"
    assert width < A4 or page.evaluate(f"{cut}.length") == 0  # on a phone they may scroll

    folder = Path(os.environ.get("MRALP_SCREENSHOTS", report.parent))
    page.screenshot(path=folder / f"{medium}-{width}.png", full_page=True)
    if medium == "print":
        printed = page.pdf(path=folder / "print.pdf", format="A4")
        assert 3 <= len(re.findall(rb"/Type /Page\b", printed)) <= 10
    page.close()
