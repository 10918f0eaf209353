"""The sampler's settings."""

from dataclasses import dataclass

from .options import Option, number, settle

MAX_TREE_DEPTH = 10

SEED = Option("seed", "seed of the random numbers (default 0)", number(0, 2**53 - 1, whole=True), 0, metavar="N")
SAMPLING = (
    SEED,
    Option("chains", "number of chains (default 4)", number(1, 256, whole=True), 4, metavar="N"),
    Option("warmup", "warm-up iterations a chain (default 300)", number(0, 10**6, whole=True), 300, metavar="N"),
    Option("draws", "first draws a chain (default 1000)", number(4, 10**6, whole=True), 1000, metavar="N"),
    Option("min_ess", "bulk and tail effective sample size to reach (default 400)", number(0), 400.0, metavar="N"),
)


@dataclass(frozen=True)
class Settings:
    """Checked values of the `SAMPLING` options."""

    seed: int
    chains: int
    warmup: int
    draws: int
    min_ess: float

    @classmethod
    def checked(cls, **given: object) -> "Settings":
        """Check the given settings, and fill in the defaults."""
        return cls(**settle(SAMPLING, given))
