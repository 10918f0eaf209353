"""Run the first fit of each model's page, and write its output and its first figure into the manual.

Run `python docs/_site/first_fits.py [MODEL ...]` when a model's words or figures change. A test says when they have.
"""

import base64
import contextlib
import io
import re
import shlex
import sys
import tempfile
import textwrap
from pathlib import Path

from PIL import Image

from numpyro_popmodels.cli import main

PAGES = Path(__file__).parents[1] / "models"
FIRST_FIT = re.compile(
    r"## A first fit\n.*?```sh\npopmodels (?P<command>.*?)\n```\s+```text\n(?P<output>.*?)\n```", re.S
)
_MOST_ROWS, _WIDTH = 6, 110


def excerpt(printed: str) -> str:
    """The first rows of the summary that a fit printed, and its answer in words."""
    *_, table, answer = printed.strip().split("\n\n")
    header, *rows = table.splitlines()
    lines = [
        textwrap.fill(line, _WIDTH, subsequent_indent="  ", break_on_hyphens=False) for line in answer.splitlines()
    ]
    return "\n".join([header, *rows[:_MOST_ROWS], *["..."] * (len(rows) > _MOST_ROWS), "", *lines])


def refresh(page: Path) -> None:
    """Rewrite one page's output, and its figure."""
    text = page.read_text("utf-8")
    found = FIRST_FIT.search(text)
    assert found, f"{page.name} has no first fit"
    words = shlex.split(found["command"].replace("\\\n", " "))
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main(words) == 0, page.name
        report = Path(words[words.index("--out") + 1], "report.html").read_text("utf-8")
    page.write_text(text[: found.start("output")] + excerpt(printed.getvalue()) + text[found.end("output") :], "utf-8")
    picture = re.findall(r"data:image/png;base64,([^\"]+)", report.partition("<h2>Figures</h2>")[2])[0]
    image = Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB")
    image.quantize(128, dither=Image.Dither.NONE).save(PAGES / "figures" / f"{page.stem}.png", optimize=True)


if __name__ == "__main__":
    for each in [PAGES / f"{name}.md" for name in sys.argv[1:]] or sorted(PAGES.glob("*.md")):
        refresh(each)
