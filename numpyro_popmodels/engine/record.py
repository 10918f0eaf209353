"""The one record of each model, which gives it its command, its report, its studies and the common tests.

Shared code never asks which model it serves: what differs between models is a field here, with a default.
"""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._console import shell_command
from .._errors import InputError, unknown
from ..tables.files import Source
from ..tables.reading import read_table
from ..tables.table import FileLayout, Table
from .diagnostics.checks import Checks
from .diagnostics.standing import Alternatives
from .lazy import PRNGKey
from .modelling.bound import BoundModel
from .modelling.computed import prepare, with_computed
from .modelling.parts import RunningPart, announce
from .results.analysis import AnalysisType
from .results.charts import Chart
from .results.overview import Overview
from .results.pointwise import Pointwise
from .results.result import Estimates, Result
from .results.wording import headlines
from .runtime import memory
from .spec.binding import Binding, apply_priors, piece_draws
from .spec.choices import Choice, Priors, fixed_value, read_choices
from .spec.data import Data, pass_through_jit
from .spec.formulas.regression import Regression
from .spec.options import Option, as_flags, settle
from .spec.parameters import Axis, Request, Setup
from .spec.priors import CUSTOM, FIXED, Prior, prior
from .spec.settings import C_HAT, SAMPLING, Settings

LAYOUT = tuple(each.name for each in fields(FileLayout))  # the options of every reader
_BY_NAME: dict[str, "Model"] = {}


@dataclass(frozen=True)
class Preset:
    """The options and priors of a published analysis. Priors on parameters not in use are passed over."""

    priors: Mapping[str, str]
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Simulator:
    """A simulator in three steps, of which only the middle one is compiled.

    Attributes:
        plan: From settings to the static and numeric arguments of `draw`.
        draw: A pure JAX function of (static, key, arguments), which returns a dictionary of arrays. If a
            random size outgrows those, it returns that size as `overflow`, and `plan` is given it as `room`.
        collect: From those arrays and the settings to the typed data and the truth.
        carried: The settings that a fit of those data should be given too, as options of the same name.
        further: From the settings that were given to any others that depend on them, as a pattern's names do.
    """

    settings: tuple[Option, ...]
    plan: Callable[[dict[str, Any]], tuple[Any, Any]]
    draw: Callable[[Any, PRNGKey, Any], dict[str, Any]]
    collect: Callable[[dict[str, Any], dict[str, Any]], tuple[Data, dict[str, Any]]]
    carried: tuple[str, ...] = ()
    further: Callable[[Mapping[str, object]], tuple[Option, ...]] = lambda _: ()

    def settle(self, given: Mapping[str, object]) -> dict[str, Any]:
        """Check settings, and fill in the defaults."""
        return settle((*self.settings, *self.further(given)), given, "setting of the simulator")


@dataclass(frozen=True)
class Calibration:
    """The model's scenario in the `calibration` study.

    Attributes:
        parameters: The quantities to rank, with spaces between them.
        priors: The priors from which the truth is drawn, and under which it is fitted.
        simulate: Further settings of the simulator, and `fit` options of the fit.
    """

    parameters: str
    priors: Mapping[str, str]
    simulate: Mapping[str, object] = field(default_factory=dict)
    fit: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Kind:
    """A kind of data: its type, its reader, and the reader's options.

    The `late` options, such as the grouping, can also be applied to data already read, by `arrange`.

    Attributes:
        column_role: The role of each column under `--by column`, if one column can hold a series.
        table: From a source, its layout and the reader's options to the table that `--by` splits.
        account: From data and a model's options to those data, with a note of the columns that the options use.
        figure: From data to the chart that shows them as they were read.
    """

    type: type[Data]
    read: Callable[..., Data]
    options: tuple[Option, ...] = ()
    late: tuple[str, ...] = ()
    arrange: Callable[..., Data] | None = None
    column_role: str | None = None
    table: Callable[[Source, FileLayout, Mapping[str, Any]], Table] = lambda source, layout, _: read_table(
        source, layout
    )
    account: Callable[[Any, Mapping[str, Any]], Data] | None = None
    figure: Callable[[Any], Chart] | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that the package knows of one model.

    Attributes:
        function: The NumPyro model.
        bound: The class of the bound model that the function gets from `bind`.
        setup: Lays the model out for a data set, refusing what it cannot fit.
        options: The function's keywords that shape the model, and the options of its other methods.
        sentences: From a result to the answer in words.
        figures: From a result to its figures, by name.
        pointwise: From a result to the log-likelihood of each unit of data.
        latents: From a result and its binding to the draws of the sample sites that are no parameters.
        tables: From a result to further tables, by name.
        checks: What is tested of every fit, and which quantities must not rest on a prior.
        alternatives: The other ways of fitting under which its answer should hold.
        ratios: The quantities whose intervals have equal tails in the words and the report, as their readers expect.
        meanings: What each rate is, for the words of its formula, if its name is only a symbol.
        review: From a result to any further warnings, which are no failures of a check.
        methods: Estimators other than NUTS, each from a `Job` to `Estimates`.
        analyses: What can be worked out from a finished fit, each a function and a command.
        overview: What to show of each series, under `--by`.
        blocks: The parameters that groups may share or have separately.
        variants: Further scenarios for the `calibration` study.
        defaults: The edition of its default priors. It goes up when one is corrected, and `setup` keeps the earlier
            ones, under which a stored study resumes.
        table_priors: From the priors in a series' row of a table, and its other cells, to those under our names.
        table_notes: The simplified headers of that table's usual columns of numbers that are no priors.
    """

    name: str
    about: str
    citation: str
    kind: Kind
    function: Callable[..., object]
    setup: Callable[[Any, Request], Setup]
    simulator: Simulator
    bound: type[BoundModel] = BoundModel
    options: tuple[Option, ...] = ()
    presets: Mapping[str, Preset] = field(default_factory=dict)
    sentences: Callable[[Result], list[str]] = headlines
    checks: Checks = field(default_factory=Checks)
    alternatives: Alternatives = field(default_factory=Alternatives)
    ratios: tuple[str, ...] = ()
    meanings: Mapping[str, str] = field(default_factory=dict)
    review: Callable[[Result], list[str]] = lambda _: []
    figures: Callable[[Result], dict[str, Chart]] = lambda _: {}
    tables: Callable[[Result], dict[str, pd.DataFrame]] = lambda _: {}
    pointwise: Callable[[Result], Pointwise] | None = None
    latents: Callable[[Result, Binding], dict[str, np.ndarray]] = lambda _, __: {}
    methods: Mapping[str, Callable[["Job"], Estimates]] = field(default_factory=dict)
    analyses: tuple[AnalysisType, ...] = ()
    overview: Overview = field(default_factory=Overview)
    blocks: tuple[str, ...] = ()
    calibration: Calibration | None = None
    variants: tuple[Calibration, ...] = ()
    defaults: int = 1
    table_priors: Callable[[dict[str, Prior], Mapping[str, str]], dict[str, Prior]] = lambda priors, _: priors
    table_notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _BY_NAME.setdefault(self.name, self)

    @property
    def inflation_options(self) -> tuple[Option, ...]:
        """The option `c_hat`, if the model has a method that takes it. A fit's options hold it only if it was given."""
        return (C_HAT,) if not self.methods.keys().isdisjoint(C_HAT.methods) else ()

    def job(
        self,
        data: object,
        options: Mapping[str, object],
        priors: Priors | None,
        settings: Settings,
        method: str = "nuts",
    ) -> "Job":
        """Read and check everything that a fit is given. Whatever can be refused is refused here, without JAX."""
        typed, settled = self.settle(data, options)
        method = self.check_method(method, settled)
        binding = self.binding(typed, settled, priors, padded=True, method=method)
        if method == "nuts":
            memory.require_room_for_draws(settings, binding.values_per_draw)
        return Job(self, typed, settled, priors, binding, settings, method)

    def bind(self, data: object, priors: Priors | None, **options: object) -> BoundModel:
        """A model function's first step: read and lay out its arguments, unless the engine has done so already."""
        if isinstance(data, BoundModel):
            return self.bound(data.static, data.arrays, data.blocks, data.derive)
        if options.get(C_HAT.name) is not None:
            raise InputError(
                "c_hat widens a fit by maximum likelihood, and is no part of the model. Give it to pop.fit."
            )
        pass_through_jit(self.kind.type)
        typed, settled = self.settle(data, options)
        given = prepare(priors, settled, self.options, partial(self._set_up, typed))
        binding = self.binding(typed, given.options, given.priors, padded=False)
        chosen = {choice.key: choice.prior for choice in read_choices(given.priors)}
        announce(RunningPart(self, typed, given.options, binding, chosen, tuple(given.computed)))
        return with_computed(self.bound.of(binding), binding.setup, given)

    def settle(self, data: object, given: Mapping[str, object]) -> tuple[Any, dict[str, Any]]:
        """Read the data if need be, and return it with every option of the model checked."""
        options, for_reader = self.settle_options(given)
        typed = self._typed(data, for_reader)
        return self.kind.account(typed, options) if self.kind.account else typed, options

    def settle_options(self, given: Mapping[str, object]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the model's own options, checked and with their defaults, and those that are for its reader."""
        reading = [option.name for option in self.kind.options] + list(LAYOUT)
        own = [option.name for option in (*self.options, *self.inflation_options)] + ["preset"]
        for name in given:
            if name not in own + reading:
                raise unknown(f"option of {self.name}", name, own + reading)
        given = {name: value for name, value in given.items() if value is not None}
        for_reader = {name: given.pop(name) for name in reading if name in given}
        preset = Option("preset", "", choices=tuple(self.presets)).check(given.pop("preset", None))
        if preset is not None and preset not in self.presets:
            raise unknown(f"preset of {self.name}", preset, self.presets)
        inflation = {C_HAT.name: C_HAT.check(given.pop(C_HAT.name))} if C_HAT.name in given else {}
        options = settle(self.options, {**self.presets[preset].options, **given} if preset else given)
        return options | {"preset": preset} | inflation, for_reader

    def check_method(self, method: str | None, options: Mapping[str, object]) -> str:
        """Return the method's name, refusing an option that it would ignore."""
        method = Option("method", "", default="nuts", choices=("nuts", *self.methods)).check(method)
        if C_HAT.name in options and method not in C_HAT.methods:
            raise InputError(
                f"--c-hat widens the errors of maximum likelihood, and cannot widen those of --method {method}. Give "
                "--method mle; or drop it, and put what makes the data vary into the model."
            )
        for option in self.options:
            if option.methods and method not in option.methods and options[option.name] != option.default:
                raise InputError(
                    f"{option.flag} has no effect under --method {method}. Use it with {' or '.join(option.methods)}."
                )
        return method

    def binding(
        self, data: Data, options: Mapping[str, Any], priors: Priors | None, padded: bool, **details: Any
    ) -> Binding:
        """Lay the model out for typed data and settled options, and apply the priors. `details` go to `Request`."""
        return apply_priors(*self._laid_out(data, options, priors, padded, **details), padded)

    def regressions(self, result: Result) -> dict[str, Regression]:
        """The formulas of a fit, as they were applied to its data."""
        if not any(name.startswith("beta_") for name in result.axes):
            return {}
        details = {"method": result.method, "refinement": result.run.get("refinement", 0)}
        return self._laid_out(result.data, result.options, None, padded=False, **details)[0].regressions

    def site_draws(self, result: Result) -> dict[str, np.ndarray]:
        """A fit's draws at the sample sites of the plain function that it does not report, as `Predictive` needs."""
        setup, choices = self._laid_out(result.data, result.options, result.given, padded=True)  # as the fit's was
        bare = [replace(each, axes=tuple(Axis.of(a.name, a.labels) for a in each.axes)) for each in setup.parameters]
        # Of a custom prior a saved fit keeps only the name, and here it matters only that there was a prior.
        stand_in = prior("Cauchy", 0, 1)
        choices = [replace(each, prior=stand_in) if each.prior.family == CUSTOM else each for each in choices]
        binding = apply_priors(replace(setup, parameters=bare), choices, padded=False)
        return piece_draws(binding, result.draws) | self.latents(result, binding)

    def likelihood_by_unit(self, result: Result) -> Pointwise:
        """The log-likelihood of each unit of a fit's data, or a refusal if the model has none."""
        if self.pointwise is None:
            raise InputError(f"{self.name} has no likelihood for each unit of data, and so no DIC or LOO.")
        return self.pointwise(result)

    def can_follow(self, result: Result, keywords: Mapping[str, Any]) -> bool:
        """Whether these keywords of `pop.fit`, laid over a fit's own, would be accepted and would change it."""
        options = {name: value for name, value in keywords.items() if name not in ("priors", "method")}
        if any(option.name in options for option in SAMPLING):
            return True
        priors, method = keywords.get("priors", result.given), keywords.get("method", result.method)
        try:
            job = self.job(result.data, result.options | options, priors, Settings.checked(), method)
        except InputError:
            return False
        return not job.repeats(result)

    def command(self, result: Result, subcommand: str = "fit") -> str:
        """The command that repeats a fit made in Python, once its data are in a file."""
        tables, reading = result.data._companions()
        defaults = {option.name: option.default for option in (*self.options, *SAMPLING)}
        sampling = {option.name: result.run[option.name] for option in SAMPLING if option.name in result.run}
        flags = reading | {name: f"{name}.csv" for name in tables} | result.options | sampling
        words = [
            "popmodels",
            subcommand,
            self.name,
            "data.csv",
            *as_flags({k: v for k, v in flags.items() if k not in defaults or v != defaults[k]}),
        ]
        if result.method != "nuts":
            words += ["--method", result.method]
        for key, given in result.given.items():
            words += ["--prior", f"{key}={given}"]
        return shell_command(words)

    def with_defaults(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Settled options, with the default of any that is newer than the stored fit that they are from."""
        return {option.name: option.default for option in self.options} | dict(options)

    def parameter_names(self, data: Data, options: Mapping[str, Any], priors: Priors | None, method: str) -> set[str]:
        """The names that can take a prior under some settled options."""
        setup = self._laid_out(data, options, priors, padded=True, method=method)[0]
        return {parameter.name for parameter in setup.parameters}

    def _set_up(self, data: Data, options: Mapping[str, Any], priors: Priors | None) -> Setup:
        return self._laid_out(data, options, priors, padded=False)[0]

    def _laid_out(
        self, data: Data, options: Mapping[str, Any], priors: Priors | None, padded: bool, **details: Any
    ) -> tuple[Setup, list[Choice]]:
        options = self.with_defaults(options)
        preset = self.presets[options["preset"]].priors if options["preset"] else None
        choices = read_choices(preset, from_user=False) + read_choices(priors)
        whole = {choice.name: choice.prior for choice in choices if choice.index is None}
        request = Request(options, whole, padded, self.defaults, tuple((each.key, each.prior) for each in choices))
        given = tuple(each.key for each in choices if each.from_user)
        return self.setup(data, replace(request, given=given, **details)), choices

    def _typed(self, data: object, for_reader: dict[str, object]) -> Data:
        if not isinstance(data, Data):
            data, for_reader = self.kind.read(data, **for_reader), {}
        reader = f"pop.{self.kind.read.__name__}"
        if type(data) is not self.kind.type:
            raise InputError(
                f"{self.name} cannot fit {data._outline()}. "
                f"It needs {self.about.partition(' from ')[2] or 'other data'}; see {reader}."
            )
        for name in for_reader:
            if name not in self.kind.late:
                raise InputError(f"{name} applies while a file is read. Give it to {reader} instead.")
        return self.kind.arrange(data, **for_reader) if for_reader and self.kind.arrange else data


def bind(model: str, data: object, priors: Priors | None = None, **options: object) -> Any:
    """The first line of a model's function: read its data, and lay the model out under its options and priors.

    It returns the bound model, which the rest of the function asks for its rates, and tells what to observe and
    report. Call it under `model_function` to write a changed copy of a built-in model.

    Args:
        model: The name of a built-in model, such as "jolly-seber".
        data: Whatever that model's function takes: data that were read, a DataFrame, or a file.
        priors: Priors or values for its parameters, by name.
        **options: Those of the model and of its reader.
    """
    if (record := _BY_NAME.get(str(model).replace("_", "-"))) is None:
        raise unknown("model", model, _BY_NAME)
    return record.bind(data, priors, **options)


@dataclass(frozen=True, eq=False)
class Job:
    """A model bound to data, with its settled options and the priors that the user gave."""

    record: Model
    data: Any
    options: dict[str, Any]
    priors: Priors | None
    binding: Binding
    settings: Settings
    method: str

    @property
    def given(self) -> dict[str, Prior]:
        """The user's priors and fixed values, by name."""
        return {choice.key: choice.prior for choice in read_choices(self.priors)}

    def refined(self, times: int) -> "Job":
        """The job with a finer approximation of its likelihood, which has proved too coarse so many times."""
        details = {"method": self.method, "refinement": times}
        return replace(self, binding=self.record.binding(self.data, self.options, self.priors, True, **details))

    def repeats(self, result: Result) -> bool:
        """Whether this job has the options, the priors and the method of a fit."""
        own = self.record.with_defaults(result.options), result.given, result.method
        return (self.options, self.given, self.method) == own

    def fixed(self, fixable: Container[str], freeable: Container[str] = ()) -> dict[str, Any]:
        """The values that the user fixed, for a classical method, with None for a parameter freed by a prior."""
        values: dict[str, Any] = {}
        for choice in read_choices(self.priors):
            is_fixed = choice.prior.family == FIXED
            if choice.name not in (fixable if is_fixed else freeable):
                what = f"fix {choice.key}" if is_fixed else f"use the prior on {choice.key}"
                raise InputError(f"--method {self.method} cannot {what}. Drop it, or fit by NUTS.")
            values[choice.key] = fixed_value(choice.prior) if is_fixed else None
        return values
