"""A label in a script that Matplotlib's font lacks is never drawn as boxes."""

import base64
import io
import warnings

import pytest

import numpyro_popmodels as pop
from numpyro_popmodels.engine.results import charts
from numpyro_popmodels.report import drawing, fonts


def chart(label):
    def draw(figure):
        axes = figure.subplots()
        axes.plot([0, 1], label=charts.text(label))
        charts.name_ticks(axes, [label, "b"])
        charts.finish(axes)

    return charts.Chart("Title", "", draw)


def drawn(label):
    figure = drawing.show({"a": chart(label)}, "a", {})
    with warnings.catch_warnings(action="error"):  # Matplotlib warns of each box
        figure.savefig(io.BytesIO())
    return figure.axes[0].get_xticklabels()[0].get_text()


def test_the_report_leaves_such_a_label_to_the_browsers_fonts():
    kind, content = drawing.embedded(chart("北海道")).split(";base64,")
    assert kind == "data:image/svg+xml"
    assert base64.b64decode(content).decode().count(">北海道</text>") == 2
    assert drawing.embedded(chart("São Tomé")).startswith("data:image/png")


def test_a_figure_falls_back_on_an_installed_font():
    assert drawn("site の") == "site の"  # not in DejaVu Sans, but in the STIX fonts that come with Matplotlib


def test_a_letter_that_no_font_has_is_spelt_out_with_a_warning(monkeypatch):
    monkeypatch.setattr(fonts, "installed_for", lambda letters: ([], letters))
    with pytest.warns(pop.FitWarning, match="No font"):
        assert drawn("a北") == "a<U+5317>"
