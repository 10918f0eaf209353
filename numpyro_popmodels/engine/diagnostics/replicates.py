"""The check of fit for a model of which nothing is known but its observations and its replicates of them."""

import numpy as np

from ..results.result import Result, evenly
from ..results.wording import per_cent
from .evidence import LEVEL, Check

_MOST_DRAWS = 500


def replicate_check(result: Result) -> list[Check]:
    """For each observed site, whether the data scatter more about their predictions than the replicates do."""
    checks = []
    for name, replicates in result.replicates.items():
        if name not in result.observed or name not in result.likelihoods or result.draw_count < 2 / LEVEL:
            continue
        observed, chosen = np.asarray(result.observed[name], float), evenly(result, _MOST_DRAWS)
        scored = result.likelihoods[name][0, 0] != 0  # what is masked is no observation
        if observed.shape != scored.shape or replicates.shape[2:] != scored.shape:
            continue
        drawn = replicates.reshape(result.draw_count, *scored.shape)[chosen][:, scored].astype(float)
        mean, variance = drawn.mean(0), drawn.var(0)
        if not (varies := variance > 0).any():
            continue
        squares = (np.vstack([observed[scored], drawn]) - mean)[:, varies] ** 2 / variance[varies]
        scatter = squares.mean(1)
        share = np.mean(scatter[1:] >= scatter[0])
        if share < LEVEL / len(result.replicates):
            message = (
                f"The values of {name} vary {scatter[0]:.1f} times as much about their predictions as the model "
                "allows, so its intervals are too narrow. Give that site a wider distribution, or add what is missing "
                "from its mean."
            )
            checks.append(Check("fit", "scatter", False, message))
        else:
            checks.append(
                Check(
                    "fit",
                    "scatter",
                    True,
                    f"Of the replicates of {name}, {per_cent(share)} scatter as much as the data.",
                )
            )
    return checks
