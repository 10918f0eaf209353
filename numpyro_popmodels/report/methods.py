"""The paragraph that ends a report, fit to paste into a paper, and the commands that reproduce it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._console import shell_command
from .._errors import joined
from .._version import __version__
from ..engine.diagnostics.convergence import MAX_DIVERGENT, MAX_R_HAT
from ..engine.record import Model
from ..engine.results.result import Result
from ..engine.results.wording import describe_priors, failed_names, method_words, rounded
from ..engine.spec.options import Option, as_flags
from ..engine.spec.settings import NUTS_OPTIONS, inflation_of

NUTS_SOURCES = (
    "Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler. Journal of Machine Learning Research 15, 1593–1623.",
    "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). Rank-normalization, folding, and "
    "localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, 667–718.",
)
_ASKS = {
    "fit": "goodness of fit",
    "prior": "sensitivity to the priors",
    "plausibility": "plausibility",
    "assumption": "the model's assumptions",
}
_SAVE_DATA = (
    'save its data with fit.data.to_frame().to_csv("data.csv", index=False), put beside it any other table named '
    "here, and "
)


@dataclass(frozen=True)
class Methods:
    """A report's methods. `first` is what to do before the commands, up to "run"; `design` is a file that they need."""

    paragraph: str
    sources: tuple[str, ...]
    commands: tuple[str, ...] = ()
    first: str = ""
    design: str = ""


def software_source(version: str = __version__) -> str:
    """How to cite the package."""
    return (
        "The numpyro_popmodels developers. numpyro_popmodels: animal abundance from captures, counts and catches. "
        f"Version {version}."
    )


def convergence_rule(min_ess: float) -> str:
    """What a fit by NUTS must meet, to follow the words "Convergence required"."""
    return (
        f"a rank-normalised R-hat of at most {MAX_R_HAT}, bulk and tail effective sample sizes of at least {min_ess:g} "
        f"(Vehtari et al. 2021), and divergences in under {MAX_DIVERGENT:.0%} of the draws"
    )


def nuts_sentences(*settings: Mapping[str, Any]) -> list[str]:
    """Say where the sampler, target acceptance rate or tree depth in the settings of some fits is not the default."""
    words = {
        "sampler": "NumPyro's implementation of the sampler",
        "target_accept": "an initial target acceptance rate of {}",
        "max_tree_depth": "a maximum tree depth of {}",
    }

    def changes(own: Mapping[str, Any]) -> tuple[str, ...]:
        changed = [each.name for each in NUTS_OPTIONS if own.get(each.name, each.default) != each.default]
        return tuple(words[name].format(own[name]) for name in changed)

    distinct = dict.fromkeys(map(changes, settings))
    return [f"{'Some fits' if len(distinct) > 1 else 'Sampling'} used {joined(each)}." for each in distinct if each]


def model_words(record: Model, options: Mapping[str, Any], method: str) -> str:
    """A model, with its choices and any other option that was changed."""
    shown = [
        f"{each.name.replace('_', ' ')}: {Option.write(value)}"
        for each in record.options
        if method in (each.methods or (method,))
        and (value := options.get(each.name)) is not None
        and (value != each.default or each.choices or each.takes_formula)
    ]
    shown += [f"variances multiplied by a c-hat of {inflation_of(options):g}"] * (inflation_of(options) > 1)
    shown += [f"preset: {options['preset']}"] if options.get("preset") else []
    return f"the {record.name} model" + (f" ({'; '.join(shown)})" if shown else "")


def source_words(record: Model) -> str:
    """A sentence on what a model is for, and whose it is."""
    if record.citation.startswith(("The ", "A ")):
        whose = f"is {record.citation[0].lower()}{record.citation[1:].removesuffix('.')}"
    else:
        authors, year = re.findall(r"^(.*?) (\(\d{4}\))", record.citation)[0]
        whose = f"follows {authors.partition(',')[0]}{' et al.' if ' and ' in authors else ''} {year}"
    return f"It estimates {record.about}, and {whose}."


def _short(prior: str) -> str:
    """A prior with four significant figures, and no brackets about a lone number."""
    name, tilde, distribution = prior.rpartition(" ~ ")
    if not tilde:  # a fixed value stays as it was given
        return prior
    return name + tilde + re.sub(r"\d+\.\d+", _four_figures, re.sub(r"\[([^][,]*)\]", r"\1", distribution))


def _four_figures(number: re.Match[str]) -> str:
    return rounded(float(number[0]), 4).replace(",", "")


def of_fit(result: Result, record: Model | None) -> Methods:
    """The model, its priors, the sampler, the checks and the versions."""
    run, versions = result.run, result.run["versions"]
    if record:
        what = f"{model_words(record, result.options, result.method)} to {result.data._outline()}"
    else:
        what = f"the NumPyro model {result.model.removeprefix('own:')}"
    sentences = [f"We fitted {what}, by {method_words(result.method)}."]
    sentences += [source_words(record)] if record else []
    if priors := list(map(_short, describe_priors(result.priors))):
        sentences.append(f"The {'priors' if result.stats else 'fixed values'} were {joined(priors)}.")
    if result.stats:
        tails = f", or equal-tailed ones for {joined(record.ratios)}" if record and record.ratios else ""
        sentences += [*_sampling(run), f"Estimates are posterior medians, with 95% highest-density intervals{tails}."]
    else:
        sentences.append("Intervals are 95%." + ("" if run["converged"] else " The search did not converge."))
    sentences += _checking(run)
    sentences.append(
        f"We used numpyro_popmodels {versions['numpyro_popmodels']}, with NumPyro {versions['numpyro']}, "
        f"JAX {versions['jax']} and Python {versions['python']}."
    )
    sources = (
        *([record.citation] if record else []),
        *(NUTS_SOURCES if result.stats else ()),
        software_source(versions["numpyro_popmodels"]),
    )
    commands = (run["command"],) if record and "command" in run else ()
    return Methods(" ".join(sentences), sources, commands, "" if run.get("typed") else _SAVE_DATA)


def _sampling(run: Mapping[str, Any]) -> list[str]:
    return [
        f"We kept {run['total_draws']:,} draws from {run['chains']} chain{'s' * (run['chains'] > 1)}, after at least "
        f"{run['warmup']:,} iterations of warm-up in each (seed {run['seed']}, target acceptance rate "
        f"{run.get('target_acceptance', 0.8):g}).",
        *nuts_sentences(run),
        f"Convergence required {convergence_rule(run['min_ess'])}.",
        f"The fit {'met' if run['converged'] else 'did not meet'} that rule: the largest R-hat was "
        f"{run['worst_r_hat']:.3f}, the least effective sample size {rounded(run['least_ess'])}, and "
        f"{run['divergences'] or 'no'} draw{'s' * (run['divergences'] != 1)} diverged.",
        *[f"The chains found {run.get('peaks')} peaks that they could not move between."] * (run.get("peaks", 1) > 1),
    ]


def _checking(run: Mapping[str, Any]) -> list[str]:
    made = [name for name in _ASKS if any(check["name"] == name for check in run.get("checks", ()))]
    failed = [name for name in made if name in failed_names(run)]
    if not made:
        return []
    outcome = f"the check of {joined(_ASKS[name] for name in failed)} failed" if failed else "no check failed"
    return [f"We checked {joined(_ASKS[name] for name in made)}; {outcome}."]


class Step(NamedTuple):
    """What an analysis adds to its fit's methods: some sentences, and the words of its command after the folder."""

    name: str
    sentences: str
    flags: Sequence[str]

    @classmethod
    def of(
        cls, name: str, about: str, options: Mapping[str, Any], more: str = "", values: Sequence[str] = ()
    ) -> "Step":
        """The step of an analysis with these options, and any `values` that have no flag. It may have `more` to say."""
        flags = [*values, *_flags_given(options)]
        return cls(name, f"We then used its command {' '.join([name, *flags])}, to {about}. {more}".strip(), flags)


def with_steps(fit: Methods, steps: Sequence[Step]) -> Methods:
    """A fit's methods, followed by those of some analyses of it."""
    paragraph = " ".join([fit.paragraph, *(step.sentences for step in steps)])
    if not (fit.commands and steps):
        return replace(fit, paragraph=paragraph)
    commands = (shell_command(["popmodels", step.name, "fit", *step.flags]) for step in steps)
    return replace(fit, paragraph=paragraph, commands=(_saved_as(fit.commands[0], "fit"), *commands))


def of_ensemble(members: Sequence[Methods], options: Mapping[str, Any]) -> Methods:
    """Each member's methods, and their pooling."""
    folders = [f"fit{number}" for number in range(1, len(members) + 1)]
    weights = f"weights of {Option.write(options['weights'])}" if options["weights"] else "equal weights"
    each = " ".join(f"({number}) {member.paragraph}" for number, member in enumerate(members, 1))
    words = _flags_given(options)
    commands = [_saved_as(member.commands[0], folder) for member, folder in zip(members, folders) if member.commands]
    return Methods(
        f"We pooled the posterior draws of {len(members)} fits, with {weights}. {each}",
        tuple(dict.fromkeys(source for member in members for source in member.sources)),
        (*commands, shell_command(["popmodels", "ensemble", *folders, *words, "--out", "ensemble"])),
        max(member.first for member in members),
    )


def _flags_given(options: Mapping[str, Any]) -> list[str]:
    return as_flags({key: value for key, value in options.items() if value is not None and value != ()})


def _saved_as(command: str, folder: str) -> str:
    """A fit's command, with this folder in place of any other."""
    return re.sub(r""" (--out[ =]|'--out=)('[^']*'|"[^"]*"|\S+)""", "", command) + f" --out {folder}"
