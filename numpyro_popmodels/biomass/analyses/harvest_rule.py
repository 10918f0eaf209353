"""The harvest rule by which ICES gives advice from a surplus-production model.

The harvest rate is Hmsy where the biomass is at least half of Bmsy, less in proportion below that, and zero below 0.3
Bmsy. An assessment does not know the biomass, so the rule reads its median. That gives one share of Hmsy for all the
draws, and the advice is the 35th percentile of the catches that it would take from them.
"""

from typing import NamedTuple

import numpy as np

from ...engine.results.thresholds import at_least, clear_of
from ...engine.results.wording import per_cent, rounded

_TRIGGER, _LIMIT = 0.5, 0.3  # of B/Bmsy
_FRACTILE = 0.35
_RISK_WORTH_SAYING = 0.05


def share_of_hmsy(level: np.ndarray | float) -> np.ndarray:
    """The harvest rate that the rule sets at a known B/Bmsy, as a share of Hmsy."""
    return np.where(at_least(level, _LIMIT), np.minimum(level / _TRIGGER, 1.0), 0.0)


class RuleAdvice(NamedTuple):
    """What the rule makes of an uncertain stock.

    Attributes:
        level: The median B/Bmsy at the start of the year.
        below_limit: The chance that B/Bmsy is then below the limit.
        catches: For each draw, the catch at the share of Hmsy that this median sets.
    """

    level: float
    below_limit: float
    catches: np.ndarray

    @property
    def catch(self) -> float:
        """The catch that is advised."""
        return float(np.quantile(self.catches, _FRACTILE))

    def words(self, year: int, unit: str = "") -> str:
        """The advice for a year, and how the rule came to it. The `unit` follows each catch."""
        level, share = clear_of(self.level, (_LIMIT, _TRIGGER), 2), float(share_of_hmsy(self.level))
        opening = (
            f"The ICES rule advises a catch of {rounded(self.catch)}{unit} in {year}. The median B/Bmsy at the "
            f"start of that year is {level}"
        )
        if not share:
            return f"{opening}, and below {_LIMIT} the rule allows no fishing."
        rate = "Hmsy" if at_least(share, 1) else f"{clear_of(share, (1,), 2)} Hmsy"
        words = (
            f"{opening}, so the rule fishes at {rate}. The advice is the 35th percentile of the catch at that rate, "
            f"whose median is {rounded(np.median(self.catches))}{unit}."
        )
        if self.below_limit < _RISK_WORTH_SAYING:
            return words
        return f"{words} The chance that B/Bmsy is below the rule's limit of {_LIMIT} is {per_cent(self.below_limit)}."


def advise(levels: np.ndarray, catches_at_hmsy: np.ndarray) -> RuleAdvice:
    """Apply the rule to draws of B/Bmsy at the start of a year, and of the catch that Hmsy would take in it."""
    level = float(np.median(levels))
    return RuleAdvice(level, float(np.mean(~at_least(levels, _LIMIT))), share_of_hmsy(level) * catches_at_hmsy)
