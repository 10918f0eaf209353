"""Whole fits of simulated data at the limits that the manual states, each in a process of its own."""

from collections.abc import Iterator

from .measures import Row, whole_fit

LIMITS = {
    "1,000 occasions": ("jolly-seber", {"occasions": 1000, "N": 20_000, "phi": 0.9}),
    "2,000 regions": ("regional-jolly-seber", {"regions": 2000, "expected": 40_000}),
    "20,000 regions": ("regional-jolly-seber", {"regions": 20_000, "expected": 200_000}),
    "1,000 regions in a line": ("spatial-jolly-seber", {"regions": 1000, "N": 4000}),
    "10,000 exact counts": ("growth", {"years": 10_000}),
    "10,000 noisy counts": ("state-space", {"years": 10_000}),
    "100 indices": ("surplus-production", {"indices": 100}),
    "10,000 periods": ("depletion", {"periods": 10_000, "q": 1e-5, "N": 100_000}),
    "30 states": ("multi-state", {"states": 30}),
    "100,000 sites times years": ("site-counts", {"sites": 3333, "years": 30, "missing": 0.5}),
    "20,000 ages times years": ("catch-at-age", {"years": 400, "ages": 50, "M": 0.1, "q": 5e-5}),
}


def at_the_limits() -> Iterator[Row]:
    for size, (model, settings) in LIMITS.items():
        yield whole_fit(model, **settings).memory_row(f"{model}, {size}", most=3)
