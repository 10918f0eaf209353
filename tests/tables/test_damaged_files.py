"""Seeded fuzz of the readers of each layout: a damaged file is read or refused, and never raises anything else."""

import re

import numpy as np
import pytest
from helpers import FAULTS

import numpyro_popmodels as pop
from numpyro_popmodels import models

LAYOUTS, FILES = FAULTS / "layouts", FAULTS / "files"
TOKENS = [
    "",
    "0",
    "1",
    "2",
    "-1",
    "0.5",
    "9999",
    "1e9",
    "NA",
    "x",
    "dead",
    "2011",
    "2020-02-30",
    "/",
    ";",
    "\n",
    ",",
    "NONE",
]
M_ARRAY = "age,year,2002,2003,2004,never\n" + "".join(
    f"{age},2001,5,2,1,30\n{age},2002,0,6,2,25\n{age},2003,0,0,7,28\n" for age in ("juvenile", "adult")
)
RECOVERIES = "year,ringed,2001,2002,2003\n2001,90,5,2,1\n2002,80,,6,2\n2003,70,,,7\n"
COLLARS = (
    "id,start,end,fate\na,2021-01-04,2021-02-01,dead\nb,2021-01-09,2021-03-01,alive\nc,2021-01-04,2021-01-20,dead\n"
)

# The model, its files by option, and any other options.
NESTS = (
    "FirstFound,LastPresent,LastChecked,Fate,Freq,AgeFound,cover\n1,8,8,0,1,2,0.5\n3,5,9,1,2,1,0.2\n4,9,9,0,1,3,0.7\n"
)
DATED_NESTS = "nest,found,last active,last checked,fate\na,2020-05-01,2020-05-09,2020-05-09,hatched\n"
DATED_NESTS += "b,2021-05-03,2021-05-05,2021-05-09,failed\nc,2021-05-04,2021-05-20,2021-05-20,hatched\n"
TAGS = 'ch,perm\n"++,+-,0",no\n"++,0,--",yes\n"0,++,-+",no\n"++,++,0",yes\n'
SAMPLES = {
    "m-array": ("cormack-jolly-seber", {"data": M_ARRAY}, {"phi": "~ age"}),
    "recoveries": ("live-dead", {"data": RECOVERIES}, {}),
    "MARK's recoveries": ("live-dead", {"data": LAYOUTS / "recovery_matrix.inp"}, {}),
    "MARK's known fates": ("live-dead", {"data": LAYOUTS / "known_fate_summary.inp"}, {}),
    "totals": ("closed-population", {"data": "n,m,M\n48,0,0\n33,2,48\n49,10,79\n38,5,116\n"}, {}),
    "a digit a year": ("live-dead", {"data": "ch,freq\n1100,3\n0102,2\n0010,9\n1000,8\n"}, {"layout": "years"}),
    "ringed birds": ("live-dead", {"data": FILES / "dead_flag_animal/data.csv"}, {}),
    "collars": ("live-dead", {"data": COLLARS}, {}),
    "weekly collars": ("live-dead", {"data": FILES / "known_fate_weekly/data.csv"}, {"encounters": "known-fate"}),
    "wide collars": ("live-dead", {"data": FILES / "AD_wide/data.csv"}, {}),
    "no header": ("multi-state", {"data": "0 2 1 0 F\n1 0 1 1 M\n0 1 0 2 M\n2 2 0 1 F\n"}, {}),
    "dead state": ("multi-state", {"data": FILES / "dead_state/data.csv"}, {"dead": "dead"}),
    "retagged": (
        "cormack-jolly-seber",
        {"data": FILES / "retag/data.csv", "covariates": FILES / "winter_labels/covariates.csv"},
        {},
    ),
    "seasons": ("robust-design", {"data": FILES / "year_season/data.csv"}, {}),
    "sites": (
        "site-counts",
        {"data": FILES / "cols_observers/data.csv", "covariates": FILES / "colony_key/covariates.csv"},
        {},
    ),
    "zeros": ("site-counts", {"data": FILES / "zero_not_surveyed/data.csv"}, {}),
    "visits": (
        "occupancy",
        {"data": "site,y.1,y.2,cover,wind.1,wind.2\na,0,0,5,1,2\nb,1,NA,7,3,NA\nc,0,2,9,1,4\n"},
        {"p": "~ wind"},
    ),
    "visits by date": (
        "n-mixture",
        {
            "data": "site,year,date,count\na,2001,2001-05-01,2\na,2001,2001-05-09,0\n"
            "a,2002,2002-05-03,1\nb,2002,2002-05-03,0\n"
        },
        {},
    ),
    "cameras": (
        "occupancy",
        {
            "data": "station,species,date\nA,fox,2020-03-02\nB,fox,2020-03-09\nB,hare,2020-03-10\n",
            "traps": "station,start,end,cover\nA,2020-03-01,2020-03-17,5\nB,2020-03-05,2020-03-21,9\n",
        },
        {"species": "fox", "occasion_days": 7},
    ),
    "distances": (
        "distance",
        {
            "data": "Region.Label,Area,Sample.Label,Effort,distance,size\nn,5,1,2,10,1\nn,5,1,2,35,4\n"
            "n,5,2,1,NA,NA\ns,2,3,3,90,2\n"
        },
        {"transect": "line", "units": "m,km,ha", "truncate": "5%", "sigma": "~ size"},
    ),
    "bands": (
        "distance",
        {"data": "site,y.1,y.2\na,1,0\nb,3,2\nc,0,0\n"},
        {"transect": "point", "units": "m,ha", "bins": "0,50,90"},
    ),
    "demography": (
        "integrated",
        {
            "data": "year,count,broods,young\n2001,30,10,31\n2002,NA,9,25\n2003,35,NA,NA\n2004,33,8,20\n",
            "marks": "age,released,2002,2003,2004,never\njuvenile,2001,5,1,0,30\njuvenile,2002,0,4,2,31\n"
            "juvenile,2003,0,0,6,28\nadult,2001,7,2,0,9\nadult,2002,0,8,1,12\nadult,2003,0,0,9,14\n",
        },
        {"fecundity": "~ density"},
    ),
    "ICES": ("surplus-production", {"data": FILES / "ices/data.csv"}, {}),
    "secr": (
        "spatial-capture",
        {"data": LAYOUTS / "secr/capt_xy.txt", "traps": LAYOUTS / "secr/trap_slash_tight.txt"},
        {},
    ),
    "secr's blocks": (
        "spatial-capture",
        {
            "traps": LAYOUTS / "secr/trap_blocks.txt",
            "data": LAYOUTS / "secr/capt.txt",
            "mask": LAYOUTS / "secr/mask_write.txt",
        },
        {},
    ),
    "Camtrap DP": (
        "spatial-capture",
        {"data": LAYOUTS / "camtrapdp_observations.csv", "traps": LAYOUTS / "camtrapdp_deployments.csv"},
        {},
    ),
    "nests": ("nest-survival", {"data": NESTS}, {"phi": "~ Age + cover", "period": 5}),
    "dated nests": ("nest-survival", {"data": DATED_NESTS}, {}),
    "MARK's nests": (
        "nest-survival",
        {"data": "Nest Survival Group=1;\n1 8 8 0 1 2.5;\n3 5 9 1 2 1;\n4 9 9 0 1 3;\n"},
        {},
    ),
    "frequencies": ("closed-population", {"data": "captures,freq\n1,9\n2,5\n3,0\n4,1\n"}, {"occasions": 6}),
    "events": ("multi-event", {"data": TAGS}, {"pattern": "example:tag_loss"}),
    "pairs with states": ("multi-state", {"data": "ch,freq\nA0B100,5\nB00001,3\n00A0B0,7\nA10000,2\n"}, {}),
    "moves": (
        "multi-state",
        {"data": "ch,freq\nAB0,5\nBAA,3\n0AB,7\nA00,2\n", "covariates": "state,to,distance\nA,B,4\nB,A,6\n"},
        {"psi": "~ distance"},
    ),
    "camtrapR": (
        "spatial-capture",
        {"data": LAYOUTS / "seasons_records.csv", "traps": LAYOUTS / "seasons_stations.csv"},
        {},
    ),
}


def damaged(text, rng):
    """The text with a few cells replaced, a line dropped or repeated, or its end cut off."""
    pieces = re.split(r"([,\s;]+)", text)
    for place in 2 * rng.integers(0, len(pieces) // 2 + 1, rng.integers(0, 3)):
        pieces[place] = rng.choice(TOKENS)
    lines = "".join(pieces).split("\n")
    line = int(rng.integers(len(lines)))
    changes = [lines, lines[:line] + lines[line + 1 :], lines[: line + 1] + lines[line:], lines[: line + 1]]
    return "\n".join(changes[rng.integers(4)])


def try_damaged(write, sample, seeds):
    model, files, options = SAMPLES[sample]
    record, outcomes = models._RECORDS[model], set()
    texts = {name: file if isinstance(file, str) else file.read_text() for name, file in files.items()}
    for rng in map(np.random.default_rng, seeds):
        chosen = rng.choice(list(texts))
        paths = {
            name: write(damaged(text, rng) if name == chosen else text, f"{name}.txt") for name, text in texts.items()
        }
        try:
            data, _ = record.settle(paths.pop("data"), paths | options)
            outcomes.add(len(data.to_frame()) > 0)
        except pop.InputError as error:
            assert "\n" not in str(error)
    assert outcomes == {True}


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_damaged_file_is_read_or_refused(write, sample):
    try_damaged(write, sample, range(20))


@pytest.mark.slow
@pytest.mark.parametrize("sample", SAMPLES)
def test_many_more_damaged_files_are_read_or_refused(write, sample):
    try_damaged(write, sample, range(20, 500))
