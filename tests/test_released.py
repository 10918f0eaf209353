"""What has been released keeps working: the names, arguments and flags in `released/`, and the files saved there.

Add to those files; never change or remove what they hold.
"""

import argparse
import inspect
import shutil
from pathlib import Path

import pandas as pd
import pytest

import numpyro_popmodels as pop
from numpyro_popmodels.cli.parser import _build

RELEASED = Path(__file__).parent / "released"


def members():
    yield from ((f"models.{name}", getattr(pop.models, name)) for name in pop.models.__all__)
    for name in set(pop.__all__) - {"models"}:
        value = getattr(pop, name)
        yield name, value
        if inspect.isclass(value):
            yield from ((f"{name}.{key}", item) for key, item in vars(value).items() if not key.startswith("_"))


def flags(parser):
    own = [flag for action in parser._actions for flag in action.option_strings if flag.startswith("--")]
    yield parser.prog, own
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from flags(child)


def interface():
    """For each name and command, its arguments: a position before the colon, and a default after the equals sign."""
    found = dict(flags(_build()))
    for name, value in members():
        built_by_users = inspect.isfunction(value) or hasattr(value, "log_prob")
        parameters = (
            inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters if built_by_users else {}
        )
        found[name] = [
            f"{place}:" * (each.kind <= each.VAR_POSITIONAL)
            + each.name
            + f"={each.default!r}" * (each.default is not each.empty)
            for place, each in enumerate(parameters.values())
        ]
    return found


def test_the_public_names_arguments_and_flags_are_those_pinned():
    lines = (line.partition(" |") for line in (RELEASED / "interface.txt").read_text().splitlines())
    assert {name: set(words) for name, words in interface().items()} == {
        name: set(words.split()) for name, _, words in lines
    }


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("fits/*")), ids=lambda folder: folder.name)
def test_a_saved_fit_opens_whole(folder, tmp_path):
    loaded = pop.load(folder)
    pd.testing.assert_frame_equal(loaded.summary(), pd.read_csv(folder / "summary.csv", index_col=0), rtol=1e-6)
    assert loaded.priors or loaded.run["method"] != "nuts"
    loaded.save(tmp_path)
    assert pop.load(tmp_path).data.to_frame().equals(loaded.data.to_frame())


def test_a_saved_study_opens_and_resumes(tmp_path):
    folder = shutil.copytree(RELEASED / "study", tmp_path / "study")
    pop.merge(out=folder)
    for name in ("performance.csv", "replicates.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(folder / name), pd.read_csv(RELEASED / "study" / name))
    grown = pop.study(folder / "design.toml", out=folder, replicates=5, quiet=True, report=False)
    assert (grown.tables["performance"]["replicates"] == 5).all()
