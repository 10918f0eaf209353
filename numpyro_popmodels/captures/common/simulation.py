"""Simulate animals one by one, drawing the lives that the models sum out.

Each draw has room for a fixed number of animals, so it can be compiled and mapped over keys.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import InputError
from ...engine.lazy import Array, Numeric, PRNGKey, jax, jnp
from ...engine.spec.options import POSITIVE, PROBABILITY, Option, number, several
from ...engine.spec.parameters import capacity
from ..data import MAX_OCCASIONS, Captures, tallied

_MAX_CELLS = 200_000_000

CHANCES = several(PROBABILITY)

SURVEY_SETTINGS = (
    Option("occasions", "number of occasions (6, or as many as the lists imply)", number(2, MAX_OCCASIONS, whole=True)),
    Option("entry", "shares entering on each occasion (0.4 on the first, the rest evenly)", CHANCES),
    Option("phi", "survival per unit of time, one value or one for each interval", CHANCES, (0.7,)),
    Option("p", "capture probability, one value or one for each occasion", CHANCES, (0.3,)),
    Option("intervals", "time between occasions", several(POSITIVE), (1.0,)),
    Option("loss", "probability that a captured animal is not released", PROBABILITY, 0.0),
)

TOTAL = Option("N", "animals ever alive; several values make several groups", several(number(1, whole=True)), (1000,))

_LINE = "intercept and slope on a standard normal covariate, mass, in place of"
BETA_PHI = Option("beta_phi", f"{_LINE} phi", several(number(-50, 50)))
BETA_P = Option("beta_p", f"{_LINE} p", several(number(-50, 50)))


# The priors from which the calibration study draws its populations.
CALIBRATED_RATES = {"phi": "Beta([7, 7, 7, 7, 7], 3)", "p": "Beta(8, 12)"}
CALIBRATED_ENTRY = {"entry": "Dirichlet(8, 3, 3, 3, 3, 3)"}
CALIBRATED_TOTAL = {"N": "NegativeBinomial2(300, 20)"}


def checked_shares(name: str, values: Sequence[float] | np.ndarray, length: int) -> np.ndarray:
    """Refuse shares that are too few, too many, or do not sum to one."""
    if len(values) != length or abs(sum(values) - 1) > 1e-6:
        raise InputError(f"{name} has {len(values)} values summing to {sum(values):g}. Give {length} that sum to 1.")
    return np.array(values) / sum(values)


def planned_rates(settings: dict[str, Any]) -> dict[str, np.ndarray]:
    """The rates by occasion that the settings imply."""
    spans = {"entry": 0, "p": 0, "phi": 1, "intervals": 1}
    implied = [len(settings[name]) + extra for name, extra in spans.items() if len(settings[name] or ()) > 1]
    occasions = settings["occasions"] or (implied[0] if implied else 6)
    entry = settings["entry"] or (0.4, *[0.6 / (occasions - 1)] * (occasions - 1))
    rates = {"entry": checked_shares("entry", entry, occasions), "loss": np.asarray(settings["loss"])}
    for name in ("p", "phi", "intervals"):
        if len(settings[name]) not in (1, occasions - spans[name]):
            raise InputError(
                f"{name} has {len(settings[name])} values, but there are {occasions} occasions. "
                f"Give one value, or {occasions - spans[name]}."
            )
        rates[name] = np.resize(np.array(settings[name], dtype=float), occasions - spans[name])
    return rates


def room_for(animals: float, rates: dict[str, np.ndarray]) -> int:
    """The places to keep for this many animals."""
    if animals * len(rates["entry"]) > _MAX_CELLS:
        raise InputError(
            f"About {animals:,.0f} animals over {len(rates['entry'])} occasions are too many. Simulate fewer."
        )
    return capacity(int(animals), least=1024)


def plan_open(settings: dict[str, Any]) -> tuple[int, dict[str, np.ndarray]]:
    """The arguments of `draw_open`."""
    if not settings["N"]:
        raise InputError("N is empty. Give the number of animals.")
    rates = planned_rates(settings)
    return room_for(sum(settings["N"]), rates), rates | {"N": np.array(settings["N"])} | with_slope(
        settings, "beta_phi", "beta_p"
    )


def with_slope(settings: dict[str, Any], *names: str) -> dict[str, np.ndarray]:
    """The named settings that were given, each as an intercept and a slope, which is 0 if it was left out."""
    lines = {name: settings[name] for name in names if settings.get(name)}
    for name in (name for name, line in lines.items() if len(line) > 2):
        raise InputError(f"{name} has {len(lines[name])} values. Give an intercept and a slope.")
    return {name: np.append(line, 0.0)[:2] for name, line in lines.items()}


def covariate(key: PRNGKey, room: int) -> Array:
    """A standard normal value for each animal, to three decimals, from a stream of its own."""
    return jnp.round(1000 * jax.random.normal(jax.random.fold_in(key, 2**20), (room,))) / 1000


def draw_lives(key: PRNGKey, real: Array, rates: dict[str, Array], effort: Numeric = 1.0) -> dict[str, Any]:
    """Each animal's fortunes by occasion, (A, T). `effort` is 0 where nobody looks for it."""
    occasions, (entering, living) = len(rates["entry"]), jax.random.split(key)
    entry = jax.random.choice(entering, occasions, real.shape, p=rates["entry"])
    survival = rates["phi"] ** rates["intervals"]
    survival = jnp.concatenate([survival, jnp.ones_like(survival[..., :1])], -1).T
    capture = jnp.broadcast_to(rates["p"] * effort, (len(real), occasions))

    def occasion(survivors: Array, at: tuple[Array, ...]) -> tuple[Any, dict[str, Any]]:
        t, key, survival, capture = at
        catching, losing, dying = jax.random.uniform(key, (3, len(real)))
        recruits = real & (entry == t)
        alive = survivors | recruits
        caught = alive & (catching < capture)
        removed = caught & (losing < rates["loss"])
        deaths = alive & ~removed & (dying >= survival)
        fortunes = {"alive": alive, "recruits": recruits, "deaths": deaths, "caught": caught, "removed": removed}
        return alive & ~removed & ~deaths, fortunes

    steps = (jnp.arange(occasions), jax.random.split(living, occasions), survival, capture.T)
    return jax.tree.map(jnp.transpose, jax.lax.scan(occasion, jnp.zeros_like(real), steps)[1])


def members(sizes: Array, room: int) -> tuple[Array, Array]:
    """Whether each place holds an animal, and which of the classes of these sizes it is in."""
    ends, place = jnp.cumsum(sizes), jnp.arange(room)
    return place < ends[-1], jnp.minimum(jnp.searchsorted(ends, place, side="right"), len(sizes) - 1)


def outcome_of(lives: dict[str, Array], group: Array, groups: int, counted: Array | bool = True) -> dict[str, Any]:
    """The histories, and the true numbers by group of the animals that are `counted`."""
    sums = {
        name: jax.ops.segment_sum(1 * (lives[name] & counted), group, groups)
        for name in ("alive", "recruits", "deaths")
    }
    truth = sums | {"N": sums["recruits"].sum(1), "deaths": sums["deaths"][:, :-1]}
    return {"caught": lives["caught"], "removed": lives["removed"].any(1), "group": group, "truth": truth}


def draw_open(room: int, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """An open population of `N` animals in each group."""
    real, group = members(values["N"], room)
    mass = covariate(key, room)
    lines = {rate: values[f"beta_{rate}"] for rate in ("phi", "p") if f"beta_{rate}" in values}
    rates = values | {rate: jax.nn.sigmoid(line[0] + line[1] * mass[:, None]) for rate, line in lines.items()}
    return outcome_of(draw_lives(key, real, rates), group, len(values["N"])) | ({"mass": mass} if lines else {})


def sample_of(drawn: dict[str, Any], groups: int, intervals: np.ndarray, **more: Any) -> Captures:
    """The animals caught, as data with any `more` fields."""
    seen = drawn["caught"].any(1)
    if not seen.any():
        raise InputError("No animal was caught in this simulation. Raise the abundance or p, or try another seed.")
    caught = drawn["caught"][seen]
    of_groups = {"group": (tuple(map(str, range(1, groups + 1))), drawn["group"][seen])} if groups > 1 else {}
    rows = Captures(
        histories=caught,
        counts=np.ones(len(caught), np.int64),
        removed=drawn["removed"][seen],
        unsampled=np.zeros_like(caught),
        intervals=intervals,
        names=(),
        group="group" if groups > 1 else None,
        places=np.where(caught, drawn["places"][seen], -1).astype(np.int16) if "places" in drawn else None,
        traits={"mass": drawn["mass"][seen]} if "mass" in drawn else {},
        attributes=more.pop("attributes", of_groups),
        **more,
    )
    return tallied(rows, lambda row: f"animal {row + 1}")


def collect_captures(drawn: dict[str, Any], settings: dict[str, Any], **more: Any) -> tuple[Captures, dict[str, Any]]:
    """The sample of an open population, and the truth."""
    rates, groups = planned_rates(settings), len(drawn["truth"]["N"])
    truth = {name: values.astype(np.int64)[... if groups > 1 else 0] for name, values in drawn["truth"].items()}
    if groups > 1:
        truth |= {"N_total": truth["N"].sum(), "alive_total": truth["alive"].sum(0)}
    truth |= {
        "entry": rates["entry"],
        "phi": rates["phi"],
        "p": rates["p"] if len(settings["p"]) > 1 else rates["p"][0],
    }
    for rate in (rate for rate in ("phi", "p") if settings.get(f"beta_{rate}")):
        truth[f"beta_{rate}"] = settings[f"beta_{rate}"]
        del truth[rate]
    return sample_of(drawn, groups, rates["intervals"], **more), truth
