"""What a capture fit says, in words and tables, and what it cannot say."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing
from ..engine.parameters import row_names
from ..engine.result import Result
from ..engine.wording import estimate
from .scoring import m_array_check, observed_m_array, strata_of
from .spatial_layout import recapture_moves

_FEW_RECAPTURES = 10


def story(result: Result) -> list[str]:
    """The answer in words."""
    data, lines = result.data, []

    def each(name: str) -> str:
        rows = row_names(name, result.axes[name])
        labels = [f"{group}: " for group in data.groups] if result.axes[name] else [""]
        return "; ".join(label + estimate(result, row) for label, row in zip(labels, rows))

    if "N" in result.axes:
        where = " in the visited regions" if "omega" in result.axes else ""
        total = estimate(result, "N_total" if data.group else "N")
        lines.append(f"About {total} animals were alive{where} at some time in the study; {data.animals:,} were seen.")
        if data.group:
            lines.append(f"By {data.group}: {each('N')}.")
        last = f"alive{'_total' if data.group else ''}[{data.occasions}]"
        lines.append(f"On the last occasion about {estimate(result, last)} were alive.")
    if "alive_unvisited" in result.axes:
        lines.append(f"The regions never visited are predicted to hold {each('N_unvisited')}.")
    if "density" in result.axes:
        lines.append(f"Animals per unit of area: {each('density')}.")
    if "home_range" in result.axes:
        lines.append(f"An animal spends 95% of its time within a stretch of length {each('home_range')}.")
    for name, words in (("phi", "Survival per unit of time"), ("p", "The chance of capture on an occasion")):
        if result.options[name] == "constant":
            lines.append(f"{words} is {each(name)}.")
        else:
            rows = result.table.loc[row_names(name, result.axes[name]), "median" if result.draws else "mean"]
            low, high = (f"{estimate(result, row)} for {row}" for row in (rows.idxmin(), rows.idxmax()))
            lines.append(f"{words} runs from {low} to {high}.")
    return lines


def tables(result: Result) -> dict[str, pd.DataFrame]:
    """The m-array, its posterior predictive check, and for the spatial model the recaptures by distance."""
    data = result.data

    def m_array(values: np.ndarray) -> pd.DataFrame:
        columns = [f"next caught {t}" for t in range(2, data.occasions + 1)] + ["never"]
        return pd.DataFrame(values[:-1, 1:], pd.RangeIndex(1, data.occasions, name="released"), columns)

    found = {"m_array": m_array(observed_m_array(data).astype(int))}
    if result.draws:
        check = m_array_check(result)
        found["m_array_expected"] = m_array(check["expected"])
        summary = {name: check[name].mean() for name in ("observed", "replicated")} | {"p_value": check["p"]}
        found["goodness_of_fit"] = pd.DataFrame([summary], pd.Index(["Freeman-Tukey"], name="distance"))
    if "pi" in result.axes and len(moves := recapture_moves(data)):
        counts = np.zeros(
            (max(len(data.groups), 1), np.abs(moves[:, 2] - moves[:, 1]).max() + 1, data.occasions - 1), int
        )
        cells = (data._membership[moves[:, 0]], np.abs(moves[:, 2] - moves[:, 1]), moves[:, 3] - 1)
        np.add.at(counts, cells, data.counts[moves[:, 0]])
        columns = [
            f"{group}{' ' * bool(group)}lag {lag}" for group in data.groups or ("",) for lag in range(1, data.occasions)
        ]
        found["recaptures_by_distance"] = pd.DataFrame(np.hstack(list(counts)), columns=columns).rename_axis(
            "regions apart"
        )
    return found


def review(result: Result) -> list[str]:
    """Warn of too few recaptures, confounded parameters and a poor fit."""
    data, messages = result.data, []
    recaptured = np.bincount(data._membership, data.counts * (data.histories.sum(1) > 1))
    fewest = recaptured.min() if "p" in result.options["separate"] else recaptured.sum()
    if fewest < _FEW_RECAPTURES and result.sampled["p"].any():
        what = "the mean of N; quote its median and interval, or give p a prior" if "N" in result.axes else "phi and p"
        whose = " in one group" if fewest < recaptured.sum() else ""
        messages.append(f"With only {fewest:.0f} animal(s) recaptured{whose}, the prior decides {what}.")
    messages += _confounding(result)
    if result.draws and (check := m_array_check(result))["p"] < 0.01:
        messages.append(
            f"The model fits the m-array poorly ({check['tally']}), so its intervals are too narrow and its estimates "
            "may be biased. Try --p time, --phi time or groups, and consider transients."
        )
    return messages


def _confounding(result: Result) -> list[str]:
    messages, opens = [], "entry" in result.axes
    looked = np.any([searched for _, searched in strata_of(result)[0]], axis=0)
    first, *_, last = np.repeat(np.flatnonzero(looked) + 1, 2)

    def free(name: str, label: Any) -> bool:
        labels = result.labels(name) if name in result.axes and result.options.get(name) != "constant" else ()
        return label in labels and bool(result.sampled[name][..., labels.index(label)].any())

    if looked.sum() < 3 and all(result.sampled[name].any() for name in ("phi", "p", *["entry"] * opens)):
        closed = " For a closed population, fix phi at 1 and entry[1] at 1." * opens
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
