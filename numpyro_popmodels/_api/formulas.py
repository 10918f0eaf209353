"""The public function that fits a set of formulas, ranks the models, and averages over them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import models
from .._analysis import Analysis
from .._console import say, shell_command
from .._errors import InputError, listing, warn
from .._fit import Fit
from ..engine.diagnostics.information import averaged, averaged_rate, rank_by_aicc
from ..engine.inference import fitting
from ..engine.record import Job, Model
from ..engine.results.analysis import Findings
from ..engine.results.prediction import STATISTICS, stacked
from ..engine.results.wording import failed_checks
from ..engine.spec.choices import Priors
from ..engine.spec.formulas.syntax import is_formula, parse
from ..engine.spec.parameters import Parameter, Setup, row_names
from ..engine.spec.settings import C_HAT, SAMPLING, Settings
from ..report.methods import Methods
from .fits import ModelLike

_MOST_MODELS = 256
_ALWAYS_NAMED = ("phi", "p")
_TOTALS = ("D", "N", "N_total")


def compare_formulas(
    model: ModelLike,
    data: object,
    *,
    c_hat: float | None = None,
    priors: Priors | None = None,
    seed: int = 0,
    quiet: bool = False,
    **options: object,
) -> Analysis:
    """Fit every pairing of several formulas by maximum likelihood, rank the models, and average their estimates.

    The result's tables are "comparison", as from `compare`, and "averaged", whose errors take in the choice of model.

    Args:
        c_hat: The variance inflation. With it the ranking is by QAICc, and every error and interval is widened.
        **options: For any rate, a list of formulas, as in `phi=["~ 1", "~ sex"]`. The rest are those of `fit`.
    """
    record, c_hat = models._built_in(model, "given formulas"), C_HAT.check(c_hat)
    jobs = _jobs(record, data, options | {C_HAT.name: c_hat}, priors, Settings.checked(seed=seed))
    first, fits = next(iter(jobs.values())), {}
    if not quiet:
        say("\n".join([*first.data.notices, f"Fitting {len(jobs)} models."]))
    for name, job in jobs.items():
        fits[name] = Fit(fitting.run(job, quiet=True))
    table, warnings = rank_by_aicc({name: fit._result for name, fit in fits.items()}, c_hat)
    best, weights = fits[table.index[0]], table["weight"].reindex(list(fits)).to_numpy()
    table["failed_checks"] = [
        " ".join(dict.fromkeys(check["name"] for check in failed_checks(fits[name]._result.run)))
        for name in table.index
    ]
    # What some of the models allow for, such as groups that the best one pools, has been put to the test.
    tested = set(jobs[table.index[0]].binding.warnings) - set.intersection(
        *(set(job.binding.warnings) for job in jobs.values())
    )
    warnings += [f"Of the best model: {message}" for message in best.warnings if message not in tested]
    if lost := [
        f"{name} ({listing(fit.run['unidentified'], 4)})" for name, fit in fits.items() if fit.run["unidentified"]
    ]:
        warnings.append(f"The averages leave out what a model cannot identify: {listing(lost, 4)}.")
    sentences = [
        f"Of {len(fits)} models, the best by {'QAICc' if c_hat else 'AICc'} is {table.index[0]}, with a weight of "
        f"{table['weight'].iloc[0]:.2f}. Under it:",
        *best._sentences(),
    ]
    tables = {
        "comparison": table,
        "averaged": _averages(list(fits.values()), weights, first.binding.setup),
    }
    warn(warnings)
    findings = Findings(
        "Comparison of formulas", sentences, tables, best._charts(), warnings, bool(table["converged"].all())
    )
    return Analysis("formulas", findings, _methods(record, fits, best, c_hat))


def _methods(record: Model, fits: dict[str, Fit], best: Fit, c_hat: float | None) -> Methods:
    """The best model's methods, after those of the comparison."""
    rates = {
        option: list(dict.fromkeys(fit.options[option.name] for fit in fits.values()))
        for option in record.options
        if option.takes_formula
    }
    varied = {option: formulas for option, formulas in rates.items() if len(formulas) > 1}
    plain = replace(best._result, method="nuts", options=best.options | {each.name: each.default for each in varied})
    words = [word for option, formulas in varied.items() for formula in formulas for word in (option.flag, formula)]
    command = record.command(plain, "formulas")
    tried = "; ".join(f"{option.name}: {', '.join(formulas)}" for option, formulas in varied.items())
    opening = (
        f"We ranked {len(fits)} models ({tried}) by {f'QAICc, with a c-hat of {c_hat:g}' if c_hat else 'AICc'}, and "
        "averaged their estimates with Akaike weights. The best was as follows."
    )
    command += " " + shell_command([*words, "--out", "ranking"])
    return replace(best._methods, paragraph=f"{opening} {best._methods.paragraph}", commands=(command,))


def _jobs(
    record: Model, data: object, options: dict[str, Any], priors: Priors | None, settings: Settings
) -> dict[str, Job]:
    rates = [option for option in record.options if option.takes_formula]
    if (
        not rates
        or "mle" not in record.methods
        or options.get("separate")
        or any(option.name in options for option in SAMPLING)
    ):
        raise InputError(
            "Formulas are compared by maximum likelihood, for models whose rates take them. Leave out the "
            "sampler's settings, and put the group in a formula in place of separate."
        )
    choices = {}
    for option in rates:
        given = options.pop(option.name, None)
        listed = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        checked = [option.check(each) for each in listed or [None]]
        if len(set(checked)) > 1:  # as formulas, all can be evaluated for the same cases
            checked = [dict(option.meanings).get(each, each) for each in checked]
        choices[option.name] = list(dict.fromkeys(checked))
    if not 2 <= (count := math.prod(map(len, choices.values()))) <= _MOST_MODELS:
        raise InputError(
            f"That makes {count:,} model(s). Give several formulas for a rate, and at most {_MOST_MODELS} pairings."
        )
    typed, settled = record.settle(data, options)
    pairings = [dict(zip(choices, pairing)) for pairing in itertools.product(*choices.values())]
    for pairing in pairings:  # to account for every column that any of them uses
        typed = record.settle(typed, settled | pairing)[0]
    named = [rate for rate, own in choices.items() if len(own) > 1 or (rate in _ALWAYS_NAMED and own[0])]

    def all_jobs(common: Mapping[str, Any]) -> dict[str, Job]:
        jobs = {}
        for pairing in pairings:
            # An option that serves one variable, such as the classes of age, applies only where that is used.
            idle = {each.name: None for each in record.options if each.serves and not _uses(pairing, each.serves)}
            name = " ".join(f"{rate}({pairing[rate].replace(' ', '')})" for rate in named)
            try:
                jobs[name] = record.job(typed, {**common, **pairing, **idle}, priors, settings, "mle")
            except InputError as error:
                raise InputError(f"For the model {name}: {error}") from None
        return jobs

    jobs = all_jobs(settled)
    if len({job.binding.setup.structure.get("conditional") for job in jobs.values()}) > 1:
        return all_jobs(settled | {"likelihood": "conditional"})  # one likelihood for all
    return jobs


def _uses(pairing: Mapping[str, str], variables: Sequence[str]) -> bool:
    names = {name.removeprefix("model.") for text in pairing.values() if is_formula(text) for name in parse(text).names}
    return not names.isdisjoint(variables)


def _is_rate(parameter: Parameter) -> bool:
    """Whether a parameter means the same in every model of a set, which a coefficient or a mixture's share does not."""
    of_formula = parameter.name.startswith(("beta_", "sigma_", "mixture_"))
    return parameter.kind == "continuous" and not (parameter.auxiliary or of_formula)


def _averages(fits: list[Fit], weights: np.ndarray, setup: Setup) -> pd.DataFrame:
    parts, first = dict[str, pd.DataFrame](), fits[0]._result
    limits = {each.name: (np.ravel(each.low), each.high) for each in setup.quantities if each.name in _TOTALS}
    limits |= {each.name: (np.ravel(each.low), each.high) for each in setup.parameters if _is_rate(each)}
    for name, (low, high) in limits.items():
        if not all(name in fit._result.estimates and fit._result.axes[name] == first.axes[name] for fit in fits):
            continue
        names = row_names(name, first.axes[name])
        estimates, errors = np.swapaxes([fit._result.estimates[name][:2].reshape(2, -1) for fit in fits], 0, 1)
        lost = [[row in fit.run["unidentified"] for row in names] for fit in fits]
        rows = averaged(np.where(lost, np.nan, estimates), errors, weights, low, high)
        parts |= {row: pd.DataFrame([values], columns=STATISTICS) for row, values in zip(names, rows)}
    for rate, regression in fits[0]._regressions.items():
        if regression.link.stands_alone and all(rate in fit._regressions for fit in fits):
            parts[rate] = averaged_rate([(fit._result, fit._regressions[rate]) for fit in fits], weights)
    return stacked(parts).drop(columns="median")
