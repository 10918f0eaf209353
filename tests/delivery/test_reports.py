"""Reports in headless Chromium, with the network off: on a phone, in print, and with labels that look like code."""

import csv
import re
import shutil

import pandas as pd
import pytest
from helpers import fit
from playwright.sync_api import sync_playwright

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.examples import EXAMPLES

pytestmark = [pytest.mark.delivery, pytest.mark.xdist_group("reports")]

LABELS = ["<script>document.title='run'</script>", "$x$", "=1+1", r"$\frac{$"]


@pytest.fixture
def show():
    """Open a page at a phone's width, and check what every page must do."""
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium (Debian: chromium)")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))

        def opened(path, scripts=0):
            page, faults = browser.new_page(viewport={"width": 360, "height": 740}, offline=True), []
            page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))
            page.on("pageerror", faults.append)
            page.on("console", lambda message: message.type != "error" or faults.append(message.text))
            page.goto(path.as_uri())
            assert not faults
            assert page.evaluate("document.scripts.length") == scripts
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            assert page.evaluate("document.images.length && [...document.images].every(each => each.naturalWidth)")
            assert page.locator("h2").last.inner_text() == "Methods"
            assert f"numpyro_popmodels {pop.__version__}" in page.inner_text(".methods")
            return page

        yield opened
        browser.close()


@pytest.mark.parametrize("name", models._RECORDS)
@pytest.mark.few(
    "jolly-seber",
    "state-space",
    "surplus-production",
    "catch-at-age",
    "spatial-capture",
    "multi-state",
    "site-counts",
    rest="slow",
)
def test_a_report_opens_with_its_answer_and_prints_whole(name, show, tmp_path):
    example = next((example for example, about in EXAMPLES.items() if about.model == name), "harvestmen")
    fit(name, f"example:{example}").save(tmp_path)
    page = show(tmp_path / "report.html")
    answer = page.locator(".answer p").first
    assert any(map(str.isdigit, answer.inner_text()))
    assert answer.bounding_box()["y"] < 200
    assert "converged" in page.locator(".verdict").inner_text()
    assert page.locator("h2").all_inner_texts() == ["Data", "Figures", "Tables", "Priors", "Checks", "Methods"]
    assert f"popmodels fit {name}" in page.locator("pre").inner_text()
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 680, "height": 1000})  # the printable width of A4
    assert page.evaluate("document.documentElement.scrollWidth") <= 680
    assert page.evaluate("[...document.querySelectorAll('.scroll')].every(e => e.scrollHeight <= e.clientHeight + 1)")
    assert page.pdf().startswith(b"%PDF")


@pytest.mark.parametrize("labels", [LABELS[:2], LABELS[2:]])
@pytest.mark.few(1, rest="slow")
def test_labels_stay_text(labels, show, tmp_path):
    animals, fishery = (pop.example(name).to_frame() for name in ("harvestmen", "simulated_fishery"))
    animals["species"] = animals["species"].map(dict(zip(("aduncus", "cavernicola"), labels)))
    fit("jolly-seber", animals, group="species", separate="entry").save(tmp_path / "captures")
    stock = fit("surplus-production", fishery.rename(columns=dict(zip(fishery.columns[2:], labels))))
    stock.save(tmp_path / "stock")
    stock.analyse("residuals").save(tmp_path / "stock")
    for path in tmp_path.glob("*/*.html"):
        page = show(path)
        assert page.title() != "run"
        assert all(label in page.inner_text("body") for label in labels)
    cells = [cell for path in tmp_path.glob("*/*.csv") for row in csv.reader(path.open()) for cell in row]
    assert any(labels[0] in cell for cell in cells)
    assert not any(cell.startswith("=") for cell in cells)


def test_a_studys_report_opens(show, tmp_path):
    pop.study("depletion", out=tmp_path, fit={"method": "leslie"}, vary={"N": [900, 2000]}, replicates=20, quiet=True)
    assert "40 fits" in show(tmp_path / "report.html").inner_text(".answer")


def test_the_report_of_many_stocks_sorts_by_number_and_keeps_labels_as_text(show, tmp_path):
    stock = pop.example("simulated_fishery").to_frame()
    table = pd.concat(stock.assign(stock=label, catch=stock["catch"] * k) for label, k in zip(LABELS, (9, 1, 100)))
    pop.fit_each("surplus-production", table, by="stock", out=tmp_path, quiet=True)
    page = show(tmp_path / "report.html", scripts=1)
    for order in ([1, 0, 2], [2, 0, 1]):
        page.get_by_role("button", name=re.compile("^MSY")).click()
        assert page.locator("#series tbody th").all_inner_texts() == [LABELS[place] for place in order]
    assert page.title() != "run"
