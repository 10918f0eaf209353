"""Spatial capture-recapture on the plane: density, from where and how often known animals are detected.

Activity centres are a Poisson process of density D over the cells of a mask, each of area a. A trap's hazard falls with
its distance from an animal's centre, on the scale sigma. With s(m) the chance that an animal centred in cell m is
detected at all, the centres and their number are summed out (Borchers and Efford 2008):

    likelihood = exp(−Σ_m D a s(m)) × ∏_animals Σ_m D a P(history | m)

The animals never detected are Poisson, with the mean Σ_m D a (1 − s(m)); N is drawn back from that.
"""

from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from ..._errors import InputError, how_many
from ...distributions.algorithms.activity_centres import Curve, Detector
from ...engine.inference.identifiability import STATISTICS
from ...engine.inference.maximum import STARTS, maximise
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Job, Model, bind
from ...engine.results.overview import Overview
from ...engine.results.pointwise import Pointwise
from ...engine.results.result import Estimates, Result
from ...engine.spec.choices import Priors
from ...engine.spec.data import fingerprint
from ...engine.spec.formulas.rewriting import rate_option, with_rates
from ...engine.spec.options import POSITIVE, Option
from ...engine.spec.parameters import Axis, Quantity, Request, Setup, Site
from ...tables.files import Source
from ..common.blank_factor import uncounted_shares
from ..common.findings import MEANINGS
from ..common.options import LIKELIHOOD, Likelihood
from .advice import Change, plane_alternatives
from .bound import LOGS, BoundPlane
from .checks import mask_warnings, plane_checks
from .data import Detections
from .findings import sentences, tables
from .layout import PlaneLayout, rates_of
from .maps import figures
from .read import DETECTIONS
from .replicates import replicate
from .scoring import fitted, too_coarse
from .simulation import DETECTION, OPEN, SIMULATOR


@model_function
def spatial_capture(
    data: "Detections | Source",
    *,
    detector: Detector | None = None,
    detection: Curve = "hazard-half-normal",
    buffer: float | None = None,
    cell: float | None = None,
    density: str = "constant",
    p: str = "constant",
    sigma: str = "constant",
    open: bool = False,
    phi: str | None = None,
    likelihood: Likelihood = "full",
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """Density, from detections at traps on a plane. Reports `D` per hectare, and `N` on the mask.

    Args:
        detector: "proximity" (the default), "count", or "multi" for traps that hold the animal.
        buffer: Without a mask, the metres of habitat about the traps; `cell` is the side of its cells.
        density: "constant", by "session", or a formula in the mask's covariates.
        p: The curve's height, "constant", by "time" or "session", or a formula; and likewise `sigma`.
        open: Whether the sessions are one population, joined by `entry` and `phi`.
        phi: If so, survival "constant" (the default), by "time", or a formula.
        likelihood: Whether to condition on capture even without covariates of animals.
        **reading: Options of `read_detections`, such as `traps` and `mask`.
    """
    ground = {"detector": detector, "detection": detection, "buffer": buffer, "cell": cell}
    formulas = {"density": density, "p": p, "sigma": sigma, "phi": phi}
    design = {"open": open, "likelihood": likelihood}
    model: BoundPlane = bind("spatial-capture", data, priors, **design, **ground, **formulas, **reading)
    rates = rates_of(model.survey, model.rates("density", "p", "sigma", "phi", "entry"))
    centres = model.marginalise_centres(rates)
    model.observe(centres)
    model.report_density(rates, centres)


def _refuse_options(data: Detections, options: dict[str, Any]) -> None:
    for name in ("buffer", "cell"):
        if options[name] and data.mask is not None:
            raise InputError(f"--{name} has no effect, since these data have a mask. Drop one of them.")
    if options["phi"] and not options["open"]:
        raise InputError("--phi has no effect on closed sessions. Give --open, or drop it.")
    if options["open"] and len(data.sessions) < 2:
        raise InputError(f"--open joins sessions, and {data.source} has one. Give it a column session, or drop --open.")


def _warnings(layout: PlaneLayout) -> list[str]:
    data, units, warnings = layout.data, layout.units, mask_warnings(layout)
    if (repeats := len(data.animal) - len(units.kept)) and not layout.options["detector"]:
        warnings.append(
            f"{how_many(repeats, 'detection repeats', 'detections repeat')} another of the same animal, trap and "
            "occasion. A repeat counts once, as by --detector proximity. If repeats are independent visits, give "
            "--detector count."
        )
    if layout.request.refinement and layout.buffer and not layout.options["buffer"]:
        warnings.append(
            f"The buffer was widened to {layout.buffer:,.0f} m, since animals range beyond the first one tried."
        )
    if units.is_open and not (np.ptp(data._session[np.stack(units.span)], axis=0) > 0).any():
        warnings.append("No animal was detected in two sessions, so phi is near 0. Are the ids the same in each?")
    return warnings


def _setup(data: Detections, request: Request) -> Setup:
    """D and lambda0 are lognormal with a spread of 2 about rough values, and sigma with a spread of 1."""
    _refuse_options(data, dict(request.options))
    layout = PlaneLayout(data, request)
    warnings = _warnings(layout)
    layout.refuse_too_large()
    survey, maximised = layout.survey(), request.method == "mle"
    seen = np.asarray(survey.member @ survey.exposure.seen)
    axes = (layout.session_axis,) if len(seen) > 1 else ()
    derived = not any(each.name == "D" for each in layout.parameters)
    quantities = [Quantity("D", axes, judged=True, leading=True)] if derived else []
    quantities.append(Quantity("N", axes, whole=True, low=seen if axes else seen[0]))
    if layout.units.is_open:
        quantities.append(Quantity("D_alive", (layout.session_axis,)))
    latents = [Site("_error", np.ones((1 + layout.conditional, len(seen)), bool))] if maximised else []
    if maximised:
        count = latents[0].active.size + len(survey.exposure.seen)
        quantities.append(Quantity(STATISTICS, (Axis.of("statistic", range(count)),)))
    if request.padded:
        histories = Axis.of("history", range(layout.history.max() + 1), len(survey.histories.base))
        quantities.append(Quantity(LOGS, (histories,), low=-np.inf))
    structure = {"detector": layout.detector, "curve": layout.curve, "conditional": layout.conditional}
    structure |= {"maximised": maximised, "scored": request.padded}
    setup = Setup(
        survey, structure, layout.parameters, quantities, latents, warnings, too_coarse=partial(too_coarse, layout)
    )
    setup = with_rates(setup, request, layout.rates)
    scale = next((each.axes for each in setup.quantities if each.name == "sigma"), ())
    setup.quantities.append(Quantity("home_range", scale))
    return setup


def _lay_out_again(result: Result, change: Change) -> object:
    """Set a fit up under some other options, and so raise InputError if they would be refused."""
    options = result.options | dict(change)
    return SPATIAL_CAPTURE.binding(result.data, options, result.given, padded=True, method=result.method)


def _observations(layout: PlaneLayout) -> str:
    unit, occasion, trap = layout.units.detections
    order = np.lexsort((unit, trap, occasion))
    return fingerprint(np.bincount(unit)[unit][order], occasion[order], layout.data.positions[trap[order]].round(3))


def _what_is_scored(layout: PlaneLayout, conditional: bool) -> str:
    sessions = "an open population" if layout.units.is_open else "closed sessions"
    return f"{layout.detector} detections in {sessions}{', given capture' * conditional}"


def _facts(job: Job) -> dict[str, Any]:
    """What tells whether maximised likelihoods compare, and the sample size for AICc: as in secr, the animals seen."""
    layout = PlaneLayout(job.data, Request(job.options, {}, False))
    size = len(layout.units.animal)
    what = _what_is_scored(layout, job.binding.setup.structure["conditional"])
    return {"likelihood": what, "observations": _observations(layout), "sample_size": size} | uncounted_shares(job)


def _maximise(job: Job) -> Estimates:
    """Only a mixture is likely to have several peaks, and each start is dear."""
    return maximise(job, _facts, starts=STARTS if "mixture_share" in job.binding.axes else 3)


def _pointwise(result: Result) -> Pointwise:
    fit = fitted(result)
    layout, logs = fit.layout, result.pooled(LOGS)
    times = np.bincount(layout.units.detections[0])

    def replicated(rng: np.random.Generator) -> dict[str, np.ndarray]:
        """For each animal, the detections of one from a new survey."""
        surveys = (replicate(rng, fit, rates) for rates in layout.at_draws(fit.survey, result.pooled))
        return {"observed": np.array([rng.choice(np.bincount(each.unit, minlength=1), len(times)) for each in surveys])}

    return Pointwise(
        f"an animal's {_what_is_scored(layout, layout.conditional)} (pD from the variance of the deviance)",
        _observations(layout),
        np.ones(len(times)),
        lambda part: logs[:, layout.history[part]],
        None,
        {"observed": times},
        replicated,
        {"id": np.array(result.data.ids)[layout.units.animal]},
        stores_replicates=False,
    )


def _detection(name: str, about: str) -> Option:
    about = f"{about}: constant (default), by time, by session, or a formula"
    return rate_option(name, about, "constant", "time", "session", session="~ session")


_CALIBRATED = {"D": "LogNormal(1.6, 0.2)", "lambda0": "LogNormal(-1.2, 0.2)", "sigma": "LogNormal(3.2, 0.08)"}
_SMALL = {"rows": 5, "buffer": 110, "cell": 15}

SPATIAL_CAPTURE = Model(
    name="spatial-capture",
    about="density from detections of known animals at traps on a plane",
    citation="The model of Efford (2004) and Borchers and Efford (2008); open as in Efford and Schofield (2020).",
    kind=DETECTIONS,
    function=spatial_capture,
    setup=_setup,
    simulator=SIMULATOR,
    bound=BoundPlane,
    options=(
        Option("detector", "the kind of trap (default proximity)", choices=get_args(Detector)),
        DETECTION,
        Option("buffer", "metres of habitat about the traps (default 4 rough sigmas)", POSITIVE, metavar="METRES"),
        Option("cell", "the side of a cell of that habitat (default 0.6 rough sigmas)", POSITIVE, metavar="METRES"),
        rate_option(
            "density", "constant (default), by session, or a formula", "constant", "session", session="~ session"
        ),
        _detection("p", "lambda0 or g0"),
        _detection("sigma", "the scale of detection"),
        OPEN,
        replace(
            rate_option("phi", "with --open, survival: constant (default), by time, or a formula", "constant", "time"),
            default=None,
        ),
        LIKELIHOOD,
    ),
    overview=Overview(("D", "sigma"), "D", "The density per hectare."),
    sentences=sentences,
    meanings=MEANINGS | {"p": "detection", "sigma": "the scale of detection"},
    checks=plane_checks(_lay_out_again),
    alternatives=plane_alternatives(_lay_out_again),
    figures=figures,
    tables=tables,
    pointwise=_pointwise,
    methods={"mle": _maximise},
    calibration=Calibration("D N lambda0 sigma", _CALIBRATED, _SMALL | {"detector": "multi"}),
    variants=(
        Calibration(
            "D N lambda0 sigma phi",
            _CALIBRATED | {"phi": "Beta(14, 6)", "entry": "Dirichlet(8, 4, 4)"},
            _SMALL | {"rows": 4, "sessions": 3, "occasions": 3, "open": True, "detector": "count"},
            {"open": True},
        ),
    ),
)
