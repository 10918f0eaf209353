"""The public function that fits a set of formulas, ranks the models, and averages over them."""

import hashlib
import itertools
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import models
from .._analysis import Analysis
from .._console import say, shell_command
from .._errors import InputError, how_many, listing, warn
from .._fit import Fit
from ..engine.diagnostics.information import averaged, averaged_rate, rank_by_aicc
from ..engine.inference import fitting
from ..engine.record import Job, Model
from ..engine.results.analysis import Findings
from ..engine.results.prediction import STATISTICS, stacked
from ..engine.results.wording import failed_checks
from ..engine.runtime.progress import showing
from ..engine.spec.choices import Priors
from ..engine.spec.formulas.syntax import is_formula, parse
from ..engine.spec.options import as_flags
from ..engine.spec.parameters import Parameter, Setup, row_names
from ..engine.spec.settings import C_HAT, SAMPLING, Settings
from ..report.methods import Methods
from .fits import ModelLike

_MOST_MODELS = 256
_ALWAYS_NAMED = ("phi", "p")
_TOTALS = ("D", "N", "N_total", "success")

Choices = dict[str, list[Any]]  # by rate, the formulas to try


class Ranking(Analysis):
    """A comparison of formulas, which also holds each model's fit."""

    def __init__(self, findings: Findings, methods: Methods, fits: Mapping[str, Fit]) -> None:
        super().__init__("formulas", findings, methods)
        self._ranked = dict(fits)

    @property
    def fits(self) -> dict[str, Fit]:
        """Each model's fit, by its name in the comparison, with the best first."""
        return dict(self._ranked)

    def _save(self, folder: str | os.PathLike[str], report: bool, inputs: Sequence[object] = ()) -> None:
        """Each fit goes to the folder that the comparison names for it. Only the best has a report."""
        for rank, (name, fit) in enumerate(self._ranked.items()):
            fit._save(Path(folder, _folder_of(name)), report and not rank, fit.summary(), inputs)
        super()._save(folder, report, inputs)


def _folder_of(name: str) -> str:
    """A folder for a model: its name in plain letters, and a digest to tell apart those that then look alike."""
    plain = re.sub("[^A-Za-z0-9]+", "_", name).strip("_")[:60]
    return f"fits/{plain}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def compare_formulas(
    model: ModelLike,
    data: object,
    *,
    c_hat: float | None = None,
    priors: Priors | None = None,
    seed: int = 0,
    quiet: bool = False,
    **options: object,
) -> Ranking:
    """Fit every pairing of several formulas by maximum likelihood, rank the models, and average their estimates.

    The result's tables are "comparison", as from `compare`, and "averaged", whose errors take in the choice of model.
    Its `fits` are the models themselves, each of which `save` writes to a folder.

    Args:
        c_hat: The variance inflation. With it the ranking is by QAICc, and every error and interval is widened.
        **options: For any rate, a list of formulas, as in `phi=["~ 1", "~ sex"]`. For multi-event, give them
            as `formula={"phi": [...]}`. The rest are those of `fit`.
    """
    record, c_hat = models._built_in(model, "given formulas"), C_HAT.check(c_hat)
    choices, others = _choices(record, options)
    jobs = _jobs(record, data, choices, others | {C_HAT.name: c_hat}, priors, Settings.checked(seed=seed))
    first, fits = next(iter(jobs.values())), {}
    if not quiet:
        say("\n".join([*first.data.notices, f"Fitting {len(jobs)} models."]))
    with showing("compiling", quiet) as progress:
        progress.stage("fitting the models", len(jobs))
        for name, job in jobs.items():
            fits[name] = Fit(fitting.run(job, quiet=True))
            progress.tick(1)
    table, warnings = rank_by_aicc({name: fit._result for name, fit in fits.items()}, c_hat)
    best, weights = fits[table.index[0]], table["weight"].reindex(list(fits)).to_numpy()
    table["failed_checks"] = [
        " ".join(dict.fromkeys(check["name"] for check in failed_checks(fits[name]._result.run)))
        for name in table.index
    ]
    table["folder"] = list(map(_folder_of, table.index))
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
        "averaged": _averages(list(fits.values()), weights, first.binding.setup, list(best._result.axes)),
    }
    warn(warnings)
    findings = Findings(
        "Comparison of formulas", sentences, tables, best._charts(), warnings, bool(table["converged"].all())
    )
    return Ranking(findings, _methods(record, choices, best, c_hat), {name: fits[name] for name in table.index})


def _as_options(record: Model, formulas: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The options that give some rates these formulas: one for each rate, or one for all if it takes their names."""
    for option in record.options:
        if option.by_name:
            return {option.name: option.by_name[1](formulas)}
    return dict(formulas)


def _methods(record: Model, choices: Choices, best: Fit, c_hat: float | None) -> Methods:
    """The best model's methods, after those of the comparison."""
    varied = {rate: formulas for rate, formulas in choices.items() if len(formulas) > 1}
    kept = [(rate, own[0]) for rate, own in choices.items() if rate not in varied]
    unset = {each.name: each.default for each in record.options if each.name in varied}
    plain = replace(best._result, method="nuts", options=best.options | unset | _as_options(record, kept))
    each_given = (_as_options(record, [(rate, each)]) for rate, formulas in varied.items() for each in formulas)
    words = [word for given in each_given for word in as_flags(given)]
    command, count = record.command(plain, "formulas"), math.prod(map(len, varied.values()))
    tried = "; ".join(f"{rate}: {', '.join(formulas)}" for rate, formulas in varied.items())
    opening = (
        f"We ranked {count} models ({tried}) by {f'QAICc, with a c-hat of {c_hat:g}' if c_hat else 'AICc'}, and "
        "averaged their estimates with Akaike weights. The best was as follows."
    )
    command += " " + shell_command([*words, "--out", "ranking"])
    return replace(best._methods, paragraph=f"{opening} {best._methods.paragraph}", commands=(command,))


def _choices(record: Model, given: Mapping[str, Any]) -> tuple[Choices, dict[str, Any]]:
    """The formulas to try for each rate, and the other options."""
    rates, options = [option for option in record.options if option.takes_formula or option.by_name], dict(given)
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
    choices: Choices = {}
    for option in rates:
        own = options.pop(option.name, None)
        if option.by_name:
            for name, formula in replace(option, read=option.by_name[0]).check(own):
                choices[name] = list(
                    dict.fromkeys([*choices.get(name, ()), "~ 1" if formula == "constant" else formula])
                )
            continue
        listed = own if isinstance(own, Sequence) and not isinstance(own, str) else [own]
        checked = [option.check(each) for each in listed or [None]]
        if len(set(checked)) > 1:  # as formulas, all can be evaluated for the same cases
            checked = [dict(option.meanings).get(each, each) for each in checked]
        choices[option.name] = list(dict.fromkeys(checked))
    if not 2 <= (count := math.prod(map(len, choices.values()))) <= _MOST_MODELS:
        raise InputError(
            f"That makes {how_many(count, 'model')}. Give several formulas for a rate, and at most {_MOST_MODELS} "
            "pairings."
        )
    return choices, options


def _jobs(
    record: Model, data: object, choices: Choices, options: dict[str, Any], priors: Priors | None, settings: Settings
) -> dict[str, Job]:
    typed, settled = record.settle(data, options)
    pairings = [dict(zip(choices, pairing)) for pairing in itertools.product(*choices.values())]
    for pairing in pairings:  # to account for every column that any of them uses
        typed = record.settle(typed, settled | _as_options(record, pairing.items()))[0]
    named = [rate for rate, own in choices.items() if len(own) > 1 or (rate in _ALWAYS_NAMED and own[0])]

    def all_jobs(common: Mapping[str, Any]) -> dict[str, Job]:
        jobs = {}
        for pairing in pairings:
            # An option that serves one variable, such as the classes of age, applies only where that is used.
            idle = {each.name: None for each in record.options if each.serves and not _uses(pairing, each.serves)}
            name = " ".join(f"{rate}({pairing[rate].replace(' ', '')})" for rate in named)
            try:
                jobs[name] = record.job(
                    typed, {**common, **_as_options(record, pairing.items()), **idle}, priors, settings, "mle"
                )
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
    is_rate = parameter.kind == "continuous" or (parameter.kind == "derived" and parameter.high <= 1)
    return is_rate and not (parameter.auxiliary or of_formula)


def _averages(fits: list[Fit], weights: np.ndarray, setup: Setup, order: Sequence[str]) -> pd.DataFrame:
    """The estimates that all the models have, averaged, in this `order` of their names."""
    parts, first = dict[str, pd.DataFrame](), fits[0]._result
    limits = {each.name: (np.ravel(each.low), each.high) for each in setup.quantities if each.name in _TOTALS}
    limits |= {each.name: (np.ravel(each.low), each.high) for each in setup.parameters if _is_rate(each)}
    for name, (low, high) in limits.items():
        if not all(name in fit._result.estimates and fit._result.axes[name] == first.axes[name] for fit in fits):
            continue
        names = row_names(name, first.axes[name])
        estimates, errors = np.swapaxes([fit._result.estimates[name][:2].reshape(2, -1) for fit in fits], 0, 1)
        lost = [[row in fit.run["unidentified"] for row in names] for fit in fits]
        means = averaged(np.where(lost, np.nan, estimates), errors, weights, low, high)
        parts |= {row: pd.DataFrame([values], columns=STATISTICS) for row, values in zip(names, means)}
    for rate, regression in fits[0]._regressions.items():
        if regression.link.stands_alone and all(rate in fit._regressions for fit in fits):
            parts[rate] = averaged_rate([(fit._result, fit._regressions[rate]) for fit in fits], weights)
    rows = sorted(parts, key=lambda row: order.index(name) if (name := row.partition("[")[0]) in order else len(order))
    return stacked({row: parts[row] for row in rows}).drop(columns="median")
