"""Prior against posterior, for any fit by NUTS, as an analysis."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing
from .check_charts import check_charts, plottable_prior
from .priors import Prior
from .result import Findings, Result

UNINFORMED = 0.8


def spread(prior: Prior, draws: np.ndarray) -> float:
    """The posterior's width on the scale of its prior's quantiles: 1 if the data have said nothing."""
    return float(np.std(prior.cdf(draws.ravel()[::4])) * np.sqrt(12))


def against_priors(_: Any, result: Result, options: dict[str, Any]) -> Findings:
    """Compare medians and widths."""
    rows, levels = {}, np.array([0.5, 0.025, 0.975])
    for name, chains in result.columns().items():
        if prior := plottable_prior(result, name):
            rows[name] = (*prior.quantile(levels), *np.quantile(chains, levels), spread(prior, chains))
    if not rows:
        raise InputError(
            "This fit has no standard prior to set against a posterior. Fit one of the package's models by NUTS."
        )
    columns = [f"{side}_{name}" for side in ("prior", "posterior") for name in ("median", "lower", "upper")]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=[*columns, "spread"]).rename_axis("parameter")
    weak = table.index[table["spread"] > UNINFORMED]
    story = [f"The data say little about {listing(weak)}." if len(weak) else "The data have narrowed every prior."]
    return Findings(
        "Prior and posterior", story, {"priors": table}, {"priors": check_charts(result, list(rows))["priors"]}
    )
