"""The manual's examples run, in order, page by page; it lists the whole interface; and it builds as a site.

A `python` block is executed. In an `sh` or `bash` block, each `popmodels` command is run. A `toml` block is saved under
the name in its first comment. The commands for a Dask cluster are parsed here, and run in `studies/test_cluster.py`.
"""

import argparse
import difflib
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import numpyro_popmodels as pop
from numpyro_popmodels.cli import main
from numpyro_popmodels.cli.parser import _build, parse

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/models/*.md"))]
OF_OTHERS = ("dipper", "secrdemo", "swordfish")  # how the public files that the examples read begin
FIRST_FITS = runpy.run_path(str(ROOT / "docs" / "_site" / "first_fits.py"))
SECTIONS = ["What it answers", "The data", "A first fit", "Assumptions", "Equations", "Options", "Numerical details"]


def blocks(page):
    return re.findall(r"^```(python|sh|bash|toml)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def write_a_readers_stocks():
    stock = pop.example("simulated_fishery").to_frame()
    pd.concat(stock.assign(Stock=name) for name in "AB").to_csv("stocks.csv", index=False)
    Path("priors.csv").write_text("Stock,r.low,r.hi\nA,0.2,0.8\nB,0.1,0.6\n")


def run(command, public):
    words = shlex.split(command.replace("$SLURM_ARRAY_TASK_ID", "1"), comments=True)
    if "--scheduler" in words:
        return parse(words)
    if "--shard" in words:
        words += ["--scenario", "1", "--replicates", "2"]
    if "stocks.csv" in words:
        write_a_readers_stocks()
    for word in words:
        if word.endswith((".csv", ".inp")) and not Path(word).exists() and words[0] != "simulate":
            assert word.startswith(OF_OTHERS), f"No reader has {word}, and a test would be skipped for lack of it."
            shutil.copy(public(word), word)
    words = [str(each) for word in words for each in (sorted(Path().glob(word)) if word.endswith("/*") else [word])]
    assert main(words) == 0, command


def assert_same_words(shown, printed):
    """The numbers, and a word or two with them, differ between machines."""
    words = (re.findall(r"[A-Za-z_]+", text) for text in (shown, printed))
    assert difflib.SequenceMatcher(None, *words, autojunk=False).ratio() > 0.9, "Run docs/_site/first_fits.py."


@pytest.mark.parametrize("name", pop.models._RECORDS)
def test_each_model_has_a_page_in_one_order_with_rows_of_a_real_file(name):
    text = (ROOT / "docs" / "models" / f"{name}.md").read_text("utf-8")
    assert re.findall(r"^## (.*)", text, re.MULTILINE) == [*SECTIONS, "Sources"]
    assert f"Fit of {name}." in FIRST_FITS["FIRST_FIT"].search(text)["output"] and "```math" in text
    rows = set(re.search(r"## The data\n.*?```text\n(.*?)```", text, re.DOTALL)[1].splitlines())
    files = (ROOT / "numpyro_popmodels" / "examples").glob("*.csv")
    assert any(rows <= set(file.read_text("utf-8").splitlines()) for file in files)


@pytest.mark.delivery
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, public, capsys):
    monkeypatch.chdir(tmp_path)
    first_fit = FIRST_FITS["FIRST_FIT"].search(page.read_text("utf-8"))
    names = {"__name__": "manual"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        else:
            for command in re.findall(r"(?:^|/)popmodels (.*)", text.replace("\\\n", " "), re.MULTILINE):
                run(command, public)
                printed = capsys.readouterr().out
                if first_fit and shlex.split(command) == shlex.split(first_fit["command"].replace("\\\n", " ")):
                    assert_same_words(first_fit["output"], FIRST_FITS["excerpt"](printed))
    if page.name == "README.md":
        assert not pop.load("mice").warnings
        assert [check["name"] for check in pop.load("harvestmen").checks if not check["passed"]] == ["fit"]
        assert not pop.load("varying").warnings


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def listed(page, start):
    return set(re.findall(rf"^\| `{start}([\w.-]+)` \|", (ROOT / page).read_text("utf-8"), re.MULTILINE))


def test_every_public_name_command_and_model_is_listed():
    modules = {"models", "distributions"}
    names = {*pop.__all__, *(f"{each}.{name}" for each in modules for name in getattr(pop, each).__all__)} - modules
    assert listed("docs/python.md", r"pop\.") == names
    (verbs,) = (each for each in _build()._actions if isinstance(each, argparse._SubParsersAction))
    assert listed("docs/commands.md", "popmodels ") == set(verbs.choices)
    assert set(re.findall(r"\| \[`([\w-]+)`\]", PAGES[0].read_text("utf-8"))) == set(pop.models._RECORDS)


@pytest.mark.delivery
def test_the_site_builds_with_search_equations_and_a_reference_and_not_with_a_broken_link(tmp_path):
    for name in ("docs", "notebooks", "numpyro_popmodels/captures"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("README.md", "LICENSE", "CITATION.cff"):
        shutil.copy(ROOT / name, tmp_path)
    command = [sys.executable, "-m", "sphinx", "-W", "-q", "docs", "site"]
    built = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    site = {path.stem: path.read_text("utf-8") for path in (tmp_path / "site").glob("*.html")}
    assert all(f'id="numpyro_popmodels.{name}"' in site["python"] for name in listed("docs/python.md", r"pop\."))
    assert "--mark-survival" in site["commands"]
    with (tmp_path / "docs" / "files.md").open("a") as page:
        page.write("\n[Nowhere](fitting.md#nowhere)\n")
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium (Debian: chromium)")
    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(offline=True), []
        page.on("requestfailed", lambda request: request.url.startswith("file:") or faults.append(request.url))
        page.goto((tmp_path / "site" / "models" / "surplus-production.html").as_uri())
        assert page.locator("math mfrac").count()
        page.goto((tmp_path / "site" / "search.html").as_uri() + "?q=transients")
        page.locator(".search a", has_text="Survival from a ringing file").first.wait_for()
        assert not faults
