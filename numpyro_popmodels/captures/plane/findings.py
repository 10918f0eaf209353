"""The words and tables of a fit on the plane."""

import numpy as np
import pandas as pd

from ...distributions.algorithms.activity_centres import hazard
from ...engine.results.result import Result
from ...engine.results.summary import describe
from ...engine.results.wording import estimate, rounded
from ...engine.spec.parameters import row_names
from ..common.findings import mixture_words
from .scoring import fitted

_MOST_LISTED = 6


def _listed(result: Result, name: str, unit: str = "") -> str:
    rows = row_names(name, result.axes[name])
    if len(rows) == 1:
        return estimate(result, rows[0], unit)
    if len(rows) <= _MOST_LISTED:
        return "; ".join(f"{estimate(result, row, unit)} for {row}" for row in rows)
    centres = result.table.loc[rows, "median" if result.draws else "mean"]
    return " to ".join(f"{estimate(result, row, unit)} for {row}" for row in (centres.idxmin(), centres.idxmax()))


def sentences(result: Result) -> list[str]:
    """The density, the animals on the mask, and how they are detected."""
    layout = fitted(result).layout
    mask, is_open = layout.mask, layout.units.is_open
    centre = float(np.mean(result.ranges("D")[0]))
    sparse = f" That is about {rounded(1e4 * centre, 2)} per 100 km²." if centre < 0.05 else ""
    ground = f"{rounded(len(mask) * mask.cell_area)} ha"
    ground += f" within {layout.buffer:,.0f} m of a trap" if layout.buffer else " of the mask"
    lines = [
        f"The density{' of animals ever alive' * is_open} per hectare is {_listed(result, 'D')}.{sparse}",
        f"The number of animals centred on the {ground} is {_listed(result, 'N')}; {result.data.animals:,} were seen.",
    ]
    if is_open:
        lines.append(f"The density of those alive is {_listed(result, 'D_alive')}.")
        lines.append(f"Survival per unit of time is {_listed(result, 'phi')}.")
    level = layout.level if layout.level in result.axes else "p"
    lines.append(
        f"With {layout.detector} detectors and a {layout.curve} curve, detection at an animal's centre "
        f"({layout.level}) is {_listed(result, level)}, and the curve's scale in metres (sigma) is "
        f"{_listed(result, 'sigma')}."
    )
    return [*lines, f"The 95% home range, in hectares, is {_listed(result, 'home_range')}.", *mixture_words(result)]


def windows(result: Result) -> np.ndarray:
    """(histories, W), the cells over which each history's centre was summed."""
    fit = fitted(result)
    window = fit.survey.ground.window
    return np.broadcast_to(np.arange(len(fit.layout.mask)) if window is None else window, fit.places[0].shape)


def centres(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each unit's centre, (U, 2), and its standard deviation along an axis; in metres."""
    fit = fitted(result)
    chances, cells = fit.places[0], fit.layout.mask.centres[windows(result)]
    means = (chances[..., None] * cells).sum(1)
    variances = (chances * ((cells - means[:, None]) ** 2).sum(-1)).sum(1) / 2 + np.prod(fit.layout.mask.sides) / 12
    return means[fit.layout.history], np.sqrt(variances)[fit.layout.history]


def surface(result: Result) -> pd.DataFrame:
    """The density surface: animals per hectare in each cell, as a mean over any closed sessions.

    `expected` is the model's density. `realised` is that of the centres of the animals seen, and of the unseen.
    """
    fit = fitted(result)
    mask, survey, (chances, unseen) = fit.layout.mask, fit.survey, fit.places
    animals = np.bincount(windows(result).ravel(), (chances * survey.histories.counts[:, None]).ravel(), len(mask))
    shapes = np.array([np.mean(rates.density, 0) / np.mean(rates.density) for rates in fit.draws])
    levels = fit.values("D").reshape(len(shapes), -1).mean(1, keepdims=True)
    _, _, middle, lower, upper = describe(levels * shapes, kind="equal-tailed")
    columns = {"expected": middle} | ({"lower": lower, "upper": upper} if result.draws else {})
    columns = {name: np.broadcast_to(values, len(mask)) for name, values in columns.items()}
    columns["realised"] = (animals + unseen.sum(0)) / mask.cell_area / len(survey.member)
    return pd.DataFrame(result.data._on_map(mask.centres) | columns, pd.RangeIndex(1, len(mask) + 1, name="cell"))


def detection_curve(result: Result) -> pd.DataFrame:
    """The chance that one trap alone detects an animal on an occasion, averaged over any covariates' values."""
    fit = fitted(result)
    distances = np.linspace(0, 0.6 * fit.reach, 61)
    curves = [
        -np.expm1(
            -hazard(fit.layout.curve, distances**2, rates.level.mean(2)[..., None], rates.sigma.mean(2)[..., None])
        )
        for rates in fit.draws
    ]
    mixed = np.array([(rates.shares[:, None] * curve.mean(1)).sum(0) for rates, curve in zip(fit.draws, curves)])
    rows = dict(zip(("chance", "lower", "upper"), describe(mixed, kind="equal-tailed")[2 : 5 if result.draws else 3]))
    return pd.DataFrame(rows, pd.Index(distances, name="distance"))


def tables(result: Result) -> dict[str, pd.DataFrame]:
    """Each animal's centre, the density surface, and the detection curve."""
    data, units, (means, spreads) = result.data, fitted(result).layout.units, centres(result)
    columns = (
        {"session": np.array(data.sessions)[units.session]} if len(data.sessions) > 1 and not units.is_open else {}
    )
    columns |= {"detections": np.bincount(units.detections[0])} | data._on_map(means) | {"sd_metres": spreads}
    return {
        "centres": pd.DataFrame(columns, pd.Index(np.array(data.ids)[units.animal], name="id")),
        "detection": detection_curve(result),
        "surface": surface(result),
    }
