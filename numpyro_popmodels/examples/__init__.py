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
    "simulated_birds": Example(
        "cormack-jolly-seber",
        "Simulated birds, with each winter's days of frost: logit phi is 0.6 + 0.3 (mass - 18) - 0.04 (frost - 20), "
        "and p is 0.5 for females and 0.7 for males.",
        {"covariates": "example:simulated_birds_winters"},
    ),
    "simulated_voles": Example(
        "closed-population", "Six nights of simulated trapping: N 150, and logit p is -1 + 0.1 (mass - 30)."
    ),
    "simulated_colonies": Example(
        "multi-state",
        "Simulated sightings at three colonies: phi 0.85, 0.75 and 0.7; p 0.6, 0.5 and 0.4; and psi, row by row, "
        "0.8, 0.15, 0.05; 0.2, 0.7, 0.1; and 0.3, 0.1, 0.6.",
    ),
    "simulated_petrels": Example(
        "multi-event",
        "Simulated sightings of breeders (1), resting birds (2) and birds of unknown state (3), with the values under "
        "[start] in the pattern misjudged_states.",
        {"pattern": "example:misjudged_states"},
    ),
    "simulated_mice": Example(
        "robust-design", "Six simulated sessions of four nights: N 150 at first, phi 0.7, p 0.35, and no emigration."
    ),
    "simulated_ducks": Example(
        "live-dead", "Simulated live-dead pairs over eight years: phi 0.65, reporting 0.25, p 0.4, fidelity 0.85."
    ),
    "simulated_nests": Example(
        "nest-survival",
        "Simulated nests, checked every four days through a period of 25: logit phi is 3.2 + 0.5 cover.",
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
    "simulated_cats": Example(
        "spatial-capture",
        "Simulated photographs at 36 camera stations: 8 cats per 100 km², lambda0 0.06, sigma 1,500 m. By chance, "
        "half as many again live near these.",
        {"traps": "example:simulated_cats_stations"},
    ),
    "nicolette_series": Example(
        "state-space",
        "Six simulated series from Nicolette (2008), Table 3.2. BH-GG is read unless --column count=NAME "
        "names another.",
        {"columns": {"count": "BH-GG"}},
    ),
    "simulated_plots": Example(
        "site-counts", "Simulated counts at 12 plots, with rain: r -0.03, 0.06 more for each unit of rain, and gaps."
    ),
    "humpback": Example(
        "mark-resight",
        "Humpback whales of the Abrolhos Bank, by the Instituto Baleia Jubarte; from Nicolette (2008), Table 4.1.",
    ),
    "simulated_richards": Example("growth", "100 simulated exact counts: Richards curve, r 0.7, K 9000, shape 0.6."),
    "simulated_fishery": Example(
        "surplus-production", "A simulated Schaefer stock with two indices: K 100,000, r 0.4, so MSY 10,000."
    ),
    "simulated_depletion": Example("depletion", "Twelve simulated removals of uneven effort: N 2,000, q 0.01, M 0."),
    "simulated_newts": Example(
        "occupancy",
        "Four simulated visits to 120 ponds: logit psi is 0.4 + 0.03 (forest - 50), and logit p is -0.2 - 0.03 "
        "(date - 120).",
    ),
    "simulated_warblers": Example(
        "n-mixture",
        "Three simulated counts at 80 points: log abundance is 1 + 0.02 (scrub - 40), and logit p is 0.5 - 0.3 wind.",
    ),
    "simulated_antelope": Example(
        "distance",
        "Simulated lines in two regions, with 1.5 and 0.8 herds per km² of 3 animals on average; sigma is 150 m.",
        {"transect": "line", "units": "m,km,km2", "truncate": 400},
    ),
    "simulated_owls": Example(
        "integrated",
        "Twenty simulated years of counts, broods and ringing. Adult survival falls from 0.7 to 0.55 in 2011; "
        "phi_young is 0.25, fecundity 2.6, immigration 0.05 and p 0.6.",
        {"marks": "example:simulated_owls_marks"},
    ),
    "snapper": Example(
        "catch-at-age",
        "Snapper, Lutjanus purpureus: numbers at age, and effort in thousands of hook-hours. From Alves et al. (1985) "
        "in Kinas (1986), Table 1.",
    ),
    "croaker": Example(
        "catch-at-age",
        "Croaker, Umbrina canosai: numbers at age by M. Haimovici, in Kinas (1986), Table 7. Effort is in trips "
        "unless --column effort=days or corrected_days is given.",
        {"columns": {"effort": "trips"}},
    ),
}

# The worked patterns of the multi-event model.
PATTERNS = {
    "misjudged_states": "Breeders and resting animals, whose state is not always told.",
    "sex_uncertain": "Males and females, whose sex is judged on some sightings, and may be misjudged.",
    "memory": "Moves that depend on the site before. It is written out for whichever 2 to 5 sites the data hold.",
    "causes_of_death": "Live recaptures, and recoveries of animals that were hunted or died naturally.",
    "tag_loss": "Two tags, whose losses need not be independent, on animals of which some have a permanent mark.",
}


def locate_pattern(name: str) -> Path:
    """Return the path of a bundled pattern."""
    if name not in PATTERNS:
        raise unknown("bundled pattern", name, PATTERNS)
    return FOLDER / "patterns" / f"{name}.toml"


def locate(name: str) -> Path:
    """Return the path of a bundled file."""
    companions = [value for example in EXAMPLES.values() for key, value in example.options.items() if key != "pattern"]
    if name not in EXAMPLES and f"example:{name}" not in companions:
        raise unknown("example", name, EXAMPLES)
    return FOLDER / f"{name}.csv"
