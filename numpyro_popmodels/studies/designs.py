"""Read and check a study's design. Every refusal names the key at fault."""

import itertools
import math
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import models
from .._errors import InputError, quoted, unknown
from ..engine.runtime import memory
from ..engine.spec.choices import read_choices, without_power
from ..engine.spec.options import POSITIVE, PROBABILITY, Option, number, several
from ..engine.spec.priors import CUSTOM, Prior, as_prior
from ..engine.spec.settings import NUTS_OPTIONS, SAMPLING, SEED, Settings, take_options
from ..tables import files
from ..tables.ownership import is_ours
from .built_in import BUILT_IN
from .outlines import held_by_code, outline_of
from .store import Folder

_PER_SCENARIO = ("model", "simulator", "simulate", "fit", "compare", "parameters")
_KEYS = (*_PER_SCENARIO, "vary", "scenarios", "replicates", "seed", "calibrate", "checks", "target", "data")
_REPLICATES = Option("replicates", "", number(1, 10**7, whole=True), 200)
_MAX_SCENARIOS = 10_000
# A replicate needs a sound estimate of a few quantities, not a report, so it starts shorter than a single fit.
_SHORT = {"chains": 2, "warmup": 200, "draws": 500}


@dataclass(frozen=True, eq=False)
class Estimator:
    """One way to fit each data set. Its rows are named `prefix` + the parameter."""

    prefix: str
    model: Any  # a name from the model list, or the user's function
    method: str
    options: dict[str, Any]
    priors: dict[str, Prior]
    settings: Settings


@dataclass(frozen=True, eq=False)
class Scenario:
    """One scenario of a study. `simulator` is a model's name, a function, or None to draw from the user's model."""

    simulator: Any
    settings: dict[str, Any]  # each a value, or a Prior to draw it from
    estimators: list[Estimator]
    parameters: tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked design. `outline` describes it in JSON's terms, and is what a study's folder is matched by."""

    scenarios: list[Scenario]
    seed: int
    replicates: int
    data: Any
    outline: dict[str, Any]


@contextmanager
def _at(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In the design, {key}: {error}") from None


def _table(value: object, key: str, allowed: tuple[str, ...] | None = None) -> dict[str, Any]:
    with _at(key):
        if not isinstance(value, Mapping):
            raise InputError(f"{quoted(value)} is not a table. Write it as names with values.")
        for name in value:
            if allowed and name not in allowed:
                raise unknown("key", name, allowed)
    return dict(value)


def _source(design: object, overrides: Mapping[str, object]) -> Mapping[str, Any]:
    if isinstance(design, Mapping):
        return design
    is_model = callable(design) or (isinstance(design, str) and design.replace("_", "-") in models._RECORDS)
    # "state-space" names both a study and a model. With a design of the user's own, the model is meant.
    if isinstance(design, str) and design in BUILT_IN and not (is_model and set(overrides) - {"replicates", "seed"}):
        return BUILT_IN[design]
    if is_model:
        return {"model": design}
    if not isinstance(design, str | os.PathLike) or not (os.path.exists(design) or str(design).endswith(".toml")):
        raise unknown("study", design, BUILT_IN)
    try:
        return tomllib.loads(files.decode(files.read_bytes(design), str(design))[0])
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{design} is not valid TOML: {error}. Correct it.") from None


def read_design(design: object, overrides: Mapping[str, object]) -> Plan:
    """Check a design, and expand it into scenarios: those of `vary`, last factor fastest, then the listed ones."""
    keys = _table({**_source(design, overrides), **overrides}, "the top level", _KEYS)
    vary, listed = _table(keys.get("vary", {}), "vary"), keys.get("scenarios", [])
    for name, values in vary.items():
        if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
            raise InputError(f"In the design, vary.{name}: {quoted(values)} is not a list of values. Write [0.2, 0.3].")
    if not isinstance(listed, list | tuple):
        raise InputError("In the design, scenarios: give a list of tables, each headed [[scenarios]].")
    if math.prod(map(len, vary.values())) + len(listed) > _MAX_SCENARIOS:
        raise InputError(f"In the design, vary: there would be over {_MAX_SCENARIOS:,} scenarios. Vary fewer things.")
    calibrate, checks = (_switch(keys, name) for name in ("calibrate", "checks"))
    own = (
        [{"simulate": dict(zip(vary, values))} for values in itertools.product(*vary.values())]
        if vary or not listed
        else []
    )
    scenarios = []
    for number_, changes in enumerate([*own, *listed], 1):
        where = f"scenario {number_}, " * (len(own) + len(listed) > 1)
        changes = _table(changes, f"{where}scenarios", _PER_SCENARIO)
        merged = keys | changes
        for key in ("simulate", "fit", "compare"):
            merged[key] = _table(keys.get(key, {}), key) | _table(changes.get(key, {}), where + key)
        scenarios.append(_scenario(merged, where, calibrate))
    with _at("seed"):
        seed = SEED.check(keys.get("seed"))
    with _at("replicates"):
        replicates = _REPLICATES.check(keys.get("replicates"))
    described = {"seed": seed, "calibrate": calibrate, "data": keys.get("data"), "scenarios": scenarios}
    outline = outline_of(described)
    if held := held_by_code(described):
        outline["held"] = held
    if checks:
        outline["checks"] = True
    fitted = {each.model for scenario in scenarios for each in scenario.estimators if isinstance(each.model, str)}
    if editions := {name: edition for name in sorted(fitted) if (edition := models._RECORDS[name].defaults) > 1}:
        outline["defaults"] = editions
    return Plan(
        scenarios,
        seed,
        replicates,
        keys.get("data"),
        outline | {"target": _target(keys.get("target")), "replicates": replicates},
    )


def _switch(keys: Mapping[str, object], name: str) -> bool:
    if not isinstance(value := keys.get(name, False), bool):
        raise InputError(f"In the design, {name}: {quoted(value)} is neither true nor false. Give one.")
    return value


def as_stored(plan: Plan, out: Path) -> Plan:
    """Carry on a study that has results in `out` under the default priors that it began with."""
    if not is_ours(out / "design.json", {}):
        return plan
    if any(out.glob("results/*.jsonl")):
        stored = Folder.open(out).outline
        outline = {key: value for key, value in plan.outline.items() if key != "defaults"}
        plan = replace(plan, outline=outline | ({"defaults": stored["defaults"]} if "defaults" in stored else {}))
    return _numbered_as_stored(plan, out) if plan.outline["calibrate"] else plan


def _numbered_as_stored(plan: Plan, out: Path) -> Plan:
    """Number a calibration's scenarios as the one in `out` does, with any new ones last.

    A scenario's number seeds its replicates, and the built-in calibration gains a scenario with each new model.
    """
    stored, outlines = Folder.open(out).outline["scenarios"], plan.outline["scenarios"]
    left, order = list(range(len(outlines))), []
    for scenario in stored:
        if (same := next((place for place in left if outlines[place] == scenario), None)) is None:
            return plan
        left.remove(same)
        order.append(same)
    order += left
    outline = plan.outline | {"scenarios": [outlines[place] for place in order]}
    return replace(plan, scenarios=[plan.scenarios[place] for place in order], outline=outline)


def _target(given: object) -> dict[str, Any] | None:
    if given is None:
        return None
    target = _table(given, "target", ("parameter", "within", "power"))
    if "power" in target:
        if "within" in target:
            raise InputError("target has both within and power. Keep one.")
        with _at("target.power"):
            return {
                "parameter": str(target.get("parameter", "r")),
                "power": Option("power", "", PROBABILITY).check(target["power"]),
            }
    with _at("target.within"):
        within = Option("within", "", POSITIVE).check(target.get("within", ""))
    return {"parameter": str(target.get("parameter", "N")), "within": within}


def _named(model: object) -> Any:
    record = models._record(model)
    return record.name if record else model


def _scenario(keys: dict[str, Any], where: str, calibrate: bool) -> Scenario:
    with _at(where + "model"):
        if "model" not in keys:
            raise InputError("it is missing. Name the model to fit.")
        model = _named(keys["model"])
    with _at(where + "simulator"):
        simulator = _named(keys["simulator"]) if "simulator" in keys else model if isinstance(model, str) else None
    estimators = [_estimator("", model, keys["fit"], where + "fit")]
    for name, fit in keys["compare"].items():
        estimators.append(
            _estimator(f"{name}:", model, _table(fit, f"{where}compare.{name}"), f"{where}compare.{name}")
        )
    settings = {}
    if calibrate and simulator is not None:
        if not estimators[0].priors or any("[" in key for key in estimators[0].priors):
            raise InputError(
                f"In the design, {where}fit.priors: calibration draws from the priors, "
                "so state one for each whole parameter."
            )
        settings = {without_power(key): prior for key, prior in estimators[0].priors.items()}
    for name, value in keys["simulate"].items():
        with _at(f"{where}simulate.{name}"):
            settings[name] = (
                as_prior(value) if hasattr(value, "log_prob") or (isinstance(value, str) and "(" in value) else value
            )
    with _at(where + "simulate"):
        if any(isinstance(value, Prior) and value.family == CUSTOM for value in settings.values()):
            raise InputError("a setting can be drawn only from a distribution that --prior accepts. Use one of those.")
        if simulator is None and settings:
            raise InputError("your own model takes no simulator settings. Give a simulator function that does.")
        if isinstance(simulator, str):
            _check_settings(simulator, settings)
    with _at(where + "parameters"):
        parameters = Option("parameters", "", several()).check(keys.get("parameters"))
    return Scenario(simulator, settings, estimators, parameters or None)


def _check_settings(simulator: str, settings: Mapping[str, object]) -> None:
    """Try the settings with a few draws of the random ones, of which one must do."""
    own, rng = models._RECORDS[simulator].simulator, np.random.default_rng(0)
    for tries_left in reversed(range(5)):
        try:
            own.plan(own.settle(draw_settings(settings, rng)) | {"room": 0})
            return
        except InputError:
            if not tries_left:
                raise


def draw_settings(settings: Mapping[str, object], rng: np.random.Generator) -> dict[str, Any]:
    """Draw the random settings, in an order that does not depend on how the design was written."""
    return {name: value.sample(rng) if isinstance(value, Prior) else value for name, value in sorted(settings.items())}


def _estimator(prefix: str, model: object, fit: dict[str, Any], where: str) -> Estimator:
    options = dict(fit)
    with _at(f"{where}.priors"):
        priors = {choice.key: choice.prior for choice in read_choices(options.pop("priors", None))}
    with _at(where):
        model, method = _named(options.pop("model", model)), options.pop("method", "nuts")
        lengths = [option.name for option in SAMPLING if option not in (SEED, *NUTS_OPTIONS)]
        sampling = {name: options.pop(name) for name in lengths if name in options}
        sampling |= take_options(NUTS_OPTIONS, options, model if callable(model) else None)
        settings = Settings.checked(**_SHORT | sampling)
        if method == "nuts":
            memory.require_room_for_draws(settings, 2)  # the least that any model has; a replicate checks its own
        if isinstance(model, str):
            record = models._RECORDS[model]
            method = record.check_method(method, record.settle_options(options)[0])
        elif method != "nuts":
            raise unknown("method", method, ["nuts"])
    return Estimator(prefix, model, method, options, priors, settings)
