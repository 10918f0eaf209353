"""The public functions. Each checks its input before JAX is imported."""

import functools
import itertools
import os
import platform
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from . import models
from ._console import say, shell_command
from ._errors import InputError, quoted, unknown, warn
from ._fit import Analysis, Fit
from ._version import __version__
from .engine import criteria, memory, storage
from .engine.options import Option, as_flags, settle
from .engine.record import Job, Model
from .engine.result import Result
from .engine.settings import SAMPLING, SEED, Settings
from .engine.wording import describe_priors
from .examples import EXAMPLES
from .tables.staging import Output, check_writable, staged

ModelLike = str | Callable[..., Any]
SavedFit = Fit | str | os.PathLike[str]


def fit(
    model: ModelLike,
    data: Any = None,
    *,
    priors: Mapping[str, Any] | None = None,
    method: str = "nuts",
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 1000,
    min_ess: float = 400,
    quiet: bool = False,
    **options: Any,
) -> Fit:
    """Fit a model, sampling until it has converged or the budget is spent.

    Args:
        model: A function of `pop.models`, its name, or your own NumPyro model, called as `model(data, **options)`.
        data: What the model's reader returns, or a path or DataFrame for it to read.
        priors: By parameter name, a NumPyro distribution, the same as text, or a number to fix it at. A name
            may have an index (`"p[3]"`) or a power (`"sigma_obs^2"`).
        method: "nuts", or another estimator that the model offers.
        seed: The same seed gives the same draws.
        chains: The number of chains.
        warmup: Warm-up iterations of each chain.
        draws: The first draws of each chain; more are taken if needed.
        min_ess: The bulk and tail effective sample size to reach.
        quiet: Do not print the priors or show progress. Warnings are still raised, as `FitWarning`.
        **options: The model's own options and `preset`, and those of its reader.
    """
    settings = _settings(seed=seed, chains=chains, warmup=warmup, draws=draws, min_ess=min_ess)
    record = models._record(model)
    job = _job(record, data, options, priors, settings, method or "nuts") if record else None
    method = (
        job.record.check_method(method, job.options) if job else Option("method", "", choices=("nuts",)).check(method)
    )
    if job and not quiet:
        in_force = describe_priors(job.binding.in_force) if method == "nuts" else []
        say("\n".join([*job.data.notices, *["Priors:"] * bool(in_force), *(f"  {line}" for line in in_force)]))
    from .engine import fitting

    with _running(settings, quiet or method != "nuts") as (run, progress):
        if job is None:
            assert callable(model)
            result = run(fitting.fit_own(model, data, options, priors, settings, progress))
        else:
            result = run(fitting.fit_by_nuts(job, progress) if method == "nuts" else fitting.fit_by_method(job, method))
    if record:
        result.run["command"] = _command(record, result)
    warn(result.run["warnings"])
    return Fit(result)


def simulate(model: ModelLike, *, seed: int = 0, **settings: Any) -> tuple[Any, dict[str, Any]]:
    """Simulate a data set, and return it with the true values under the names that a fit gives them.

    `popmodels simulate MODEL --help` lists each model's settings.
    """
    record, seed = _built_in(model, "simulated; draw from it with numpyro.infer.Predictive"), SEED.check(seed)
    record.simulator.plan(record.simulator.settle(settings) | {"room": 0})  # refuses bad settings at once
    from .engine import simulation
    from .engine.driver import Driver

    with Driver() as driver:
        return driver.run(simulation.simulate(record, settings, seed))


def example(name: str, **options: Any) -> Any:
    """Read a bundled data set, passing any options to its reader. `popmodels examples` lists them."""
    if name not in EXAMPLES:
        raise unknown("example", name, EXAMPLES)
    return models._RECORDS[EXAMPLES[name].model].kind.read(f"example:{name}", **options)


def load(path: str | os.PathLike[str]) -> Fit:
    """Restore a saved fit from its folder, or from its `posterior.nc`."""
    return Fit(storage.read(Path(path), Fit._types()))


def compare(*fits: SavedFit | Sequence[SavedFit] | Mapping[str, SavedFit]) -> pd.DataFrame:
    """Rank fits of the same data by PSIS-LOO, with DIC and WAIC; all are on the deviance scale, lowest best.

    Give fits or their folders, or one dictionary from names to either.
    """
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    loaded = [_loaded(each) for each in (given.values() if isinstance(given, Mapping) else given)]
    if len(loaded) < 2:
        raise InputError("A comparison needs at least two fits. For the criteria of one, use its criteria().")
    names = list(given) if isinstance(given, Mapping) else _names(given, loaded)
    return _ranked(zip(names, loaded))


def compare_sharing(
    model: ModelLike,
    data: Any,
    *,
    priors: Mapping[str, Any] | None = None,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 1000,
    min_ess: float = 400,
    quiet: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Fit every choice of blocks that the groups share or have separately, and rank the fits as `compare` does.

    Rows are named by what is separate, as `separate=` takes it, or "none". Arguments are those of `fit`.
    """
    settings = _settings(seed=seed, chains=chains, warmup=warmup, draws=draws, min_ess=min_ess)
    record = _built_in(model, "compared across groups; fit each version and use compare")
    if not record.blocks or options.get("separate"):
        raise InputError("Sharing is compared for the capture models only, and tries every choice: leave out separate.")
    data, options = record.settle(data, options)
    if len(data.groups) < 2:
        raise InputError("Sharing can be compared only between two or more groups. Name their column with --group.")
    choices = [c for size in range(len(record.blocks) + 1) for c in itertools.combinations(record.blocks, size)]
    jobs = {",".join(c) or "none": _job(record, data, options | {"separate": c}, priors, settings) for c in choices}
    from .engine.fitting import fit_by_nuts

    def fits() -> Iterator[tuple[str, Fit]]:
        with _running(settings, quiet) as (run, progress):
            for name, job in jobs.items():
                yield name, Fit(run(fit_by_nuts(job, progress)))

    warn([*data.warnings, *jobs["none"].binding.warnings])
    return _ranked(fits()).rename_axis("separate")


def study(
    design: ModelLike | os.PathLike[str] | Mapping[str, Any],
    *,
    out: str | os.PathLike[str],
    scenario: int | Sequence[int] | None = None,
    shard: str | None = None,
    scheduler: str | None = None,
    report: bool = True,
    quiet: bool = False,
    **keys: Any,
) -> Analysis:
    """Run a simulation study, or resume one, and return its performance measures.

    Args:
        design: A built-in study's name, a TOML file, the same as a dictionary, or the model to study.
        out: The folder in which results are saved as they come.
        scenario: Run only these scenarios, counting from 1.
        shard: "i/n" runs the i-th of n equal parts, for a job array.
        scheduler: The address of a Dask scheduler to run on.
        report: Whether to write `report.html`.
        quiet: Do not show progress.
        **keys: Keys of the design, which override its own: `model`, `simulator`, `simulate`, `vary`, `scenarios`,
            `fit`, `compare`, `parameters`, `replicates`, `seed`, `calibrate` and `target`.
    """
    from .studies import designs, runner, store

    plan = designs.read_design(design, keys)
    wanted = runner.select(plan, scenario, shard)
    check_writable(out, store.FILES, [design])
    folder = store.Folder.create(Path(out), plan.outline)
    runner.run(plan, wanted, folder, scheduler=scheduler, quiet=quiet)
    return _summarised(folder, report)


def merge(*folders: str | os.PathLike[str], out: str | os.PathLike[str], report: bool = True) -> Analysis:
    """Gather the results of one study from the folders of its shards into `out`, and summarise them.

    With no folders, summarise what `out` holds.
    """
    from .studies.store import Folder

    sources = [Folder.open(Path(folder)) for folder in folders]
    merged = Folder.create(Path(out), sources[0].outline) if sources else Folder.open(Path(out))
    for source in sources:
        merged.absorb(source)
    return _summarised(merged, report)


def _summarised(folder: Any, report: bool) -> Analysis:
    from .studies.performance import summarise

    refusal = None
    with staged(folder.path, Output("report", replaces=["report.html"])) as scratch:
        try:
            analysis = Analysis("report", summarise(folder, scratch))
            analysis._write(scratch, report)
        except InputError as error:  # if every fit failed, replicates.csv still says why
            refusal = error
            if not any(scratch.iterdir()):
                raise
    if refusal:
        raise refusal
    warn(analysis.warnings)
    return analysis


def _settings(**given: Any) -> Settings:
    return Settings(**settle(SAMPLING, given))


def _built_in(model: ModelLike, otherwise: str) -> Model:
    record = models._record(model)
    if record is None:
        raise InputError(f"{quoted(getattr(model, '__name__', model))} is your own model, and cannot be {otherwise}.")
    return record


def _job(
    record: Model, data: Any, options: Mapping[str, Any], priors: Any, settings: Settings, method: str | None = "nuts"
) -> Job:
    data, settled = record.settle(data, options)
    binding = record.bind(data, settled, priors, padded=True)
    if method == "nuts":
        memory.require_room_for_draws(settings, binding.values_per_draw)
    return Job(record, data, settled, priors, binding, settings)


def _loaded(fit: SavedFit) -> Fit:
    if not isinstance(fit, Fit | str | os.PathLike):
        raise InputError(f"A {type(fit).__name__} is not a fit. Give what pop.fit returned, or its folder.")
    return fit if isinstance(fit, Fit) else load(fit)


@contextmanager
def _running(settings: Settings, quiet: bool) -> Iterator[tuple[Callable[[Any], Result], Any]]:
    """Yield a function that runs a fit and notes its timing and versions, and the progress to report to."""
    import jax

    from .engine.driver import Driver
    from .engine.progress import Bar, Progress

    progress = Progress() if quiet else Bar()
    with Driver(settings.chains) as driver:

        def run(task: Any) -> Result:
            began, before = time.perf_counter(), driver.compile_seconds
            result = driver.run(task)
            compiling = driver.compile_seconds - before + result.run.pop("compile_seconds", 0.0)
            sampling = time.perf_counter() - began - compiling - result.run.pop("review_seconds", 0.0)
            result.run |= {"compile_seconds": compiling, "sample_seconds": sampling}
            result.run |= {"device": jax.default_backend(), "versions": dict(_versions())}
            return result

        try:
            yield run, progress
        finally:
            progress.close()


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpyro", "numpy")}
    return {"numpyro_popmodels": __version__, "python": platform.python_version(), **libraries}


def _command(record: Model, result: Result) -> str:
    """The command that repeats a fit made in Python, once its data are in a file."""
    tables, reading = result.data._companions()
    defaults = {option.name: option.default for option in (*record.options, *SAMPLING)}
    sampling = {option.name: result.run[option.name] for option in SAMPLING if option.name in result.run}
    flags = reading | {name: f"{name}.csv" for name in tables} | result.options | sampling
    words = [
        "popmodels",
        "fit",
        record.name,
        "data.csv",
        *as_flags({k: v for k, v in flags.items() if k not in defaults or v != defaults[k]}),
    ]
    words += ["--method", result.method] * (result.method != "nuts")
    for key, prior in result.given.items():
        words += ["--prior", f"{key}={prior}"]
    return shell_command(words)


def _names(given: Sequence[SavedFit], fits: list[Fit]) -> list[str]:
    """Name fits by their folders, or by the model and the options in which they differ."""
    differing = [
        name for name in fits[0].options if any(repr(f.options.get(name)) != repr(fits[0].options[name]) for f in fits)
    ]
    names = [
        " ".join([fit.model, *(f"{name}={fit.options.get(name)}" for name in differing)])
        if source is fit
        else str(source)
        for source, fit in zip(given, fits)
    ]
    return [name if names.count(name) == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)]


def _ranked(fits: Iterable[tuple[str, Fit]]) -> pd.DataFrame:
    table, messages = criteria.rank({name: criteria.score(fit._result, fit._pointwise()) for name, fit in fits})
    warn(messages)
    return table
