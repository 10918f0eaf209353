"""The page that sets many series side by side. Its small multiples are SVG, so that hundreds cost little."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..engine.record import Model
from ..engine.results.wording import rounded
from .pages import figures, templates

_WIDTH, _HEIGHT = 200, 80
_MOST_PANELS = 600
_HEADROOM = 3  # an interval is cut off at this many times the largest estimate or observation


@dataclass(frozen=True)
class Thumbnail:
    """One series in brief. `headlines` by name and `path` by label hold an estimate and its two limits.

    If its alternatives were tried, `holds` says in a word whether its answer does, and `finding` in a sentence.
    """

    labels: tuple[str, ...]
    about: str
    status: str
    messages: Sequence[str]
    headlines: Mapping[str, tuple[float, ...]]
    path: Mapping[str, tuple[float, ...]]
    points: Mapping[str, float]
    holds: str = ""
    finding: str = ""

    @property
    def title(self) -> str:
        """The series' labels, with any words that describe it."""
        return ", ".join(self.labels) + (f": {self.about}" if self.about else "")


def headline_table(thumbnails: Sequence[Thumbnail]) -> pd.DataFrame:
    """A row for each series: its status, and each headline estimate with its interval."""
    rows = [
        {"status": each.status}
        | ({"holds": each.holds} if each.holds else {})
        | {name: in_words(values) for name, values in each.headlines.items()}
        for each in thumbnails
    ]
    return pd.DataFrame(rows, [each.title for each in thumbnails]).fillna("")


def in_words(values: Sequence[float]) -> str:
    """An estimate, with its interval if it has one."""
    centre, lower, upper = map(rounded, values)
    return f"{centre} ({lower} to {upper})" if lower and lower != upper else centre


def page(record: Model, thumbnails: Sequence[Thumbnail], **facts: Any) -> str:
    """The report of many series."""
    names = list(dict.fromkeys(name for each in thumbnails for name in each.headlines))
    rows = [
        {
            "thumbnail": each,
            "cells": [
                (each.headlines[name][0], in_words(each.headlines[name])) if name in each.headlines else ("", "")
                for name in names
            ],
        }
        for each in thumbnails
    ]
    usable = [each for each in thumbnails if each.status == "ok"]
    estimates = [{name: values[0] for name, values in each.headlines.items()} for each in usable]
    charts = record.overview.figures(pd.DataFrame(estimates, [each.title for each in usable])) if usable else {}
    drawn = [each for each in thumbnails if each.headlines]
    return (
        templates()
        .get_template("series.html")
        .render(
            record=record,
            names=names,
            has_alternatives=any(each.holds for each in thumbnails),
            rows=rows,
            panels=[_panel(each, record.overview.reference) for each in drawn[:_MOST_PANELS]],
            left_out=max(len(drawn) - _MOST_PANELS, 0),
            figures=figures(charts),
            tables={},
            verdict="",
            **facts,
        )
    )


def _panel(thumbnail: Thumbnail, reference: float | None) -> dict[str, Any]:
    """Lay out one series from zero up: its path in a band and its observations, or else its headlines."""
    path = thumbnail.path or ({} if thumbnail.points else thumbnail.headlines)
    labels = list(path if len(path) >= len(thumbnail.points) else thumbnail.points)
    values = np.array([path.get(label, (math.nan,) * 3) for label in labels], dtype=float).reshape(-1, 3)
    points = np.array([thumbnail.points.get(label, math.nan) for label in labels], dtype=float)
    shown = np.concatenate([values[:, 0], points, [reference or 0.0]])
    largest = shown[np.isfinite(shown)].max()
    top = 1.05 * min(np.nanmax([largest, *values[:, 2]]), _HEADROOM * largest) or 1.0
    across = np.linspace(4, _WIDTH - 4, len(labels)) if len(labels) > 1 else np.array([_WIDTH / 2])

    def place(heights: np.ndarray) -> list[tuple[str, str]]:
        down = _HEIGHT * (1 - np.clip(heights / top, 0, 1))
        return [(f"{x:.1f}", f"{y:.1f}") for x, y in zip(across, down) if math.isfinite(y)]

    def joined(corners: list[tuple[str, str]]) -> str:
        return " ".join(map(",".join, corners))

    is_path = bool(thumbnail.path) and len(labels) > 1
    return {
        "thumbnail": thumbnail,
        "band": joined(place(values[:, 1]) + place(values[:, 2])[::-1]) if is_path else "",
        "line": joined(place(values[:, 0])) if is_path else "",
        "bars": [] if is_path else list(zip(place(values[:, 1]), place(values[:, 2]))),
        "dots": place(points) + ([] if is_path else place(values[:, 0])),
        "reference": reference and f"{_HEIGHT * (1 - reference / top):.1f}",
        "top": rounded(top),
        "first": labels[0],
        "last": labels[-1] if len(labels) > 1 else "",
    }
