"""What the function of the multi-event model asks of its bound model."""

import math

from ...engine.lazy import Array, jnp, numpyro
from ...engine.modelling.sites import report
from ..states.bound import BoundStates
from .layout import row_name
from .matrices import cell_values


class BoundEvents(BoundStates):
    """A multi-event model, with its pattern, its data and its priors in place."""

    def rates_of_names(self) -> dict[str, Array]:
        """The rate of each of the pattern's names, which is also reported."""
        equations = self.structure.equations
        for shares, names in self.structure.dirichlet_rows:
            repeats = dict(zip(shares.names, shares.repeats))
            left = shares.room - sum(repeats[name] * self.draw(name) for name in repeats if name in equations.held)
            for name, share in zip(names, self.draw(row_name(shares))):
                self.drawn[name] = numpyro.deterministic(name, left * share / repeats[name])
                self.weigh(name, self.drawn[name])
        rates = self.rates(*equations.names)
        if self.derive and (cases := dict(self.structure.cases)):
            logits = {name: self.rate_in(name, self.survey.own.reported[name]) for name in cases}
            rows = [each for each in equations.chain.shares if not cases.keys().isdisjoint(each.names)]
            held = {name: self.draw(name) for name in equations.held}
            left_out = {name: (1.0, 0.0) for each in rows for name in each.names if name not in rates}
            chances = cell_values(rows, logits | held, left_out, equations.logits, equations.held)
            for name, shape in cases.items():
                report(**{name: jnp.broadcast_to(chances[name].ravel(), (math.prod(shape),)).reshape(shape)})
        return rates
