"""The quantities of the multi-event model, and the success of nests."""

import numpy as np
import pandas as pd
from captures.path_sums import nest_logs, pattern_logs
from helpers import fit
from scipy.special import expit, softmax

import numpyro_popmodels as pop

from . import by_delta_method, drawn, estimates, route

SITES = {
    "states": ["A", "B", "dead"],
    "events": ["0", "A", "B"],
    "initial": "0.5 0.5 0",
    "transition": ["stay go *", "back keep *", "0 0 1"],
    "emission": ["* p 0", "* 0 p", "1 0 0"],
}


def _sites():
    return pop.simulate("multi-event", pattern=SITES, occasions=4, released=150, stay=0.6, go=0.2, p=0.6)[0]


@route("multi-event")
def the_shares_of_a_multinomial_logit_by_the_cases_of_all_its_formulas():
    data = _sites().to_frame().assign(sex=lambda table: np.resize(["F", "M"], len(table)))
    given = {"beta_stay": [0.5, 0.3], "beta_go": [-0.2, 0.1], "back": 0.2, "keep": 0.5, "p": 0.6}
    found = drawn("multi-event", data, given, draws=2, pattern=SITES, formula=["stay ~ sex", "go ~ Time"])
    logits = np.broadcast_arrays(np.array([[0.5], [0.8]]), -0.2 + 0.1 * np.arange(3), 0.0)
    stay, go, _ = softmax(logits, 0)
    return {"stay": found["stay"], "go": found["go"]}, {"stay": stay, "go": go}


@route("multi-event", "mle")
def the_names_of_dirichlet_rows():
    data = _sites()
    found, table = estimates(fit("multi-event", data, method="mle")), data.to_frame()

    def log_likelihood(at):
        return table["freq"] @ pattern_logs(SITES, table["ch"], lambda name, *_: at[name])

    return found, by_delta_method(found, list(found), log_likelihood, lambda _: {})


NESTS = pd.DataFrame(
    {"FirstFound": [1, 3, 4, 9], "LastPresent": [8, 5, 12, 9], "LastChecked": [8, 9, 12, 14], "Fate": [0, 1, 0, 1]}
).assign(AgeFound=[2, 1, 1, 3], cover=["low", "high", "high", "low"])


@route("nest-survival")
def success_of_a_nest_that_begins_on_the_median_day():
    found = drawn(
        "nest-survival", NESTS, {"beta_phi": [2, 0.4, 0.1, -0.05]}, draws=2, phi="~ cover + Age + Time", period=6
    )
    days = 2 + np.arange(6)  # the nests began on days 0, 3, 4 and 7; day 3 is Time 2
    daily = expit(2 + np.array([[0], [0.4]]) + 0.1 * np.arange(1, 7) - 0.05 * days)
    return {"success": found["success"]}, {"success": daily.prod(1)}


@route("nest-survival", "mle")
def success_under_constant_survival():
    data = pop.simulate("nest-survival", nests=80)[0]
    found, table = estimates(fit("nest-survival", data, method="mle", period=25)), data.to_frame()

    def log_likelihood(at):
        return table["Freq"] @ nest_logs(table, lambda *_: at["phi"])

    return found, by_delta_method(found, ["phi"], log_likelihood, lambda at: {"success": at["phi"] ** 25})
