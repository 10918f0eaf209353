"""Distance sampling: an animal at distance d from a line or a point is detected with probability g(d), and g(0) = 1.

    the distance of a detection has a density in proportion to g(d) from a line, and to d g(d) from a point
    count[transect] has the mean  density × covered area × p,  where p is the mean of g over that area

Without `density`, maximum likelihood fits the distances alone, and each detection stands for 1/p (Horvitz and
Thompson). NUTS then gives each region a density of its own, about which the counts are negative binomial.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from ... import distributions
from ..._errors import InputError
from ...distributions.algorithms.detection_curves import Detection, DetectionCurve
from ...engine.diagnostics.checks import Checks
from ...engine.diagnostics.evidence import Check
from ...engine.diagnostics.remedies import Remedies
from ...engine.diagnostics.standing import Alternative, Alternatives, from_advice
from ...engine.lazy import Array, PRNGKey, jax, jnp
from ...engine.modelling import random_counts
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Kind, Model, Simulator, bind
from ...engine.results.overview import Overview
from ...engine.results.result import Result
from ...engine.spec.choices import Priors
from ...engine.spec.formulas.rewriting import rate_option
from ...engine.spec.options import POSITIVE, Option, number
from ...engine.spec.parameters import Request, Setup
from ...tables.files import MAX_ROWS, Source
from ..common import abundance as numbers
from ..common.abundance import Distribution
from ..common.formulas import optional_rate
from ..common.simulation import coefficients_setting, draw_rate, named, numeric
from ..data import Distances
from ..read import BINS, TRANSECT, TRUNCATE, UNITS_OF, arrange_distances, open_distances, read_distances
from . import checks, findings
from .bound import BoundDistances
from .layout import lay_out, with_covariates_in_use
from .maximum import maximum_likelihood
from .scoring import transect_pointwise


@model_function
def distance(
    data: "Distances | Source",
    *,
    detection: Detection = "half-normal",
    sigma: str = "constant",
    density: str | None = None,
    distribution: Distribution | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """Detection falls with the distance from a line or a point, on the scale `sigma`. Reports the density `D`.

    It also reports `p_mean`; `D` for each region; and where the regions' areas are given, `N` and `N_total`.

    Args:
        detection: The detection function. The hazard rate adds `shape`.
        sigma: "constant", or a formula in covariates of the detections or of the transects.
        density: "constant", or a formula in covariates of the transects. Without it, each region has its own.
        distribution: That of the transects' counts: by default Poisson with `density`, and else negative binomial.
        **reading: Options of `read_distances`, such as `transect`, `units` and `truncate`.
    """
    options = {"detection": detection, "sigma": sigma, "density": density, "distribution": distribution}
    model: BoundDistances = bind("distance", data, priors, **options, **reading)
    distances = distributions.DetectionDistance(model.rate("sigma"), **model.curve())
    p = model.observe_distances(distances)
    if model.has("density"):
        counts = distributions.NMixture(model.rate("density") * model.covered, p[:, None], **model.mixing())
        model.observe_counts(counts, distances)


def _setup(data: Distances, request: Request) -> Setup:
    return lay_out(data, request.options, request.method).set_up(request)


# The simulator. Distances are in metres, lines in kilometres, and areas in hectares.


def _hectares(settings: dict[str, Any]) -> float:
    """The area that one transect covers."""
    width = settings["truncate"]
    return float(settings["effort"] * (2000 * width if settings["transect"] == "line" else np.pi * width**2) / 1e4)


def _plan(settings: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, np.ndarray]]:
    values = numeric(settings, ("density", "sigma", "shape", "size", "omega", "truncate", "group_size"))
    density = np.exp(settings["beta_density"][0]) if settings["beta_density"] else settings["density"]
    room = max(2 * density * _hectares(settings) * settings["transects"], settings["room"])
    if room > 2 * MAX_ROWS:
        raise InputError(f"That is over {MAX_ROWS:,} groups in the covered area. Give a lower density, or less effort.")
    static = settings["transects"], 1 << int(room + 50).bit_length(), settings["detection"], settings["transect"]
    return static, values | {"covered": np.asarray(_hectares(settings))}


def _draw(static: tuple[Any, ...], key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """Groups that lie at random over each transect's area, and are each detected or not."""
    (transects, room, detection, transect), keys = static, jax.random.split(key, 6)
    density, of_transects = draw_rate(keys[0], values, "density", "log", (transects,))
    ends = numbers.simulated_numbers(density * values["covered"], values).draw(keys[1], (transects,)).cumsum()
    on = jnp.searchsorted(ends, jnp.arange(room), side="right", method="scan_unrolled")
    sigma, of_groups = draw_rate(keys[2], values, "sigma", "log", (room,))
    distances = values["truncate"] * jax.random.uniform(keys[3], (room,)) ** (1 if transect == "line" else 0.5)
    shape = values["shape"] if detection == "hazard-rate" else None
    log_chances = DetectionCurve(detection, transect, sigma, shape, jnp.zeros(2)).log_chance(distances)
    is_detected = (on < transects) & (jnp.log(jax.random.uniform(keys[4], (room,))) < log_chances)
    drawn = {
        "on": on,
        "distances": distances,
        "is_detected": is_detected,
        "of_transects": of_transects,
        "of_groups": of_groups,
    }
    if "group_size" in values:
        drawn["sizes"] = 1 + random_counts.poisson(keys[5], jnp.full(room, values["group_size"] - 1))
    return drawn | {
        "groups": density.mean() * values.get("omega", 1.0),
        "overflow": jnp.where(ends[-1] > room, ends[-1], 0),
    }


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Distances, dict[str, Any]]:
    kept, transects = np.flatnonzero(drawn["is_detected"]), settings["transects"]
    if not len(kept):
        raise InputError("Nothing was detected in the simulated survey. Give more effort, or a higher density.")
    data = Distances(
        transect=settings["transect"],
        units=("m", "km" * (settings["transect"] == "line"), "ha"),
        transects=tuple(str(number + 1) for number in range(transects)),
        region=np.zeros(transects, int),
        areas=np.array([settings["area"] or np.nan]),
        effort=np.full(transects, settings["effort"]),
        detected_on=np.asarray(drawn["on"][kept], int),
        distances=np.asarray(drawn["distances"][kept], float),
        sizes=np.asarray(drawn["sizes"][kept], float) if "sizes" in drawn else None,
        rows=np.arange(len(kept)) + 2,
        truncation=settings["truncate"],
        covariates=named(drawn["of_transects"], "x"),
        traits=named(drawn["of_groups"][:, kept], "w"),
    )
    rates = ("density", "sigma", "size", "omega", *["shape"] * (settings["detection"] == "hazard-rate"))
    truth = {"D": drawn["groups"] * (settings["group_size"] or 1.0)} | numeric(settings, rates)
    truth |= {"D_groups": drawn["groups"]} if settings["group_size"] else {}
    return data, truth | ({"N_total": truth["D"] * settings["area"]} if settings["area"] else {})


_DETECTION = Option(
    "detection", "the detection function (default half-normal)", default="half-normal", choices=get_args(Detection)
)
_SIMULATOR = Simulator(
    (
        replace(TRANSECT, default="line"),
        Option("transects", "number of lines or points", number(1, 10**6, whole=True), 24),
        Option("effort", "length of each line in km, or visits to each point", POSITIVE, 1.0),
        Option("truncate", "greatest distance, in m", POSITIVE, 100.0),
        Option("area", "area of the study in ha, for N_total", POSITIVE),
        Option("density", "groups per ha", POSITIVE, 0.5),
        coefficients_setting("density", "log", "x"),
        *numbers.SETTINGS,
        Option("group_size", "mean animals in a group, if they are not single", number(1, 1e6)),
        _DETECTION,
        Option("sigma", "scale of the detection function, in m", POSITIVE, 40.0),
        coefficients_setting("sigma", "log", "w"),
        Option("shape", "shape of the hazard rate", POSITIVE, 3.0),
    ),
    _plan,
    _draw,
    _collect,
    carried=("detection",),
)


# The checks


def _tests(result: Result) -> list[Check]:
    remedies = Remedies(result, _setup)
    return [*checks.curve_check(remedies), *checks.spike_check(remedies), *checks.transect_count_checks(remedies)]


_ASSUMPTIONS = dict.fromkeys(("distances", "spike"), "the detection function")
_ASSUMPTIONS |= dict.fromkeys(
    ("count-scatter", "extra-zeros", "needless-distribution"), "how the transects differ in density"
)


def _standing(result: Result) -> Iterable[Alternative]:
    """The curves with a shoulder. The exponential has none, and is tried only if the check of fit asks for it."""
    remedies = Remedies(result, _setup)
    curves = (remedies.change(["shape"], detection=each) for each in ("half-normal", "hazard-rate"))
    return from_advice(_ASSUMPTIONS["distances"], *curves)


_CALIBRATED = {"density": "LogNormal(-1, 0.3)", "sigma": "LogNormal(3.7, 0.2)"}

DISTANCE = Model(
    name="distance",
    about="density from the distances of detections along lines or at points",
    citation="The distance sampling of Buckland and others (2001), and of Royle, Dawson and Bates (2004).",
    kind=Kind(
        Distances,
        read_distances,
        (TRANSECT, UNITS_OF, TRUNCATE, BINS),
        ("transect", "units", "truncate", "bins"),
        arrange_distances,
        table=open_distances,
        account=with_covariates_in_use,
        figure=findings.data_figure,
    ),
    function=distance,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundDistances,
    options=(
        _DETECTION,
        rate_option(
            "sigma", "its scale: constant (default), or a formula in covariates of detections or transects", "constant"
        ),
        optional_rate("density", "models the transects' counts: constant, or a formula in their covariates"),
        Option("distribution", "that of those counts (default: poisson with --density)", choices=numbers.DISTRIBUTIONS),
    ),
    overview=Overview(("D", "N_total", "p_mean"), "D", "The density."),
    sentences=findings.sentences,
    meanings={"sigma": "the scale of detection"},
    checks=Checks((_tests, checks.heaping_check, checks.sample_size_checks), lambda _: ["D"]),
    alternatives=Alternatives(
        _standing, _ASSUMPTIONS, words=lambda result, _: ("the density", f" per {result.data.units[2]}")
    ),
    figures=findings.figures,
    tables=findings.tables,
    pointwise=transect_pointwise,
    methods={"mle": maximum_likelihood},
    calibration=Calibration("D sigma size", _CALIBRATED | {"size": "LogNormal(1.5, 0.5)"}),
    variants=(
        Calibration(
            "D sigma shape",
            _CALIBRATED | {"density": "LogNormal(1, 0.3)", "shape": "LogNormal(1.3, 0.2)"},
            {"transect": "point", "detection": "hazard-rate", "transects": 40},
            {"detection": "hazard-rate", "density": "constant", "bins": "0,20,40,60,80,100"},
        ),
    ),
)
