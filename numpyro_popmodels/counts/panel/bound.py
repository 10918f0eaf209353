"""What `site_counts` asks of its bound model: its parameters, the common shocks, and to marginalise or sample paths."""

from ...distributions.algorithms import kalman
from ...engine.lazy import Array, dist, jax, jnp, numpyro
from ...engine.modelling.bound import BoundModel
from ...engine.modelling.sites import report
from ...engine.spec.parameters import EACH
from ..common.curves import CURVES
from .system import Sites, System, correction, derived, log_counts, system
from .zeros import depths

Paths = tuple[Array, Array]  # each path's addition to r, (paths, 1), and its log N, (paths, years)


class BoundSites(BoundModel):
    """Counts at many sites, with their data and priors in place."""

    @property
    def _rate(self) -> str:
        """The name of the curve's rate of growth."""
        return CURVES[self.structure.curve][0]

    def _rate_offsets(self) -> Array:
        """Each site's rate, as a standard normal offset from the mean of all."""
        if "_rates" not in self.drawn:
            self.drawn["_rates"] = _offsets("_rates", self.arrays.real[:, 0])
        return jnp.asarray(self.drawn["_rates"])

    def parameters(self) -> dict[str, Array]:
        """Draw what `system` takes: the parameters, each formula's term, and the moments of the first log N."""
        structure = self.structure
        names = (*CURVES[structure.curve], "sigma_r", "sigma_common", "sigma_process", "sigma_obs", "scale")
        values = {name: self.draw(name) for name in names if self.has(name)}
        values |= {name: self.rate(name) for name in ("growth", "detectability") if self.has(name)}
        if lognormal := self.absorbed("N0"):
            values |= {"first_mean": lognormal[0], "first_variance": lognormal[1] ** 2}
        else:  # as in MARSS, the likelihood is maximised over the expectation of the first state, not the state itself
            first, spread = self.draw("N0"), values["sigma_process"] * (structure.maximised and structure.shared)
            values |= {"N0": first, "first_mean": jnp.log(first), "first_variance": spread**2}
        if not structure.shared and structure.curve != "exponential":
            floor, ratios = float(self._rate == "lambda"), jnp.exp(values["sigma_r"] * self._rate_offsets())
            values[self._rate + EACH] = floor + (values[self._rate] - floor) * ratios
        return values

    def with_values_for_zeros(self, parameters: dict[str, Array]) -> Sites:
        """The counts, with a sampled value below its detection limit for each zero that is imputed."""
        sites: Sites = self.arrays
        if (zeros := sites.zeros) is None:
            return sites
        flat = dist.ImproperUniform(dist.constraints.real, (), zeros.real.shape)
        offsets = jnp.asarray(numpyro.sample("_zeros", flat))
        below, log_jacobian = depths(zeros, offsets, parameters["sigma_obs"], parameters["sigma_process"])
        logs, is_zero = sites.log_limit[zeros.site, 0] - below, zeros.place >= 0
        numpyro.factor("zeros", log_jacobian + zeros.real @ logs)  # the last term is from a log to a count
        value = jnp.where(is_zero, logs[zeros.place], sites.value)
        return sites._replace(value=value, variance=jnp.where(is_zero, 0.0, sites.variance))

    def with_common_shocks(self, found: System) -> System:
        """Add the shocks that all separate paths take. NUTS samples them, and maximum likelihood marginalises them."""
        if self.structure.shared:
            return found
        if self.structure.maximised:
            return found.shocked(_integrate_common(found, self.draw("sigma_common")))
        self.drawn["common"] = _draw_common(self.arrays, found, self.draw("sigma_common"), self.draw("sigma_process"))
        return found.shocked(self.drawn["common"])

    def observe(self, found: System, counts: Sites | None = None) -> Paths | None:
        """Condition on the counts, and return the paths if they are sampled or wanted.

        A linear Gaussian model's paths are marginalised by the Kalman filter, and drawn back. Any other's are sampled,
        as standard normal offsets from the filter's approximation. `counts` are from `with_values_for_zeros`.
        """
        sites, structure, filtered = counts or self.arrays, self.structure, kalman.filtered(found.chain)
        evidence = kalman.log_evidence(filtered)
        if not (structure.linear or structure.imputed):
            for_rates = 0 * sites.real if structure.shared else self._rate_offsets()[:, None]
            paths = kalman.paths(filtered, for_rates, _offsets("_paths", sites.anchor))
            numpyro.factor("counts", evidence + correction(sites, structure, found, paths[1]))
            return paths
        at_values = log_counts(sites, "lognormal", False, found.chain.value + found.offset, found.variance)
        numpyro.factor("counts", evidence + at_values.sum())
        if (key := self.key()) is None:
            return None
        size = (len(sites.anchor), sites.anchor.shape[1] + 1)
        normals = jnp.zeros(size) if structure.maximised else jax.random.normal(key, size)
        return kalman.paths(filtered, normals[:, :1], normals[:, 1:])

    def _report_offsets(self, paths: Paths, parameters: dict[str, Array]) -> None:
        """Report the offsets from which the plain NumPyro function, which imputes no zeros, makes the same paths."""
        found = system(self.arrays, self.structure, parameters)
        if not self.structure.shared:
            found = found.shocked(self.drawn["common"])
        for_rates, for_states = kalman.offsets_of(kalman.filtered(found.chain), *paths)
        report(_paths=for_states, **{} if "_rates" in self.drawn else {"_rates": for_rates[:, 0]})

    def report_paths(self, paths: Paths | None, parameters: dict[str, Array]) -> None:
        """Report the `trend`, the `index` and the abundances, and each site's own rate of growth."""
        if paths is None or not self.derive:
            return
        if self.structure.imputed:
            self._report_offsets(paths, parameters)
        quantities = derived(self.arrays, self.structure.shared, paths[1], parameters.get("scale"))
        if not self.structure.shared:
            own = self._rate + EACH
            report(**{own: parameters.get(own, parameters[self._rate] + paths[0][:, 0])})
        report(**{name: each for name, each in quantities.items() if name not in parameters})


def _offsets(name: str, like: Array) -> Array:
    return jnp.asarray(numpyro.sample(name, dist.Normal().expand(like.shape).to_event(like.ndim)))


def _draw_common(sites: Sites, found: System, sigma_common: Array, sigma_process: Array) -> Array:
    """Sample the common shocks as offsets from roughly their posterior, which mix whatever the counts say."""
    guide, active, sigma = sites.guide, sites.moves[1:] > 0, jnp.maximum(sigma_common, 1e-9)
    assert guide is not None

    def guided(offsets: Array) -> tuple[Array, Array]:
        variances = [sigma_process**2, found.variance.mean(), found.chain.spread.mean(), jnp.ones(())]
        gain = 1 / (jnp.stack(variances) @ guide.weights + 1e-12)
        growth = (found.growth * sites.real).sum(0)[:-1] / sites.real.sum()
        variance = 1 / (gain * guide.information + sigma**-2)
        mean = variance * gain * (guide.information_vector - guide.information * (growth @ guide.directions))
        return guide.directions @ (mean + jnp.sqrt(variance) * offsets), (active * jnp.log(variance)).sum() / 2

    shocks = dist.Normal(jnp.zeros(len(active)), sigma, validate_args=False).mask(active).to_event(1)
    return active * jnp.asarray(numpyro.sample("common", shocks, infer={"parameterisations": {"guided": guided}}))


def _integrate_common(found: System, sigma_common: Array) -> Array:
    """Marginalise the common shocks: return their mean, and add what turns the likelihood there into its integral."""
    information, vector = kalman.of_common_shocks(kalman.filtered(found.chain))
    variance = sigma_common**2
    root = jnp.linalg.cholesky(jnp.eye(len(vector)) + variance * information)
    scaled = jax.scipy.linalg.cho_solve((root, True), vector)
    numpyro.factor("common_shocks", -variance * (scaled @ scaled) / 2 - jnp.log(jnp.diag(root)).sum())
    report(common=variance * scaled)
    return variance * scaled
