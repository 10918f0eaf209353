"""From the chances of detection and the transects' densities to each region's, in a program or on NumPy."""

from ...engine.lazy import Array, Numeric
from ...engine.modelling.arrays import namespace, run_sums
from ...engine.spec.parameters import EACH
from .layout import Survey


def of_detections(survey: Survey, chances: Array, sigma_by: str) -> Array:
    """Each detection's chance of being detected, (..., n), from that of whatever has a sigma."""
    return (
        chances[..., survey.detected_on]
        if sigma_by == "transect"
        else chances * namespace(chances).ones(len(survey.sizes))
    )


def mean_chance(survey: Survey, of_each: Array) -> Array:
    """The detections over the sum of 1/p, (...): the share of the groups in the covered area that were detected."""
    return survey.is_real.sum() / (survey.is_real / of_each).sum(-1)


def of_transects(survey: Survey, chances: Array, sigma_by: str) -> Array:
    """The chance of detection on each transect. If that depends on the animals, it is their mean chance."""
    return mean_chance(survey, chances)[..., None] if sigma_by == "detection" else chances


def by_region(survey: Survey, values: Array) -> Array:
    """Sum the values of the transects, along the last axis, over each region."""
    return run_sums(values, survey.region, len(survey.shares), -1)


def summed_over_detections(survey: Survey, values: Array) -> Array:
    """Sum the values of the detections over each region."""
    return run_sums(values * survey.is_real, survey.region[survey.detected_on], len(survey.shares), -1)


def modelled_densities(
    survey: Survey, density: Array, chances: Array, sigma_by: str, weights: Numeric = 1.0
) -> tuple[Array, Array]:
    """Each region's density of groups and of animals, from the expected density of groups on each transect.

    Args:
        weights: Of the detections. Exponential draws carry the doubt about the sizes and kinds of all the groups
            that comes from having seen only these (Rubin's Bayesian bootstrap).
    """
    xp, of_each = namespace(density, chances), of_detections(survey, chances, sigma_by)
    groups = by_region(survey, density * survey.covered) / by_region(survey, survey.covered)
    sums = [
        summed_over_detections(survey, weights * each)
        for each in (xp.ones_like(of_each), 1 / of_each, survey.sizes / of_each)
    ]
    # A region without a detection takes the others' groups for its own.
    seen, present, animals = (xp.where(sums[0] > 0, each, each.sum(-1, keepdims=True)) for each in sums)
    if sigma_by == "detection":
        groups = groups * mean_chance(survey, of_each)[..., None] * present / seen
    return groups, groups * animals / present


def named_densities(survey: Survey, groups: Array, animals: Array) -> dict[str, Array]:
    """The quantities that follow from each region's densities, by their names."""
    return {
        "D": animals @ survey.shares,
        "D_groups": groups @ survey.shares,
        "N_total": animals @ survey.areas,
        "D" + EACH: animals,
        "N": animals * survey.areas,
    }
