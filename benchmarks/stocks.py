"""The further options of a stock assessment against one plain JAGS program, and sixty stocks against their advice."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import numpyro_popmodels as pop

from .against_jags import Runner, run_jags
from .cases import Case
from .measures import Row, public

_PRIORS = {"K": "LogNormal(5.5, 0.4)", "psi": 1, "sigma_process": "Gamma(10, 160)"}
_OF_INDICES = {"q": "LogNormal(-1.4, 1)", "sigma_obs": "Gamma(10, 80)"}
_NO_BELIEF = 1e-12


def _albacore(change: str) -> Any:
    table = pd.read_csv(public("albacore.csv")).set_axis(["year", "catch", "cpue"], axis=1)
    if change == "gap":
        table.loc[[10, 22], "catch"] = np.nan
    if change == "outlier":
        table.loc[15, "cpue"] *= 3
    if change == "three":
        parts = {name: table["cpue"].where(table.index % 3 == place) for place, name in enumerate("abc")}
        table = table[["year", "catch"]].assign(**parts)
    return pop.read_fishery(table[["year", "catch"]] if change == "no index" else table)


def _peer(case: Case, given: dict[str, Any], draws: int, thin: int) -> Runner:
    data = _albacore("") if not case.data.names else case.data
    (index, year), catch = np.nonzero(np.isfinite(data.indices)), pd.Series(data.catch)
    # A lone missing year lies midway between two, and the last year follows one.
    step = np.sqrt(np.nanmean(np.diff(np.log(catch)) ** 2)) * np.where(catch.index == catch.index[-1], 1, 0.5**0.5)
    known = {"years": len(catch), "catch": catch.interpolate(), "yields": np.ones(len(catch)), "values": len(year)}
    known |= {"catch_error": np.where(catch.isna(), step, case.options.get("catch_error", 0))}
    known |= {"must_yield": np.append(np.ones(len(catch) - 1), np.isfinite(data.catch[-1]))}
    known |= {"y": np.log(data.indices[index, year]), "year": year + 1, "set": 1 + (index == 2), "sets": 2}
    known |= {"timing": np.full(len(year), case.options.get("timing", 0)), "creep": case.options.get("creep", 0)}
    known |= {"r_prior": [-1.2, 0.4], "nu": 1e6, "used": 1, "when": 1, "belief": [0] * 3}
    known |= {"belief_precision": [_NO_BELIEF] * 3} | given
    starts = {"K": 300, "r": 0.35, "P": np.full(len(catch) + 1, 0.7), "sigma": 0.1, "error": 0.12}
    return partial(run_jags, "stock_options", known, starts, draws, thin)


def _case(name: str, change: str = "", priors: dict[str, str] | None = None, **options: Any) -> Case:
    own = _PRIORS | ({} if change == "no index" else _OF_INDICES) | (priors or {})
    own |= {} if "resilience" in options else {"r": "LogNormal(-1.2, 0.4)"}
    main = "K r sigma_process B_Bmsy"
    return Case(f"albacore, {name}", "surplus-production", partial(_albacore, change), main, options | {"priors": own})


def _belief(place: int, when: int, mean: float, spread: float) -> dict[str, Any]:
    precision = np.where(np.arange(3) == place, spread**-2, _NO_BELIEF)
    return {"when": when, "belief": np.eye(3)[place] * (mean - spread**2), "belief_precision": precision}


def options() -> Iterator[Row]:
    """Each option by itself: how far the posteriors are apart. With catch error, the speed too."""
    case = _case("catch error", catch_error=0.15)
    yield from case.race("JAGS", {"": _peer(case, {}, 3000, 6)}, 50)
    cases = [
        (_case("timing", timing=0.8), {}),
        (_case("missing catches, and an index after the last", "gap"), {}),
        (_case("Student's t", "outlier", observation="student-t"), {"nu": 4}),
        (_case("creep", creep=0.03), {}),
        (_case("q shared by two of three", "three", share=["q=a+b", "sigma_obs"]), {}),
        (_case("resilience", resilience="low"), {"r_prior": [np.log(0.025) / 2, np.log(10) / 3.92]}),
        (_case("B_Bmsy in 1980", priors={"B_Bmsy[1980]": "LogNormal(-0.2, 0.1)"}), _belief(1, 14, -0.2, 0.1)),
        (_case("H_Hmsy in 1989", priors={"H_Hmsy[1989]": "LogNormal(0, 0.15)"}), _belief(2, 23, 0, 0.15)),
        (
            _case("catch only", "no index", {"B_K[1989]": "LogNormal(-1, 0.3)"}),
            _belief(0, 23, -1, 0.3) | {"used": 0},
        ),
    ]
    for case, given in cases:
        yield case.race("JAGS", {"": _peer(case, given, 3000, 6 if case.data.names else 20)}, 0, rounds=1)[1]


def european() -> Iterator[Row]:
    """How often the median of H/Hmsy is on the same side of 1 as the official F/Fmsy."""
    reference = pd.read_csv(public("european_stocks_reference.csv"))
    official = (reference["last_F"] / pd.to_numeric(reference["FMSY"], errors="coerce")).set_axis(reference["Stock"])
    for name, table in (("default priors", None), ("their assessors' priors", reference)):
        fits = pop.fit_each(
            "surplus-production", public("european_stocks.csv"), by="Stock", prior_table=table, quiet=True
        )
        ours = pd.Series({stock: np.median(fit.draws["H_Hmsy"][..., -1]) for stock, fit in fits.items()})
        both = pd.DataFrame({"ours": ours, "official": official}).dropna() > 1
        found = both["ours"][both["official"]]
        figures = (
            f"{(fits.series['status'] == 'ok').sum()} of {len(fits.series)} converge; "
            f"{(both['ours'] == both['official']).sum()} of {len(both)} agree, "
            f"and {found.sum()} of the {len(found)} above Fmsy"
        )
        yield Row(f"European stocks, {name}", figures, (both["ours"] == both["official"]).mean())
