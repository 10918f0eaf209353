"""A study's methods, and its design as a file, both from the outline that its folder stores."""

import json
import re
from collections.abc import Mapping
from typing import Any

from .. import models
from .._errors import joined
from .._version import __version__
from ..engine.results.wording import method_words
from ..engine.spec.choices import without_power
from .methods import NUTS_SOURCES, Methods, convergence_rule, nuts_sentences, software_source


def of_study(outline: Mapping[str, Any], replicates: int) -> Methods:
    """A study's methods. `replicates` is the most in any scenario. A design with a user's own code has no file."""
    scenarios = outline["scenarios"]
    estimators = [each for scenario in scenarios for each in scenario["estimators"]]
    simulators = list(dict.fromkeys(scenario["simulator"] for scenario in scenarios))
    names = list(dict.fromkeys([*simulators, *(each["model"] for each in estimators)]))
    records = [models._RECORDS[name] for name in names if name in models._RECORDS]

    def model(name: str | None) -> str:
        return f"the {name} model" if name in models._RECORDS else "our own model"

    ways = dict.fromkeys(f"{model(each['model'])} by {method_words(each['method'])}" for each in estimators)
    where = f" in each of {len(scenarios)} scenarios" if len(scenarios) > 1 else ""
    sentences = [
        f"We simulated {replicates:,} data sets{where} from {joined(dict.fromkeys(map(model, simulators)))} "
        f"(seed {outline['seed']}), and fitted {joined(ways)}."
    ]
    if sampled := [each for each in estimators if each["method"] == "nuts"]:
        given = "those of the design, and otherwise " if any(each["priors"] for each in sampled) else ""
        starts = dict.fromkeys(
            "{chains} chains of {warmup:,} warm-up iterations and {draws:,} draws".format(**each["settings"])
            for each in sampled
        )
        sentences += [
            f"The priors were {given}each model's defaults.",
            f"Each fit began with {' or '.join(starts)}, and was extended as needed.",
            *nuts_sentences(*(each["settings"] for each in sampled)),
            f"Convergence required {convergence_rule(min(each['settings']['min_ess'] for each in sampled))}.",
        ]
    sentences += [
        "Bias, root mean square error, and the width and coverage of 95% intervals were measured over all fits that "
        "gave an estimate, each with its Monte Carlo error.",
        f"We used numpyro_popmodels {__version__}.",
    ]
    sources = (*dict.fromkeys(each.citation for each in records), *(NUTS_SOURCES if sampled else ()), software_source())
    if len(records) < len(names):
        return Methods(" ".join(sentences), sources)
    command, first = "popmodels study design.toml --out study", "save the design below as design.toml, and "
    return Methods(" ".join(sentences), sources, (command,), first, design_file(outline, replicates))


def design_file(outline: Mapping[str, Any], replicates: int) -> str:
    """TOML that gives this outline again. What all the scenarios share is written once."""
    scenarios = [_scenario(each, outline["calibrate"]) for each in outline["scenarios"]]
    top = {key: outline[key] for key in ("seed", "calibrate", "checks", "target") if outline.get(key)}
    top |= {"replicates": replicates} | _shared(scenarios)
    top["simulate"] = _shared([each["simulate"] for each in scenarios])
    tables = [top]
    for scenario in scenarios if len(scenarios) > 1 else ():
        settings = {name: value for name, value in scenario["simulate"].items() if name not in top["simulate"]}
        tables.append({key: value for key, value in scenario.items() if key not in top} | {"simulate": settings})
    return "\n\n[[scenarios]]\n".join("\n".join(_pairs({k: v for k, v in each.items() if v})) for each in tables)


def _scenario(outline: Mapping[str, Any], calibrate: bool) -> dict[str, Any]:
    first, *others = outline["estimators"]

    def fit(estimator: Mapping[str, Any]) -> dict[str, Any]:
        sampling = {name: value for name, value in estimator["settings"].items() if name != "seed"}
        model = {} if estimator["model"] == first["model"] else {"model": estimator["model"]}
        priors = {"priors": estimator["priors"]} if estimator["priors"] else {}
        return model | {"method": estimator["method"]} | estimator["options"] | priors | sampling

    drawn = {without_power(key): prior for key, prior in first["priors"].items() if calibrate}
    return {
        "model": first["model"],
        "simulator": outline["simulator"],
        "simulate": {name: value for name, value in outline["settings"].items() if drawn.get(name) != value},
        "fit": fit(first),
        "compare": {each["prefix"].removesuffix(":"): fit(each) for each in others},
        "parameters": outline["parameters"],
    }


def _shared(tables: list[dict[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in tables[0].items() if all(each.get(key) == value for each in tables)}


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"
        for key, value in table.items()
        if value is not None
    ]


def _value(value: object) -> str:
    """Write a value as TOML, which apart from tables spells these values as JSON does."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    return json.dumps(value, ensure_ascii=False)
