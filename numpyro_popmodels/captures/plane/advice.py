"""What to try when a check on the plane fails: only options that are new to the fit, and that the model accepts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import get_args

from ..._errors import InputError
from ...distributions.algorithms.activity_centres import Curve
from ...engine.diagnostics.advice import Advice, advised, remedy
from ...engine.diagnostics.standing import Alternative, Alternatives, each_choice
from ...engine.results.result import Result
from ..common.standing import ASSUMPTIONS
from .layout import PlaneLayout
from .rates import CAUGHT_HERE
from .scoring import fitted

Change = Mapping[str, str]  # options, to be laid over the fit's own
LayOut = Callable[[Result, Change], object]  # raises InputError if the model refuses the change
SIGMA_PRIOR = "Give what is known of the range of this species, in metres, as --prior 'sigma=LogNormal(MEAN,SD)'."
_MOST_TRIED, _MOST_OFFERED = 6, 2  # of the columns of one file


@dataclass(frozen=True)
class Advisor:
    """Gives the advice for each failed check of one fit. It is empty where there is none."""

    result: Result
    layout: PlaneLayout
    lay_out: LayOut

    def _accepts(self, change: Change) -> bool:
        try:
            self.lay_out(self.result, change)
        except InputError:
            return False
        return True

    def _adding(self, names: list[str], *rates: str) -> Change:
        """Add variables to some rates' formulas, wherever they are not there already."""
        change = {}
        for rate in rates:
            formula = self.layout.plans[rate].formula
            if new := [name for name in names if formula is None or name not in formula.names]:
                terms = " + ".join(name if name.isidentifier() else f"`{name}`" for name in new)
                change[rate] = f"{formula.text} + {terms}" if formula else f"~ {terms}"
        return change

    def _adding_each(self, columns: Mapping[str, object], *rates: str) -> list[Change]:
        """A change for each of the first few columns that these rates could use, and do not."""
        changes = filter(None, (self._adding([name], *rates) for name in islice(columns, _MOST_TRIED)))
        return list(islice(filter(self._accepts, changes), _MOST_OFFERED))

    def _longer_tail(self) -> Change:
        return {} if self.layout.curve == "hazard-exponential" else {"detection": "hazard-exponential"}

    def _try(self, *changes: Change) -> Advice:
        return advised("Try {}.", [remedy(**change) for change in changes if change and self._accepts(change)])

    def uneven_traps(self) -> Advice:
        """Advice for traps that catch more animals, or fewer, than the model allows."""
        data = self.layout.data
        usage = "If some traps were not always working, give their usage. " if data.usage.all() else ""
        covariates = self._adding_each(data.trap_covariates, "p") + self._adding_each(data.mask_covariates, "density")
        return usage + self._try(*covariates, self._adding(["x", "y"], "density"))

    def uneven_occasions(self) -> Advice:
        """Advice for occasions that differ in their detections."""
        by_session = self._adding(["session"], "density") if len(self.layout.data.sessions) > 1 else {}
        return self._try(self._adding(["time"], "p"), by_session)

    def trend(self) -> Advice:
        """Advice for detections that rise or fall through a session."""
        return self._try(self._adding(["caught_before"], "p"), self._adding(["time"], "p"))

    def unlike_animals(self) -> Advice:
        """Advice for animals that differ in how easily they are detected."""
        unknown = "If their sex is known, give it as a column, and add it to --p and --sigma. "
        unknown *= not self.layout.data.traits
        return unknown + self._try(*self.by_traits(), self._adding(["mixture"], "p"))

    def by_traits(self) -> list[Change]:
        """The changes that let detection, and its scale, depend on a trait of the animals."""
        return self._adding_each(self.layout.data.traits, "p", "sigma")

    def long_move(self) -> Advice:
        """Advice for an animal that moved further than the detection curve allows."""
        return self._try(self._longer_tail())

    def trap_response(self) -> Advice:
        """Advice for detection that changes once an animal has been caught."""
        return self._try(self._adding(["caught_before"], "p") or self._adding(["caught_last"], "p"))

    def same_trap(self) -> Advice:
        """Advice for animals that keep returning to one trap."""
        return self._try(self._adding([CAUGHT_HERE], "p"), self._adding(["mixture"], "sigma"), self._longer_tail())

    def sigma_prior(self) -> str:
        """How to give a prior for sigma, which under a formula is one for its intercept."""
        if self.layout.plans["sigma"].formula is None:
            return SIGMA_PRIOR
        return "Give what is known of the log of sigma, in metres, as --prior 'beta_sigma[Intercept]=Normal(MEAN,SD)'."


# By the code of a check, what its remedies change.
_ASSUMPTIONS = ASSUMPTIONS | {
    "buffer": "the buffer",
    "cell": "the size of the cells",
    "by-trap": "how density or detection varies between traps",
    "by-occasion": "how detection varies between occasions",
    "heterogeneity": "how animals differ in detection",
    "same-trap": "why animals return to the same traps",
    "long-move": "the detection curve",
    "few-movers": "how it was estimated",
    "detector": "the kind of detector",
}


def plane_alternatives(lay_out: LayOut) -> Alternatives:
    """The other detection curves, and differences between animals in any traits that the data hold."""

    def standing(result: Result) -> list[Alternative]:
        by_traits = Advisor(result, fitted(result).layout, lay_out).by_traits()
        return [
            *each_choice("the detection curve", "detection", get_args(Curve)),
            *(Alternative(_ASSUMPTIONS["heterogeneity"], change) for change in by_traits),
        ]

    return Alternatives(standing, _ASSUMPTIONS, words=lambda _, row: (row, " per hectare"))
