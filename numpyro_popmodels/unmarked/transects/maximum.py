"""Maximum likelihood for distances: Horvitz and Thompson's estimate of density, or that of a model of the counts."""

from typing import Any

import numpy as np

from ...engine.inference.maximum import maximise
from ...engine.lazy import special
from ...engine.modelling.arrays import run_sums
from ...engine.record import Job
from ...engine.results.nearby import Nearby
from ...engine.results.result import Estimates
from ...engine.results.summary import Z_95, lognormal_limits, wald_limits
from ...engine.spec.settings import inflation_of
from ..common.estimates import Derived, with_derived
from . import densities
from .layout import DistanceLayout, Survey, lay_out
from .scoring import Fitted, at_draws, observable, observations


def _facts(job: Job) -> dict[str, Any]:
    """What tells whether two likelihoods compare. AICc's sample is the detections, or with counts the transects."""
    layout = lay_out(job.data, job.options, job.method)
    return {
        "likelihood": "distances and counts" if layout.has_counts else "distances alone",
        "observations": observations(layout),
        "sample_size": len(layout.data.transects if layout.has_counts else layout.distances),
    }


def present_on_transects(survey: Survey, chances: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The groups or animals in each transect's covered area, as each detection stands for 1/p of its kind."""
    return np.asarray(run_sums(sizes / chances, survey.detected_on, len(survey.counts), -1))


def _encounter_variances(survey: Survey, chances: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The variance of each region's density that comes from the spread between its transects.

    It is Fewster and others' (2009) estimator R2, applied to each transect's own estimate. A lone transect's detections
    are taken as Poisson.
    """
    present = present_on_transects(survey, chances, sizes)
    covered, count = (densities.by_region(survey, each) for each in (survey.covered, np.ones(len(present))))
    residuals = present - survey.covered * (densities.by_region(survey, present) / covered)[survey.region]
    between = count / np.maximum(count - 1, 1) * densities.by_region(survey, residuals**2)
    return np.where(count > 1, between, densities.summed_over_detections(survey, (sizes / chances) ** 2)) / covered**2


def _sample_variances(
    layout: DistanceLayout, chances: np.ndarray, sizes: np.ndarray, density: np.ndarray
) -> np.ndarray:
    """The variance of each region's modelled density that comes from having seen only some of the groups."""
    survey, stands_for = layout.survey, sizes / chances
    counted = np.ones(len(chances)) if layout.sigma_by == "detection" else 1 / chances
    total, number = (
        np.maximum(densities.summed_over_detections(survey, each), 1e-300) for each in (stands_for, counted)
    )
    residuals = stands_for - counted * (total / number)[survey.region[survey.detected_on]]
    return density**2 * densities.summed_over_detections(survey, residuals**2) / total / total


def satterthwaite(variances: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The 97.5% point of t for a sum of variances, along the first axis, that have these degrees of freedom."""
    joint = variances.sum(0) ** 2 / (variances**2 / degrees).sum(0)
    return np.where(np.isfinite(joint), special.stdtrit(np.nan_to_num(joint, nan=1.0), 0.975), Z_95)


def maximum_likelihood(job: Job) -> Estimates:
    """Estimate the detection function and any model of the counts, and then the densities."""
    estimates, layout = maximise(job, _facts, observable=observable), lay_out(job.data, job.options, job.method)
    survey, nearby = layout.survey, Nearby.of_estimates(estimates.values, estimates.directions)
    sizes = np.ones(len(survey.sizes)), np.asarray(survey.sizes)

    def of_regions(fitted: Fitted) -> np.ndarray:
        """The densities of groups and of animals, (draws, 2, R)."""
        if layout.has_counts:
            return np.stack(
                densities.modelled_densities(survey, fitted.density.mean, fitted.chances, layout.sigma_by), 1
            )
        present = (present_on_transects(survey, fitted.detection_chances, each) for each in sizes)
        return np.stack([densities.by_region(survey, each) for each in present], 1) / densities.by_region(
            survey, survey.covered
        )

    with np.errstate(all="ignore"):
        found, chances = (
            at_draws(each, layout, nearby.values) for each in (of_regions, lambda each: each.detection_chances)
        )
        if layout.has_counts:
            variances = [_sample_variances(layout, chances[0], *each) for each in zip(sizes, found[0])]
        else:
            variances = [_encounter_variances(survey, chances[0], each) for each in sizes]
        # Each region's own error, as a row of what it adds to every quantity.
        apart = densities.named_densities(
            survey, *(np.diag(np.sqrt(inflation_of(job.options) * each)) for each in variances)
        )
        spare = len(layout.distances) - estimates.facts["estimable_parameters"]
        degrees = np.maximum(np.append(spare, np.bincount(survey.region) - 1), 1)
        derived = {}
        for name, values in densities.named_densities(survey, *found.swapaxes(0, 1)).items():
            parts = np.concatenate([nearby.error(np.asarray(values))[None], apart[name]]) ** 2
            deviates = Z_95 if layout.has_counts else satterthwaite(parts, degrees.reshape(-1, *[1] * (parts.ndim - 1)))
            value, error = np.asarray(values[0]), np.sqrt(parts.sum(0))
            derived[name] = Derived(value, error, lognormal_limits(value, error, deviates=deviates))
        mean = np.asarray(densities.mean_chance(survey, chances))
        derived["p_mean"] = Derived(mean[0], nearby.error(mean), wald_limits(mean[0], nearby.error(mean), 0.0, 1.0))
    return with_derived(estimates, layout.quantities(), derived)
