"""The sample sites and reported quantities that the capture models share."""

from ..engine.lazy import Array, jnp
from ..engine.modelling.sites import BoundModel, report
from .layout import Survey, ratio_pairs
from .likelihood import Chances, history_chances, vital_rates
from .numbers import Numbers


def draw_chances(model: BoundModel, survey: Survey, entry: Array) -> Chances:
    """Draw `phi` and `p`, and return the chances by group, stratum and occasion."""
    by_time = model.structure.by_time
    phi, p = (
        value.reshape(-1, 1, *value.shape[value.ndim - varies :])
        for value, varies in zip((model.draw("phi"), model.draw("p")), by_time)
    )
    entry = entry.reshape(-1, 1, entry.shape[-1])
    return history_chances(entry, *vital_rates(phi, p, survey.intervals, survey.sampled, by_time))


def report_by_group(model: BoundModel, **quantities: Array) -> None:
    """Report quantities whose first axis is the group, dropping that axis if the animals are pooled."""
    report(**{name: values if model.structure.grouped else values[0] for name, values in quantities.items()})


def report_abundance(model: BoundModel, survey: Survey, total: Array, numbers: Numbers) -> None:
    """Report `N` and the numbers by occasion, each (G, ...), with totals, ratios and densities."""
    report_by_group(model, N=total, alive=numbers.alive, recruits=numbers.recruits, deaths=numbers.deaths[:, :-1])
    if model.structure.grouped:
        report(N_total=total.sum(), alive_total=numbers.alive.sum(0))
    if len(total) > 1:
        report(N_ratio=jnp.stack([total[a] / total[b] for a, b in ratio_pairs(len(total))]))
    if model.structure.has_area:
        report_by_group(model, density=total / survey.area, alive_density=numbers.alive / survey.area)
