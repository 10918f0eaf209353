"""The small words of the answers and the messages."""

import re
from pathlib import Path

import pytest

import numpyro_popmodels as pop
from numpyro_popmodels._errors import how_many
from numpyro_popmodels.engine.results.wording import per_cent, with_level_once


def test_a_number_agrees_with_its_words():
    assert [how_many(count, "site") for count in (0, 1, 1200)] == ["0 sites", "1 site", "1,200 sites"]
    assert [how_many(count, "row has", "rows have") for count in (1, 2)] == ["1 row has", "2 rows have"]


def test_no_message_leaves_its_plural_to_the_reader():
    files = [path for path in Path(pop.__file__).parent.rglob("*") if path.suffix in (".py", ".html")]
    assert [path.name for path in files if re.search(r"\} [a-z ]+\(e?s\)", path.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    ("chance", "decimals", "words"),
    [
        (0.0, 0, "under 1%"),
        (0.004, 0, "under 1%"),
        (0.5, 0, "50%"),
        (0.996, 0, "over 99%"),
        (1.0, 1, "over 99.9%"),
        (0.0004, 1, "under 0.1%"),
        (0.004, 1, "0.4%"),
    ],
)
def test_no_chance_is_called_impossible_or_certain(chance, decimals, words):
    assert per_cent(chance, decimals) == words


def test_a_sentence_spells_out_only_its_first_interval():
    sentence = "A is 1 (95% interval 0 to 2), and B is 5 (95% interval 4 to 6)."
    assert with_level_once(sentence) == "A is 1 (95% interval 0 to 2), and B is 5 (4 to 6)."


def test_a_report_gives_constant_rates_in_words_puts_the_data_first_and_folds_long_tables(tmp_path):
    pop.load(Path(__file__).parents[1] / "released" / "fits" / "jolly-seber").save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert re.search(r"Constant in this model: capture \(p\) is 0\.\d+ \(95% interval", page)
    assert page.index('class="verdict') < page.index("<h2>Data") < page.index("<h2>Figures")
    unfolded = re.sub(r"<details.*?</details>", "", page, flags=re.DOTALL)
    assert max(table.count("<tr>") for table in unfolded.split("<table>")) <= 16 < page.count("<tr>")
