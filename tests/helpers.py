import functools
from pathlib import Path

import numpy as np
from numpyro import handlers

import numpyro_popmodels as pop

FAULTS = Path(__file__).parent / "tables" / "faults"
fit = functools.partial(pop.fit, quiet=True)


def assert_means(fitted, expected, rounding=0.0, reference_ess=4000):
    """Posterior means agree within four Monte Carlo errors, the reference's own included, plus its rounding."""
    summary = fitted.summary()
    for name, value in expected.items():
        row = summary.loc[name]
        error = row["sd"] * np.sqrt(1 / row["ess_bulk"] + 1 / reference_ess)
        assert abs(row["mean"] - value) <= 4 * error + rounding * abs(value), (name, row["mean"], value, error)


def log_terms(model, data, values, **options):
    """Each observed site's log-probability, with the latent sites set to `values`."""
    trace = handlers.trace(handlers.substitute(model, data=values)).get_trace(data, **options)
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    return {name: float(site["fn"].log_prob(site["value"]).sum()) for name, site in sites.items()}


def assert_frequencies(observed, probabilities):
    """A chi-squared test at the 1e-4 level, with rare cells pooled."""
    from scipy import stats

    observed, expected = np.asarray(observed, float), np.asarray(probabilities) * np.sum(observed)
    assert abs(np.sum(probabilities) - 1) < 1e-6
    assert not observed[expected == 0].any()
    rare = expected < 5
    observed, expected = (np.append(cells[~rare], cells[rare].sum()) for cells in (observed, expected))
    kept = expected > 0
    assert kept.sum() > 2
    assert stats.chi2.sf(((observed - expected)[kept] ** 2 / expected[kept]).sum(), kept.sum() - 1) > 1e-4


def failed(fitted, name=None):
    """The messages of the failed checks, or of those with one name, as one text."""
    return " ".join(c["message"] for c in fitted.checks if not c["passed"] and name in (None, c["name"]))
