"""What formulas cost: in the number of animals, and beside the plain model."""

import statistics
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpyro_popmodels as pop

from .cases import COVARIATE
from .measures import Row, fit_seconds, gradient_cost, process

_FACTORS = {"phi": "~ group * transient + time", "p": "~ group + caught_last"}


def cost() -> Iterator[Row]:
    """Factors alone, and then one continuous covariate of 10,000 animals on 20 occasions."""
    samples = [pop.simulate(COVARIATE.model, N=[size, size], occasions=10)[0] for size in (1000, 100_000)]
    timers = [gradient_cost(COVARIATE.model, data, **_FACTORS)[0] for data in samples]
    small, large = map(statistics.median, zip(*([timer() for timer in timers] for _ in range(5))))
    yield Row(
        "factors, 100 times the animals: a gradient",
        f"{1e6 * small:.0f} and {1e6 * large:.0f} µs",
        large / small,
        most=1.2,
    )
    for model in ("cormack-jolly-seber", "jolly-seber"):
        for plain, formula in (("constant", "~ mass"), ("time", "~ time + mass")):
            base, own = (fit_seconds(model, lambda _: replace(COVARIATE.data), phi=phi) for phi in (plain, formula))
            yield Row(f"{model}: {formula} over {plain}", f"{own:.2f} and {base:.2f} s", own / base, most=20)
    with tempfile.TemporaryDirectory() as scratch:
        COVARIATE.data.to_frame().to_csv(path := Path(scratch, "data.csv"), index=False)
        for model in ("cormack-jolly-seber", "jolly-seber"):
            words = ["fit", model, str(path), "--phi", "~ time + mass", "--out", str(Path(scratch, model))]
            seconds, peak = process([sys.executable, "-m", "numpyro_popmodels", *words])
            yield Row(
                f"{model}: the command's peak memory, in GB", f"{seconds:.0f} s with its report", peak / 1024, most=1
            )
