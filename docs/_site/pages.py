"""Bring the README and the notebooks into the site, and make the reference pages from the code.

The Markdown under docs/ reads as it stands. Here its links are bent to the site's layout, and the two pages that list
the public names and the commands get the details of each.
"""

import argparse
import inspect
import re
import shutil
from pathlib import Path

from numpyro.distributions import Distribution
from sphinx.application import Sphinx

import numpyro_popmodels as pop
from numpyro_popmodels.cli.parser import _build

DOCS = Path(__file__).parents[1]
ROOT = DOCS.parent


def _copy_notebooks(_: Sphinx) -> None:
    shutil.rmtree(DOCS / "notebooks", ignore_errors=True)
    shutil.copytree(ROOT / "notebooks", DOCS / "notebooks", ignore=shutil.ignore_patterns(".*"))
    for path in DOCS.glob("notebooks/*.ipynb"):
        path.write_text(path.read_text("utf-8").replace("](../docs/", "](../"), "utf-8")


def _python_reference() -> str:
    lines = ["## In detail", "```{eval-rst}", ".. currentmodule:: numpyro_popmodels"]
    for name in sorted(set(pop.__all__) - {"models", "distributions"}, key=str.casefold):
        value = getattr(pop, name)
        if not inspect.isclass(value):
            lines.append(f".. autofunction:: {name}")
        elif name in pop.distributions.__all__:
            lines.append(f".. py:class:: {name}\n\n   Another name for :py:class:`distributions.{name}`.")
        else:  # the package makes these, so their arguments are not shown
            lines.append(f".. autoclass:: {name}()\n   :members:")
    lines.append(".. currentmodule:: numpyro_popmodels.distributions")
    for name in pop.distributions.__all__:
        members = vars(getattr(pop.distributions, name))
        own = ", ".join(each for each in members if each[0] != "_" and not hasattr(Distribution, each))
        lines.append(f".. autoclass:: {name}" + f"\n   :members: {own}" * bool(own))
    lines += [".. currentmodule:: numpyro_popmodels.models", *(f".. autofunction:: {n}" for n in pop.models.__all__)]
    return "\n\n".join([*lines, "```"])


def _children(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    return next((each.choices for each in parser._actions if isinstance(each, argparse._SubParsersAction)), {})


def _command(parser: argparse.ArgumentParser, level: int) -> str:
    """A command's options as a table, or those of each model that it takes."""
    lines = [f"{'#' * level} {parser.prog.removeprefix('popmodels ')}", f"`{parser.prog}`: {parser.description}."]
    if children := _children(parser):
        return "\n\n".join([*lines, *(_command(child, level + 1) for child in children.values())])
    rows = [
        (" ".join([*each.option_strings, *([str(each.metavar)] if each.metavar else [])]), each.help.replace("%%", "%"))
        for each in parser._actions
        if each.help and each.help != argparse.SUPPRESS and each.dest != "help"
    ]
    if rows:
        cells = (f"| `{name}` | {_plain(about)} |".replace(name, name.replace("|", "\\|"), 1) for name, about in rows)
        lines.append("\n".join(["| argument | meaning |", "| --- | --- |", *cells]))
    if parser.epilog:
        lines.append(f"```text\n{parser.epilog.replace('%%', '%')}\n```")
    return "\n\n".join(lines)


def _plain(text: str) -> str:
    return re.sub(r"([|*_<\[\]])", r"\\\1", text)


def _expand(_: Sphinx, page: str, source: list[str]) -> None:
    text = source[0].replace("](../notebooks/", "](notebooks/") if "/" not in page else source[0]
    text = text.replace("](../../notebooks/", "](../notebooks/")
    if page == "index":
        readme = re.sub(r"\]\((LICENSE|CITATION\.cff)\)", r"](../\1)", (ROOT / "README.md").read_text("utf-8"))
        text = readme.replace("](docs/", "](") + "\n" + text[text.index("```{toctree}") :]
    elif page == "python":
        text = re.sub(r"^\| `pop\.([\w.]+)` \|", r"| {py:obj}`pop.\1 <numpyro_popmodels.\1>` |", text, flags=re.M)
        text += "\n" + _python_reference()
    elif page == "commands":
        text = re.sub(r"^\| (`popmodels ([\w-]+)`) \|", r"| [\1](#\2) |", text, flags=re.M)
        text += "\n" + "\n\n".join(_command(parser, 2) for parser in _children(_build()).values())
    source[0] = text


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _copy_notebooks)
    app.connect("source-read", _expand)
    app.connect("env-get-outdated", lambda *_: ["index", "python", "commands"])
