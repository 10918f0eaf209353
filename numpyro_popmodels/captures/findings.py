"""The sentences, tables and warnings from which each capture model makes up its answer."""

import numpy as np
import pandas as pd

from .._errors import listing
from ..engine.results.overview import Overview
from ..engine.results.result import Result
from ..engine.results.wording import estimate
from ..engine.spec.parameters import row_names
from .scoring import Strata, m_array_check, observed_m_array

_FEW_RECAPTURES = 10
ABUNDANCE_OVERVIEW = Overview(("N", "alive[last]", "phi", "p"), "alive", "The number alive on each occasion.")


def by_group(result: Result, name: str) -> str:
    """A quantity's estimate, or each group's."""
    rows = row_names(name, result.axes[name])
    labels = [f"{group}: " for group in result.data.groups] if result.axes[name] else [""]
    return "; ".join(label + estimate(result, row) for label, row in zip(labels, rows))


def abundance_words(result: Result, where: str = "") -> list[str]:
    """How many animals there were in all, and at the end."""
    data, over_groups = result.data, "_total" if result.data.group else ""
    total, last = estimate(result, f"N{over_groups}"), estimate(result, f"alive{over_groups}[{data.occasions}]")
    lines = [f"About {total} animals were alive{where} at some time in the study; {data.animals:,} were seen."]
    if data.group:
        lines.append(f"By {data.group}: {by_group(result, 'N')}.")
    return [*lines, f"On the last occasion about {last} were alive."]


def density_words(result: Result) -> list[str]:
    """The density, if an area was given."""
    return [f"Animals per unit of area: {by_group(result, 'density')}."] if result.options["area"] else []


def rate_words(result: Result) -> list[str]:
    """Survival and capture, or their ranges."""
    lines = []
    survival = f"Survival per {result.data.step or 'unit of time'}"
    for name, words in (("phi", survival), ("p", "The chance of capture on an occasion")):
        if result.options[name] == "constant":
            lines.append(f"{words} is {by_group(result, name)}.")
        else:
            rows = result.table.loc[row_names(name, result.axes[name]), "median" if result.draws else "mean"]
            low, high = (f"{estimate(result, row)} for {row}" for row in (rows.idxmin(), rows.idxmax()))
            lines.append(f"{words} runs from {low} to {high}.")
    return lines


def m_array_tables(result: Result, strata: Strata) -> dict[str, pd.DataFrame]:
    """The m-array, and its posterior predictive check."""
    data = result.data

    def m_array(values: np.ndarray) -> pd.DataFrame:
        columns = [f"next caught {t}" for t in range(2, data.occasions + 1)] + ["never"]
        return pd.DataFrame(values[:-1, 1:], pd.RangeIndex(1, data.occasions, name="released"), columns)

    found = {"m_array": m_array(observed_m_array(data).astype(int))}
    if result.draws:
        check = m_array_check(result, strata)
        found["m_array_expected"] = m_array(check["expected"])
        summary = {name: check[name].mean() for name in ("observed", "replicated")} | {"p_value": check["p"]}
        found["goodness_of_fit"] = pd.DataFrame([summary], pd.Index(["Freeman-Tukey"], name="distance"))
    return found


def history_warnings(result: Result, strata: Strata, *, given_first: bool = False) -> list[str]:
    """Warn of too few recaptures, confounded parameters and a poor fit. Given first captures, there is no N."""
    data, messages = result.data, []
    recaptured = np.bincount(data._membership, data.counts * (data.histories.sum(1) > 1))
    fewest = recaptured.min() if "p" in result.options["separate"] else recaptured.sum()
    if fewest < _FEW_RECAPTURES and result.sampled["p"].any():
        what = "phi and p" if given_first else "the mean of N; quote its median and interval, or give p a prior"
        whose = " in one group" if fewest < recaptured.sum() else ""
        messages.append(f"With only {fewest:.0f} animal(s) recaptured{whose}, the prior decides {what}.")
    messages += _confounding(result, strata, opens=not given_first)
    if result.draws and (check := m_array_check(result, strata))["p"] < 0.01:
        messages.append(
            f"The model fits the m-array poorly ({check['tally']}), so its intervals are too narrow and its estimates "
            "may be biased. Try --p time, --phi time or groups, and consider transients."
        )
    return messages


def _confounding(result: Result, strata: Strata, opens: bool) -> list[str]:
    messages, rates = [], ("phi", "p", "entry") if opens else ("phi", "p")
    looked = np.any([searched for _, searched in strata.searches], axis=0)
    first, *_, last = np.repeat(np.flatnonzero(looked) + 1, 2)

    def free(name: str, label: int | np.integer) -> bool:
        labels = result.labels(name) if name in rates and result.options.get(name) != "constant" else ()
        return label in labels and bool(result.sampled[name][..., labels.index(label)].any())

    if looked.sum() < 3 and all(result.sampled[name].any() for name in rates):
        closed = " For a closed population, fix phi at 1 and entry[1] at 1." if opens else ""
        messages.append(
            "With fewer than three occasions searched, the data cannot tell survival from capture: the prior decides "
            f"{'phi, p and N' if opens else 'phi and p'}. Add an occasion, or give phi or p a value or a prior.{closed}"
        )
    names = []
    if opens and free("p", first) and free("entry", first):
        names += [f"p[{first}]", f"entry[{first}]", f"entry[{first + 1}]", f"alive[{first}]", "N"]
    if free("p", last) and free("phi", last - 1):
        names += [f"p[{last}]", f"phi[{last - 1}]", *([f"entry[{last}]", f"alive[{last}]", "N"] if opens else [])]
    if names:
        messages.append(
            f"With p by occasion, the first and last are confounded with entry and survival: the data fix only "
            f"products, and the prior alone separates {listing(dict.fromkeys(names))}. Fix those p, "
            "or use --p constant."
        )
    gaps = [t for t in np.flatnonzero(~looked) + 1 if free("phi", t) or free("phi", t - 1) or free("entry", t)]
    if opens and (ends := [t for t in gaps if not first < t < last]):
        messages.append(
            f"Nobody looked on occasion {listing(ends)}, at an end of the study, so the prior alone says how many "
            "animals were there only then, and N rests on it. Leave such occasions out."
        )
    if gaps := [t for t in gaps if first < t < last or not opens]:
        messages.append(
            f"Nobody looked on occasion {listing(gaps)}, so the prior alone divides survival"
            f"{' and entry' if opens else ''} between the intervals on either side."
        )
    return messages
