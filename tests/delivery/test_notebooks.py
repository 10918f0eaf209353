import re
import shutil
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted(Path(__file__).parents[2].glob("notebooks/*.ipynb"))
SLOW = ("stock_assessment",)  # its fifteen refits of very short series take minutes


def has_figure(notebook):
    return any("image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", []))


def printed(cell):
    return "".join(out.get("data", {}).get("text/plain", "") for out in cell.get("outputs", []))


@pytest.mark.delivery
@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=[pytest.mark.slow] * (path.stem in SLOW), id=path.stem) for path in NOTEBOOKS],
)
def test_a_notebook_is_stored_with_its_outputs_and_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    shutil.copytree(path.parent / "data", tmp_path / "data")
    notebook = nbformat.read(path, as_version=4)
    assert has_figure(notebook)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=1200)
    assert has_figure(notebook)
    assert "has not converged" not in str([cell.get("outputs") for cell in notebook.cells])
    # A tutorial says that its remedy passes every check.
    assert "False" not in "".join(printed(cell) for cell in notebook.cells if 'check["passed"]' in cell.source)


def test_the_table_of_what_the_harvestmen_share_is_the_notebooks():
    page = (
        (NOTEBOOKS[0].parents[1] / "docs" / "models/jolly-seber.md")
        .read_text("utf-8")
        .partition("| separate | ΔDIC")[2]
    )
    in_manual = {
        name.replace(" ", ""): float(dic) for name, dic in re.findall(r"^\| ([a-z, ]+) \| ([\d.]+) \|", page, re.M)
    }
    cells = nbformat.read(NOTEBOOKS[0].with_name("harvestmen.ipynb"), as_version=4).cells
    rows = printed(next(cell for cell in cells if "compare_sharing" in cell.source)).splitlines()[2:]
    assert len(in_manual) == 8
    assert in_manual == {row.split()[0]: float(row.split()[1]) for row in rows}
