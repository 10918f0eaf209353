"""Build the command line from the models' records."""

import argparse
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NoReturn, TypeAlias

from .. import models
from .._api.ensembles import ENSEMBLE_OPTIONS
from .._api.indicators import INDICATOR_OPTIONS
from .._console import shell_command
from .._errors import InputError, unknown
from .._fit import GENERAL
from .._version import __version__
from ..engine.record import Model
from ..engine.results.summary import INTERVALS
from ..engine.spec.options import Option
from ..engine.spec.settings import C_HAT, DEVICE, SAMPLING, SEED
from ..studies.built_in import BUILT_IN
from ..tables.dates import ORDERS
from . import commands

Subparsers: TypeAlias = "argparse._SubParsersAction[Any]"

_BY = Option(
    "by", "take each combination of these columns as a series; or each row, or each column", metavar="COLUMN,…"
)


class _Parser(argparse.ArgumentParser):
    """Refuses in one line, offers the nearest choice, and takes no abbreviations, which new flags would break."""

    def __init__(self, **details: Any) -> None:
        super().__init__(allow_abbrev=False, **details)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _check_value(self, action: argparse.Action, value: object) -> None:
        if action.choices is not None and value not in action.choices:
            raise unknown(action.dest, value, action.choices)


def parse(arguments: list[str]) -> argparse.Namespace:
    """Parse a command line. `command` is the function to run, and `typed` the line as it was given."""
    joined: list[str] = []
    for word in arguments:  # argparse would take the value in `--edges -30,0,30` for a flag
        if joined and re.match(r"-[0-9.]", word) and re.fullmatch(r"--[a-z-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    parsed, extra = _build().parse_known_args(joined)
    if extra:
        flags = [flag for flag in parsed.parser._option_string_actions if flag.startswith("--")]
        if extra[0].startswith("-"):
            raise unknown(f"option of `{parsed.parser.prog}`", extra[0].partition("=")[0], flags)
        parsed.parser.error(f"unexpected argument {extra[0]!r}")
    parsed.typed = shell_command(["popmodels", *arguments])
    return parsed


def _build() -> _Parser:
    top = _Parser(
        prog="popmodels",
        description="Estimate how many animals there are, from captures, counts and catches.",
        epilog="Try: popmodels fit robust-design example:simulated_mice --out mice. "
        "Exit status: 0, 2 for bad input, 3 if results were written but did not converge.",
    )
    top.add_argument("--version", action="version", version=f"popmodels {__version__}")
    subparsers = top.add_subparsers(dest="subcommand", metavar="COMMAND", required=True)
    records = list(models._RECORDS.values())

    for record, parser in _by_model(subparsers, "fit", "fit a model to a file", records, commands.fit):
        _fitting(parser, record, (*record.options, *record.inflation_options))
        _options(parser, [Option("method", "estimator (default nuts)", choices=("nuts", *record.methods))])
        _options(
            parser, [Option("level", "probability within the intervals of summary.csv (default 0.95)", metavar="P")]
        )
        _options(parser, [Option("interval", "kind of those intervals (default hdi)", choices=INTERVALS)])
        parser.add_argument("--extended", action="store_true", help="add modes and quartiles to summary.csv")
        parser.add_argument("--labels", action="store_true", help="add a column that spells out each row's indices")
        about = "then refit under other assumptions, and say whether the answer holds"
        parser.add_argument("--alternatives", action="store_true", help=about)
        _options(parser, [DEVICE])
        many = parser.add_argument_group("many series")
        _options(many, [_BY, Option("scheduler", "with --by, run on a Dask cluster", metavar="ADDRESS")])
        about = "with --by, a row for each series with its priors, or their 95% ranges as NAME.low and NAME.high"
        _options(many, [Option("prior_table", about, metavar="FILE")])
        _output(parser, "folder for summary.csv, posterior.nc, run.json and report.html")

    for record, parser in _by_model(
        subparsers, "read", "show how a file is read, without fitting", records, commands.read
    ):
        # A model's options may say what the file holds, or use its spare columns.
        parser.set_defaults(options=(*_reading(parser, record), *record.options))
        _options(parser.add_argument_group("model"), record.options)
        _options(parser, [_BY])

    for record, parser in _by_model(
        subparsers, "simulate", "write simulated data that `fit` reads", records, commands.simulate
    ):
        parser.add_argument(
            "--out", metavar="FILE", required=True, help="a .csv or .tsv file; the truth is written beside it"
        )
        parser.add_argument(
            "--set", metavar="NAME=VALUE", action="append", default=[], help="change a setting (repeats)"
        )
        parser.add_argument("--quiet", action="store_true", help="print only warnings")
        _options(parser, [SEED])
        parser.formatter_class = argparse.RawDescriptionHelpFormatter
        parser.epilog = "settings:\n" + "\n".join(map(_setting, record.simulator.settings))

    parser = _subcommand(subparsers, "compare", "rank saved fits of the same data by LOO, or by AICc", commands.compare)
    parser.add_argument("folders", metavar="DIR", nargs="+", help="saved fits")
    about = "the variance inflation, to rank fits by maximum likelihood by QAICc (default: the one they were given)"
    _options(parser, [replace(C_HAT, help=about, methods=())])
    _output(parser, "folder for comparison.csv", report=False)

    about = "pool the status and the advice of several assessments of one stock"
    parser = _subcommand(subparsers, "ensemble", about, commands.ensemble)
    parser.add_argument("folders", metavar="DIR", nargs="+", help="saved fits")
    parser.set_defaults(options=ENSEMBLE_OPTIONS)
    _options(parser, ENSEMBLE_OPTIONS)
    _output(parser, "folder for the tables and ensemble.html")

    about = "join the fits of many species in one indicator, with a table of their trends"
    parser = _subcommand(subparsers, "indicator", about, commands.indicator)
    parser.add_argument("folder", metavar="DIR", help="a folder made with fit --by")
    parser.set_defaults(options=INDICATOR_OPTIONS)
    _options(parser, INDICATOR_OPTIONS)
    _output(parser, "folder for the tables and indicator.html (default: that of the fits)")

    about = "fit and rank every choice of what groups share"
    for record, parser in _by_model(subparsers, "sharing", about, [r for r in records if r.blocks], commands.sharing):
        _fitting(parser, record, [option for option in record.options if option.name != "separate"])
        _output(parser, "folder for comparison.csv", report=False)

    about = "fit every pairing of several formulas by maximum likelihood, rank them, and average their estimates"
    with_formulas = [
        record
        for record in records
        if "mle" in record.methods and any(each.takes_formula or each.by_name for each in record.options)
    ]
    for record, parser in _by_model(subparsers, "formulas", about, with_formulas, commands.formulas):
        own = [option for option in record.options if option.name != "separate"]
        _fitting(parser, record, [*own, replace(C_HAT, methods=())], sampling=(SEED,), several=True)
        _output(parser, "folder for comparison.csv, averaged.csv, formulas.html and each fit")

    analyses = [*(analysis for record in records for analysis in record.analyses), *GENERAL]
    for analysis in {analysis.name: analysis for analysis in analyses}.values():
        # One model's analysis may have an option that another's of the same name lacks.
        of_any = {option.name: option for each in analyses if each.name == analysis.name for option in each.options}
        parser = _subcommand(subparsers, analysis.name, analysis.about, commands.analyse)
        parser.add_argument("folder", metavar="DIR", help="a saved fit")
        parser.set_defaults(options=tuple(of_any.values()))
        _options(parser, tuple(of_any.values()))
        _output(parser, "folder for the tables and the page (default: the fit's own)")

    parser = _subcommand(subparsers, "study", "run or resume a simulation study", commands.study)
    parser.add_argument("design", metavar="NAME|DESIGN.toml", help=f"a design file, or one of: {', '.join(BUILT_IN)}")
    parser.add_argument("--scenario", metavar="1,8", help="run only these scenarios")
    parser.add_argument("--replicates", metavar="N", help="replicates of each scenario")
    parser.add_argument("--seed", metavar="N", help="the study's seed")
    parser.add_argument("--checks", action="store_true", default=None, help="also tally how often each check fails")
    parser.add_argument("--shard", metavar="I/N", help="run only the I-th of N parts")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")
    _options(parser, [DEVICE])
    _output(parser, "folder for the results, performance.csv and report.html", required=True)

    parser = _subcommand(subparsers, "merge", "gather and summarise the shards of a study", commands.merge)
    parser.add_argument("folders", metavar="DIR", nargs="*", help="the shards' folders, unless they shared --out")
    _output(parser, "folder for the whole study", required=True)

    _subcommand(subparsers, "models", "list the models", commands.list_models)
    _subcommand(subparsers, "examples", "list the bundled data sets", commands.list_examples)
    return top


def _subcommand(
    subparsers: Subparsers, name: str, about: str, command: Callable[[argparse.Namespace], commands.Outcome]
) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(name, help=about, description=about)
    parser.set_defaults(command=command, parser=parser)
    return parser


def _by_model(
    subparsers: Subparsers,
    name: str,
    about: str,
    records: list[Model],
    command: Callable[[argparse.Namespace], commands.Outcome],
) -> list[tuple[Model, argparse.ArgumentParser]]:
    choices = _subcommand(subparsers, name, about, command).add_subparsers(dest="model", metavar="MODEL", required=True)
    return [(record, _subcommand(choices, record.name, record.about, command)) for record in records]


def _options(parser: argparse._ActionsContainer, options: Iterable[Option], several: bool = False) -> None:
    """With `several`, an option that takes a formula may be repeated."""
    for option in options:
        if option.is_switch:
            parser.add_argument(option.flag, action="store_true", default=None, help=option.help)
            continue
        if option.is_positional:
            parser.add_argument(option.name, metavar=option.metavar, nargs="+", help=option.help)
            continue
        metavar = "|".join(option.choices) or option.metavar
        about = option.help + (f" [--method {', '.join(option.methods)}]" if option.methods else "")
        repeats = option.repeats or (several and option.takes_formula)
        about += " (repeats)" if repeats else ""
        parser.add_argument(
            option.flag, metavar=metavar, help=about.replace("%", "%%"), action="append" if repeats else "store"
        )


def _fitting(
    parser: argparse.ArgumentParser,
    record: Model,
    own: Iterable[Option],
    sampling: Iterable[Option] = SAMPLING,
    several: bool = False,
) -> None:
    model = parser.add_argument_group("the model")
    options = [
        *own,
        Option(
            "preset",
            "the settings of a published analysis" if record.presets else argparse.SUPPRESS,
            choices=tuple(record.presets),
        ),
    ]
    _options(model, options, several)
    model.add_argument(
        "--prior",
        metavar="NAME=SPEC",
        action="append",
        default=[],
        help="a number to fix a parameter at, or a distribution such as 'K=LogNormal(5,0.5)' (repeats)",
    )
    options += _reading(parser, record)
    _options(parser.add_argument_group("the sampler"), sampling)
    parser.set_defaults(options=(*options, *sampling))


def _reading(parser: argparse.ArgumentParser, record: Model) -> list[Option]:
    parser.add_argument("file", metavar="FILE", help="a data file, or example:NAME")
    reading = parser.add_argument_group("the file")
    options = [
        *record.kind.options,
        Option("sheet", "the sheet of a workbook", metavar="NAME"),
        Option("decimal", "the decimal mark, where the file leaves it in doubt", metavar=".|,"),
        Option("missing", "codes that stand for a missing value", metavar="CODE"),
        Option("dates", "the order of day, month and year, where the file leaves it in doubt", choices=ORDERS),
    ]
    _options(reading, options)
    reading.add_argument("--column", metavar="ROLE=NAME", action="append", default=[], help="name a column (repeats)")
    about = "keep only these rows; A,B is either value (repeats)"
    reading.add_argument("--where", metavar="COLUMN=VALUE", action="append", default=[], help=about)
    return options


def _output(parser: argparse.ArgumentParser, about: str, report: bool = True, required: bool = False) -> None:
    parser.add_argument("--out", metavar="DIR", required=required, help=about)
    if report:
        parser.add_argument("--no-report", action="store_true", help="skip the HTML page")
    parser.add_argument("--quiet", action="store_true", help="print only warnings")


def _setting(option: Option) -> str:
    default = "" if option.default is None else f" (default {option.write(option.default)})"
    choices = f": {', '.join(option.choices)}" if option.choices else ""
    return f"  {option.name:<15}{option.help}{choices}{default}".replace("%", "%%")
