"""Simulate counts at many sites."""

from typing import Any, NamedTuple, get_args

import numpy as np

from ..._errors import InputError
from ...engine.lazy import Array, JaxArray, PRNGKey, jax, jnp
from ...engine.record import Simulator
from ...engine.spec.options import POSITIVE, PROBABILITY, Option, number, several
from ...engine.spec.parameters import EACH
from ..common.count_errors import Observation
from ..common.curves import CURVES, growth_rate
from ..common.layout import slope_weights
from ..common.simulation import SPREAD, draw_counts
from ..common.site_totals import LOGLINEAR, MOST_COUNTS, is_loglinear
from ..data import SiteCounts
from ..loglinear.simulation import SETTINGS, draw_scheme, scheme_truth

STRUCTURE = Option(
    "structure",
    "a path for each site (default); one for all; or an effect for each site and year, for patchy counts, as in TRIM",
    default="separate",
    choices=("separate", "shared", LOGLINEAR),
)


class _Static(NamedTuple):
    sites: int
    years: int
    shared: bool
    curve: str
    observation: str
    loglinear: bool


def _by_site(settings: dict[str, Any], name: str, count: int) -> np.ndarray:
    if len(settings[name]) not in (1, count):
        raise InputError(f"{name} has {len(settings[name])} values. Give one{f', or {count}' * (count > 1)}.")
    return np.resize(np.array(settings[name], float), count)


def _plan(settings: dict[str, Any]) -> tuple[_Static, dict[str, np.ndarray]]:
    static = _Static(
        settings["sites"],
        settings["years"],
        settings["structure"] == "shared",
        settings["curve"],
        settings["observation"],
        is_loglinear(settings),
    )
    if static.sites * static.years > MOST_COUNTS:
        raise InputError(f"The sites times the years may be at most {MOST_COUNTS:,}. Lower one.")
    paths = 1 if static.shared else static.sites
    values = {name: np.asarray(each, float) for name, each in settings.items() if isinstance(each, int | float)}
    values |= {"N0": _by_site(settings, "N0", paths), "K": _by_site(settings, "K", paths)}
    scale = np.append(1.0, _by_site(settings, "scale", static.sites)[1:]) if static.shared else np.ones(paths)
    return static, values | {"scale": scale, "sigma_obs": _by_site(settings, "sigma_obs", static.sites)}


def _draw(static: _Static, key: PRNGKey, values: dict[str, Array]) -> dict[str, Array]:
    keys = jax.random.split(key, 6)
    drawn = draw_scheme(static.years, keys[0], values) if static.loglinear else _draw_paths(static, keys, values)
    # Every site is counted in some year, and some site in the first and in the last.
    certain = jnp.arange(static.years) == jax.random.randint(keys[4], (static.sites, 1), 0, static.years)
    counted = (certain | ~jax.random.bernoulli(keys[5], values["missing"], drawn["counts"].shape)).at[0, 0].set(True)
    return drawn | {"counts": jnp.where(counted.at[-1, -1].set(True), drawn["counts"], jnp.nan)}


def _draw_paths(static: _Static, keys: PRNGKey, values: dict[str, Array]) -> dict[str, Array]:
    paths, apart = len(values["N0"]), not static.shared
    rate, offsets = CURVES[static.curve][0], apart * values["sigma_r"] * jax.random.normal(keys[0], (paths,))
    floor = float(rate == "lambda")
    own = values[rate] + offsets if static.curve == "exponential" else floor + (values[rate] - floor) * jnp.exp(offsets)
    curve = {name: values[name] for name in CURVES[static.curve]} | {rate: own}
    rain, common = jax.random.normal(keys[1], (2, static.years))
    shocks = values["sigma_process"] * jax.random.normal(keys[2], (static.years, paths))
    shocks += (apart * values["sigma_common"] * common + values["beta_growth"] * rain)[:, None]

    def step(log_n: JaxArray, shock: JaxArray) -> tuple[JaxArray, JaxArray]:
        return log_n + growth_rate(static.curve, curve, log_n) + shock, log_n

    sizes = jnp.exp(jax.lax.scan(step, jnp.log(values["N0"]), shocks)[1].T)
    errors = {"sigma_obs": values["sigma_obs"][:, None], "cv": jnp.zeros(()), "detection_limit": jnp.zeros(())}
    counts = draw_counts(static.observation, keys[3], sizes * values["scale"][:, None], errors)
    return {"N": sizes, "counts": counts, "own": own, "rain": rain}


def _collect(drawn: dict[str, np.ndarray], settings: dict[str, Any]) -> tuple[SiteCounts, dict[str, Any]]:
    (static, values), counts = _plan(settings), drawn["counts"]
    data = SiteCounts(
        years=settings["first_year"] + np.arange(static.years),
        sites=tuple(f"site{number + 1}" for number in range(static.sites)),
        counts=counts,
        se=np.full(counts.shape, np.nan),
        variables={"rain": np.tile(drawn["rain"], (static.sites, 1))}
        if settings["beta_growth"] and "rain" in drawn
        else {},
    )
    if static.loglinear:
        return data, scheme_truth(data, drawn, settings)
    if not (((sizes := drawn["N"]) > 0) & (sizes < 1e15)).all() or not (counts > 0).any(1).all():
        raise InputError("A simulated site vanished, grew past 1e15 or was never seen. Change N0, r or the years.")
    total, slope, names = sizes.sum(0), slope_weights(np.ones(static.years, bool)), CURVES[static.curve]
    truth = {name: settings[name] for name in (*names, "sigma_process")}
    truth |= {"index": total / total[0], "trend": 100 * np.expm1(slope @ np.log(total))}
    if static.observation != "poisson":
        truth["sigma_obs"] = values["sigma_obs"] if len(settings["sigma_obs"]) > 1 else settings["sigma_obs"][0]
    if settings["beta_growth"]:
        truth["beta_growth"] = np.array([0.0, settings["beta_growth"]])
    each = {name: values[name] for name in ("N0", "K") if name in ("N0", *names)} | {"N": sizes}
    if static.shared:
        return data, truth | {name: own[0] for name, own in each.items()} | {"scale": values["scale"]}
    truth |= {name: settings[name] for name in ("sigma_r", "sigma_common")}
    return data, truth | each | {"N_total": total, names[0] + EACH: drawn["own"]}


SIMULATOR = Simulator(
    (
        STRUCTURE,
        Option("sites", "number of sites", number(2, 10_000, whole=True), 10),
        Option("years", "length of the series", number(2, 500, whole=True), 20),
        Option("first_year", "label of the first year", number(-(10**6), 10**6, whole=True), 1),
        Option("curve", "growth curve", default="exponential", choices=tuple(CURVES)),
        Option("r", "growth rate; -0.03 is a fall of 3% a year", number(-10, 10), -0.03),
        Option("lambda", "growth factor of beverton-holt", number(1), 2.0),
        Option("K", "carrying capacity: one value, or one for each site", several(POSITIVE), (200.0,)),
        Option("shape", "shape of richards and generalised-logistic", number(-10, 100), 1.0),
        Option("N0", "first abundance, likewise", several(POSITIVE), (100.0,)),
        Option("scale", "for a shared path, what each site counts of it; the first is 1", several(POSITIVE), (0.5,)),
        Option("sigma_r", "spread of the sites' growth rates", SPREAD, 0.03),
        Option("sigma_common", "process error that the sites have in common", SPREAD, 0.05),
        Option("sigma_process", "each path's own process error", SPREAD, 0.08),
        Option("sigma_obs", "observation error: one value, or one for each site", several(SPREAD), (0.15,)),
        Option("observation", "how counts err", default="lognormal", choices=get_args(Observation)),
        Option("beta_growth", "effect on growth of a standard normal column rain (none)", number(-10, 10), 0.0),
        Option("missing", "probability that a site has no count in a year", PROBABILITY, 0.2),
        *SETTINGS,
    ),
    _plan,
    _draw,
    _collect,
    carried=("structure", "curve", "observation"),
)
