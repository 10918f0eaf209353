"""`site-counts` laid out for one data set: its arrays, its parameters, and the rough fit that guides the sampler."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace

import numpy as np

from ..._errors import InputError, how_many, listing, quoted
from ...distributions.algorithms import kalman
from ...engine.lazy import special
from ...engine.spec.formulas.regression import Regression
from ...engine.spec.parameters import EACH, Axis, Parameter, Quantity, Request, Site, pad
from ...engine.spec.priors import prior
from ..common.count_errors import error_warnings, log_variances, refuse_unsuitable_counts
from ..common.covariates import count_regressions, widened
from ..common.curves import CURVES
from ..common.layout import Rough, slope_weights
from ..common.site_totals import LOGLINEAR, SERIAL, base_place, site_weights
from ..data import SiteCounts
from .system import CommonGuide, Sites, system
from .zeros import zeros_of

MOST_KEPT = 4000  # sites times years, beyond which N is not kept for each
MOST_CELLS, _MOST_YEARS, _MOST_WORK = 100_000, 500, 20_000_000
SMALL_COUNT = 5  # a count below which its log is far from normal
_ROUGH_R = 0.03


@dataclass(frozen=True, eq=False)
class SiteLayout:
    """Counts at sites under the model's options."""

    data: SiteCounts
    request: Request

    @cached_property
    def present(self) -> np.ndarray:
        return np.isfinite(self.data.counts)

    @cached_property
    def structure(self) -> SimpleNamespace:
        """What the program is compiled for. If the model is `linear` and Gaussian, its paths are integrated out.

        So they are if it would be but for zeros, whose values are then `imputed`. A plain NumPyro function samples the
        paths instead.
        """
        options = self.request.options
        censored = options["observation"] == "lognormal" and bool((self.data.counts == 0).any())
        straight = options["curve"] in ("exponential", "gompertz")
        return SimpleNamespace(
            shared=options["structure"] == "shared" or len(self.data.sites) == 1,
            curve=options["curve"],
            observation=options["observation"],
            censored=censored,
            linear=straight and options["observation"] == "lognormal" and not censored,
            imputed=straight and censored and self.request.padded,
            maximised=self.request.method == "mle",
        )

    @cached_property
    def limits(self) -> np.ndarray:
        """(S, 1): the smallest count above zero. Indices may differ in scale, so each has its own."""
        counts = self.data.counts
        least = np.where(counts > 0, counts, np.inf).min(1, keepdims=True)
        return np.broadcast_to(
            self.request.options["detection_limit"] or (least if (counts % 1 > 0).any() else least.min()), least.shape
        )

    @cached_property
    def regressions(self) -> dict[str, Regression]:
        return count_regressions(self.data, self.request.options, self.structure.shared)

    def refuse_unsuitable(self) -> None:
        data, structure, limit = self.data, self.structure, self.request.options["detection_limit"]
        sites, years = data.counts.shape
        if data.within or self.request.options.get(SERIAL.name):
            option = "--within" if data.within else SERIAL.flag
            raise InputError(f"{option} is only for --structure {LOGLINEAR}. Give that too, or drop it.")
        if (again := int((self.present.sum(1) - 1).sum())) < 3:
            raise InputError(
                f"{data.source} has {how_many(again, 'repeat count')} of a site, too few. It needs at least 3."
            )
        if sites * years > MOST_CELLS or (
            not structure.shared and (years > _MOST_YEARS or sites * years**2 > _MOST_WORK)
        ):
            raise InputError(
                f"{sites:,} sites in {years:,} years are too many: the limits are {MOST_CELLS:,} sites times years, "
                f"and for separate paths {_MOST_YEARS} years and {_MOST_WORK:,} sites times years squared. Give "
                f"--structure {LOGLINEAR}, or fit them in parts."
            )
        refuse_unsuitable_counts(data, structure.observation, limit)
        if self.request.options["separate"] and structure.observation == "poisson":
            raise InputError(
                "Poisson counts have no sigma_obs. Drop --separate, or give --observation negative-binomial."
            )
        if structure.maximised and not (structure.linear and (structure.shared or structure.curve == "exponential")):
            raise InputError(
                "--method mle needs a linear Gaussian model: lognormal counts with no zero, and the exponential curve "
                "or, for a shared path, gompertz. Fit by NUTS."
            )

    # Rough values

    @cached_property
    def _raw_logs(self) -> np.ndarray:
        counts = self.data.counts
        return np.log(
            np.where(counts == 0, self.limits / 2, counts)
            if self.structure.observation == "lognormal"
            else counts + 0.5
        )

    @cached_property
    def logs(self) -> np.ndarray:
        """(S, T), the log of each count per effort, with a stand-in for a zero."""
        return self._raw_logs - np.log(self.data._efforts)

    @cached_property
    def _changes(self) -> tuple[float, float]:
        """The mean change in the logs in a year, and the spread of a change about that."""
        site, year = np.nonzero(self.present)
        same = np.diff(site) == 0
        gaps, changes = np.diff(year)[same], np.diff(self.logs[site, year])[same]
        rate = changes.sum() / gaps.sum()
        return float(rate), max(float(np.sqrt(np.mean((changes - rate * gaps) ** 2))), 0.05)

    @cached_property
    def _levels(self) -> np.ndarray:
        """Each site's log count, carried back to the first year."""
        return np.nanmean(self.logs - self._changes[0] * np.arange(len(self.data.years)), 1)

    @cached_property
    def _first(self) -> tuple[float, float]:
        """The mean and the standard deviation of a wide prior for the first log N."""
        levels = self._levels[:1] if self.structure.shared else self._levels
        return round(float(levels.mean()), 2), round(float(2 * np.sqrt(2 + levels.var())), 2)

    @cached_property
    def _rough(self) -> tuple[Sites, np.ndarray, np.ndarray]:
        """The arrays without padding, and the common shocks' information matrix and vector under rough parameters.

        A small count is replaced by the normal curve that is most like its likelihood where the path then lies.
        """
        data, structure, (rate, noise), years = self.data, self.structure, self._changes, len(self.data.years)
        counts, counted, paths = np.nan_to_num(data.counts), data._counted, 1 if structure.shared else len(data.sites)
        whole = structure.observation != "lognormal"
        small = self.present & (counts < SMALL_COUNT if whole else counts == 0)
        sites = Sites(
            counts,
            self.present,
            np.log(data._efforts),
            np.nan_to_num(self._raw_logs),
            1 / (counts + 0.5) if whole else log_variances(data) + 0.5 * small,
            np.log(self.limits),
            np.zeros((paths, years)),
            np.ones((paths, 1)),
            1.0 * (np.arange(years) > 0),
            slope_weights(counted),
            1.0 * (np.arange(years) == np.flatnonzero(counted)[-1]),
            1.0 * (np.arange(years) == base_place(data, self.request.options)),
            site_weights(data, self.request.options)[:, None],
        )
        values = {"r": rate, "sigma_process": noise / 3, "first_mean": self._first[0]}
        values |= {"first_variance": self._first[1] ** 2, "sigma_obs": noise / 2 * (structure.observation != "poisson")}
        values |= {"scale": np.exp(self._levels - self._levels[0])} if structure.shared else {"sigma_r": _ROUGH_R}
        arrays, line = {name: np.asarray(each) for name, each in values.items()}, SimpleNamespace(**vars(structure))
        line.curve, information, vector = "exponential", np.zeros((0, 0)), np.zeros(0)
        for _ in range(12 if small.any() else 1):
            found = system(sites, line, arrays)
            if not structure.shared:
                information, vector = map(np.asarray, kalman.of_common_shocks(kalman.filtered(found.chain)))
                found = found.shocked(np.linalg.solve(information + np.eye(years - 1) * (3 / noise) ** 2, vector))
            mean, variance = kalman.smoothed(kalman.filtered(found.chain))
            value, spread = self._matched(sites, np.asarray(mean + found.offset), np.minimum(variance, 2.0))
            sites = sites._replace(
                anchor=mean,
                value=np.where(small, (sites.value + value) / 2, sites.value),
                variance=np.where(small, np.sqrt(sites.variance * spread), sites.variance),
            )
        return sites, information, vector

    def _matched(self, sites: Sites, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.structure.observation != "lognormal":
            expected = np.exp(np.clip(mean + variance / 2, -6, 40))
            return mean + np.minimum(sites.counts / expected - 1, 3.0), 1 / expected
        error = np.sqrt(variance + self._changes[1] ** 2 / 4)
        room = np.clip((sites.log_limit - mean) / error, -30, 3)
        hazard = np.exp(-(room**2) / 2 - special.log_ndtr(room)) / np.sqrt(2 * np.pi)
        return mean - error / (hazard + room), error**2 / (hazard * (hazard + room))

    def _guide(self, size: int) -> CommonGuide:
        (sites, information, vector), (rate, noise) = self._rough, self._changes
        lengths, directions = np.linalg.eigh(information)
        lengths, share = np.maximum(lengths, 0.0), self.present.mean()
        roughness = (np.diff(directions, axis=0, prepend=0, append=0) ** 2).sum(0) / share
        steady = directions.sum(0) ** 2 * (self.structure.curve == "exponential")
        weights = np.stack(
            [np.ones(len(lengths)), roughness, steady, roughness * np.median(sites.variance[self.present])]
        )
        weights /= [noise**2 / 9, noise**2 / 4 * (self.structure.observation != "poisson"), _ROUGH_R**2, 1] @ weights
        vector = directions.T @ vector + lengths * directions.sum(0) * rate
        return CommonGuide(
            pad(directions, size, size), pad(lengths, size), pad(vector, size), pad(weights, size, fill=1)
        )

    # Arrays and parameters

    @cached_property
    def site_axis(self) -> Axis:
        return Axis.of("site", self.data.sites, self.request.size(len(self.data.sites)))

    @cached_property
    def year_axis(self) -> Axis:
        return Axis.of("year", self.data._times, self.request.size(len(self.data.years)))

    @cached_property
    def sites(self) -> Sites:
        bare, count, years = self._rough[0], self.site_axis.size, self.year_axis.size
        paths = 1 if self.structure.shared else count
        sizes = dict.fromkeys(Sites._fields[:5], (count, years)) | dict.fromkeys(
            ("moves", "trend_weights", "last", "base"), (years,)
        )
        sizes |= {"log_limit": (count, 1), "weights": (count, 1), "real": (paths, 1)}
        anchor = np.pad(bare.anchor, ((0, paths - len(bare.anchor)), (0, years - len(bare.moves))), "edge")
        padded = bare._replace(anchor=anchor, **{name: pad(getattr(bare, name), *own) for name, own in sizes.items()})  # type: ignore[arg-type]
        guide = None if self.structure.shared or self.structure.maximised else self._guide(years - 1)
        room = self.request.size(int((self.data.counts == 0).sum()))
        zeros = zeros_of(self.data.counts, room, (count, years)) if self.structure.imputed else None
        return padded._replace(guide=guide, zeros=zeros)

    def _curve(self) -> list[Parameter]:
        data, anchor, structure = self.data, np.asarray(self._rough[0].anchor), self.structure
        if structure.curve == "exponential":
            spread = self._changes[1] / np.sqrt(len(data.years))
            return [Parameter("r", prior("Normal", 0, 1), self._changes[0], -np.inf, spread=spread)]
        found = Rough(anchor.mean(0), data.years, self.request, data._times).curve()
        if structure.shared:
            return found
        highs = np.quantile(anchor, 0.75, axis=1)
        default = prior("LogNormal", highs.round(2), round(float(np.sqrt(1 + anchor.var(1).mean())), 2))
        own = Parameter("K", default, np.exp(highs), axes=(self.site_axis,), spread=0.2)
        return [own if each.name == "K" else each for each in found]

    @property
    def absorbs_first(self) -> bool:
        """Whether N0 has lognormal priors, which join the chain. The likelihood of one path is maximised over it."""
        given = [each for key, each in self.request.choices if key.partition("[")[0] == "N0"]
        return all(each.is_plain_lognormal for each in given) and not (
            self.structure.maximised and self.structure.shared
        )

    @cached_property
    def parameters(self) -> list[Parameter]:
        structure, noise, by_site = self.structure, self._changes[1], (self.site_axis,)

        def error(name: str, start: float, scale: float = 2 * noise) -> Parameter:
            return Parameter(name, prior("HalfNormal", float(f"{scale:.3g}")), start, closed=True, spread=0.4)

        found = self._curve()
        if not structure.shared:
            found.append(error("sigma_r", *((_ROUGH_R, 0.1) if structure.curve == "exponential" else (0.2, 0.5))))
            found.append(error("sigma_common", noise / 3))
        found.append(error("sigma_process", noise / 3))
        if structure.observation != "poisson":
            known = structure.observation == "lognormal" and bool((log_variances(self.data)[self.present] > 0).all())
            axes = by_site if self.request.options["separate"] else ()
            found.append(replace(error("sigma_obs", noise / 2), axes=axes, closed=known))
        if structure.shared and len(self.data.sites) > 1:
            fixed = np.where(np.arange(len(self.data.sites)), np.nan, 1.0)
            start = np.exp(self._levels - self._levels[0])
            found.append(Parameter("scale", prior("LogNormal", 0, 10), start, axes=by_site, known=fixed, spread=0.1))
        starts = np.exp(np.asarray(self._rough[0].anchor)[:, 0])
        first = Parameter("N0", prior("LogNormal", *self._first), starts[0], spread=0.1)
        first = first if structure.shared else replace(first, start=starts, axes=by_site)
        found.append(replace(first, kind="lognormal") if self.absorbs_first else first)
        return widened(found, self.regressions, structure.curve)

    @property
    def keeps_every_site(self) -> bool:
        return self.structure.shared or self.data.counts.size <= MOST_KEPT

    @cached_property
    def latents(self) -> list[Site]:
        structure, sites = self.structure, self.sites
        real, moves, found = np.asarray(sites.real) > 0, np.asarray(sites.moves) > 0, []
        if not structure.shared and not structure.maximised:
            found.append(Site("common", moves[1:]))
        samples_paths = not (structure.linear or structure.imputed)
        if not structure.shared and (samples_paths or structure.curve != "exponential"):
            found.append(Site("_rates", real[:, 0]))
        if samples_paths:
            found.append(Site("_paths", real & np.append(True, moves[1:])))
        if sites.zeros is not None:
            found.append(Site("_zeros", np.asarray(sites.zeros.real) > 0))
        return found

    @cached_property
    def quantities(self) -> list[Quantity]:
        structure, by_year, by_site = self.structure, (self.year_axis,), (self.site_axis,)
        found = [Quantity("trend", judged=True, leading=True, low=-100.0)]
        if structure.shared:
            found += [Quantity("N", by_year, judged=True), Quantity("index", by_year)]
        else:
            steps = Axis.of("step", self.year_axis.labels[:-1], self.year_axis.size - 1)
            found += [
                Quantity("N_total", by_year, judged=True),
                Quantity("index", by_year),
                Quantity(CURVES[structure.curve][0] + EACH, by_site, low=-np.inf),
                Quantity("trend_site", by_site, low=-100.0),
                Quantity("common", (steps,), judged=True, low=-np.inf),
                *([Quantity("N", by_site + by_year)] if self.keeps_every_site else []),
                Quantity("_last", by_site),
            ]
        found.append(Quantity("N_imputed", by_year))
        paths = (Axis.of("path", [1]),) if structure.shared else by_site
        if self.keeps_every_site and not (structure.shared or (structure.linear and structure.curve == "exponential")):
            found.append(Quantity("_rates", by_site))
        if self.keeps_every_site and not structure.linear:
            found.append(Quantity("_paths", paths + by_year))
        return found

    def warnings(self) -> list[str]:
        data = self.data
        found = error_warnings(data, self.structure.observation, self.request.options["detection_limit"], self.limits)
        if len(data.sites) == 1:
            found.append(f"There is one site, {listing(map(quoted, data.sites))}, so this is the model state-space.")
        if not self.keeps_every_site:
            found.append(
                f"With over {MOST_KEPT:,} sites times years, N is not kept for each. N_total and trend_site are, and "
                "the table sites has each one's latest N."
            )
        return found
