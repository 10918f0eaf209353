"""Bundled data sets, each with its credit."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._errors import unknown

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Example:
    """A bundled file, the model it suits, and the reader options it needs."""

    model: str
    credit: str
    options: dict[str, Any] = field(default_factory=dict)


EXAMPLES = {
    "harvestmen": Example(
        "jolly-seber",
        "Cave harvestmen, Eusarcus cavernicola and E. aduncus. Rebuilt from Tables 30-31 of Pezzott (2019), "
        "since the field records are not public: the totals by occasion match, and three and two animals are "
        "assumed to have been caught on occasions 4, 5 and 6.",
    ),
    "simulated_patches": Example(
        "regional-jolly-seber",
        "Simulated captures in 30 regions, with their visits table: mu 3, sigma 0.8, omega 0.8, phi 0.7, p 0.3.",
        {"visits": "example:simulated_patches_visits"},
    ),
    "simulated_stream": Example(
        "spatial-jolly-seber",
        "Simulated captures along 360 m in ten regions of unequal width: N 600, sigma 20 m, phi 0.7, p 0.3.",
        {"edges": (0, 30, 60, 80, 100, 130, 170, 220, 260, 300, 360)},
    ),
    "nicolette_series": Example(
        "state-space",
        "Six simulated series from Nicolette (2008), Table 3.2. BH-GG is read unless --column count=NAME "
        "names another.",
        {"columns": {"count": "BH-GG"}},
    ),
    "humpback": Example(
        "mark-resight",
        "Humpback whales of the Abrolhos Bank, by the Instituto Baleia Jubarte; from Nicolette (2008), Table 4.1.",
    ),
    "simulated_richards": Example("growth", "100 simulated exact counts: Richards curve, r 0.7, K 9000, shape 0.6."),
}


def locate(name: str) -> Path:
    """Return the path of a bundled file."""
    companions = [value for example in EXAMPLES.values() for value in example.options.values()]
    if name not in EXAMPLES and f"example:{name}" not in companions:
        raise unknown("example", name, EXAMPLES)
    return FOLDER / f"{name}.csv"
