"""Whole commands on every public data set, as multiples of the README's command, with the time of each stage.

Each command has `--no-report`, and runs twice in new processes: with an empty cache, and then with what that left.
Run as a script, this module is one such command, which notes when each stage begins.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stdout
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

STAGES = ("starting", "reading", "compiling", "warm-up", "draws", "further attempts", "checks", "saving")
_OF_THE_SAMPLER = ("warming up", "sampling", "sampling further", "tuning a smaller step", "weighing peaks")
_MOST_SECONDS = 120
_README = "robust-design example:simulated_mice"


def _each(model: str, files: str, flags: str = "") -> list[str]:
    return [f"{model} {file} {flags}".strip() for file in files.split()]


def _traps(stem: str, flags: str = "") -> str:
    return f"spatial-capture {stem}_captures.csv --traps {stem}_traps.csv --mask {stem}_mask.csv {flags}".strip()


# Each collection of many series has one here. All are fitted by real-stocks, real-counts and real-removals.
COMMANDS = [
    *_each("jolly-seber", "capsid.inp chase.inp cutthroat.csv dipper.inp microtus_males.csv buntings.csv"),
    *_each("cormack-jolly-seber", "dipper.csv corys_shearwater.txt integrated/hoopoe_histories.csv"),
    *_each("closed-population", "edwards_eberhardt.csv hare.csv kanha_tigers.csv"),
    "closed-population catbird_frequencies.csv --method chao",
    *_each("robust-design", "mvole.csv possums.csv"),
    "robust-design robust.csv --intervals 0,1,0,1,0,0,0,1,0,0,0,0,1,0",
    *_each("multi-state", "geese.inp mstrata.csv sooty_shearwater.inp geese_two_sites.txt apennine_bears.txt"),
    *_each("multi-state", "shelduck.csv cormorants.csv"),
    "multi-state cormorants.csv --method mle",
    "multi-state house_finch.txt --unknown 3",
    "multi-event tag_loss.csv --pattern example:tag_loss",
    *_each("live-dead", "ld1.inp brownie.csv brownadt.inp storks.csv blackduck_known_fate.inp"),
    *_each("nest-survival", "mallard_nests.csv mallard_nests.inp"),
    _traps("secrdemo", "--detector multi"),
    _traps("ovenbird", "--detector multi"),
    _traps("black_bear"),
    _traps("black_bear", "--method mle --p ~sex+mixture --sigma ~sex"),
    _traps("spacecap_tiger", "--unit km"),
    *_each("state-space", "grizzly.csv grouse.csv house_martin.csv wild_dogs.csv"),
    "state-space isle_royale.csv --column count=Wolf",
    "state-space ../../faults/fits/constant_counts.csv",
    *_each("site-counts", "african_penguin.csv skylark.csv"),
    "site-counts harbour_seals_wa_log.csv --logs e",
    "site-counts oystercatchers.csv --where month=1",
    "site-counts oystercatchers.csv --where month=1 --observation negative-binomial",
    "site-counts oystercatchers.csv --within month --structure loglinear",
    "site-counts living_planet_birds.txt --where Binomial=Gyps_coprotheres",
    "surplus-production albacore.csv",
    "surplus-production swordfish_catch.csv --prior B_K[last]=LogNormal(-0.9,0.25)",
    *(f"surplus-production {x}_catch.csv --index {x}_cpue.csv --se {x}_se.csv" for x in ("swordfish", "bigeye")),
    *_each("depletion", "bass.csv blue_crab.csv lobster.csv"),
    "surplus-production european_stocks.csv --where Stock=anb-78ab",
    "state-space gpdd_series.csv --where series=1",
    "depletion brook_trout.csv --where sample=1",
    *_each("occupancy", "unmarked/frogs_pcru.csv unmarked/frogs_pfer.csv unmarked/crossbill_1999.csv"),
    "occupancy unmarked/woodthrush_detections.csv",
    "occupancy unmarked/crossbill_9x3.csv --seasons 9",
    *_each("n-mixture", "unmarked/mallard.csv unmarked/woodthrush_counts.csv unmarked/great_tit_2013.csv"),
    "n-mixture unmarked/ovenbird_removal.csv --protocol removal",
    "distance unmarked/wren_lines.csv --transect line --units m,km,ha",
    "distance unmarked/ducknest.csv --transect line --units m,km,km2",
    *_each("distance", "unmarked/wren_snapshot.csv unmarked/savannah_sparrow.csv", "--transect point --units m,ha"),
    "distance unmarked/island_scrub_jay.csv --transect point --units m,ha --bins 0,100,200,300",
    "distance unmarked/linetran_simulated.csv --transect line --units m,km,ha --bins 0,5,10,15,20",
    *(
        f"integrated integrated/{stem}_years.csv --marks integrated/{stem}_marray.csv"
        for stem in ("hoopoe", "hoopoe_bpa", "swallow_sargans")
    ),
]


class Timed(NamedTuple):
    """A command's seconds, in all and by stage. It has no stages if it was stopped."""

    seconds: float
    stages: dict[str, float]

    def __str__(self) -> str:
        parts = [f"{name} {self.stages[name]:.1f}" for name in STAGES if self.stages.get(name, 0) >= 0.05]
        return f"{self.seconds:.1f} s: {', '.join(parts) or 'stopped'}"


def _timed(command: str, folder: Path, scratch: Path) -> Timed:
    words = [sys.executable, "-P", __file__, str(scratch / "stages.json"), "fit", *command.split()]
    words += ["--no-report", "--quiet", "--out", str(scratch / "out")]
    began, environment = time.perf_counter(), os.environ | {"POPMODELS_CACHE": str(scratch / "cache")}
    try:
        done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, timeout=_MOST_SECONDS)
    except subprocess.TimeoutExpired:
        return Timed(_MOST_SECONDS, {})
    if done.returncode not in (0, 3):
        raise RuntimeError(f"{command}: {done.stderr.decode()[-1000:]}")
    seconds, stages = time.perf_counter() - began, json.loads((scratch / "stages.json").read_text())
    return Timed(seconds, stages | {"starting": seconds - sum(stages.values())})


def _cold_and_warm(command: str, folder: Path) -> tuple[Timed, Timed]:
    with tempfile.TemporaryDirectory() as scratch:
        cold = _timed(command, folder, Path(scratch))
        return cold, _timed(command, folder, Path(scratch)) if cold.stages else cold


def _against_the_readme(commands: Sequence[str], folder: Path, most_warm: float, most_cold: float) -> Iterator[Any]:
    """A row for the README's command, and then two for each command: with a warm cache, and with a cold one."""
    from .measures import Row

    readme = statistics.median(_cold_and_warm(_README, folder)[1].seconds for _ in range(3))
    yield Row("the README's command", f"{readme:.1f} s, warm", 1.0)
    for command in commands:
        cold, warm = _cold_and_warm(command, folder)
        yield Row(f"{command}, warm", str(warm), warm.seconds / readme, most=most_warm)
        yield Row(f"{command}, cold", str(cold), cold.seconds / readme, most=most_cold)


def whole_commands(commands: Sequence[str] = COMMANDS) -> Iterator[Any]:
    """Every public data set, and the median of the times with a warm cache."""
    from .measures import Row, public

    ratios = []
    for row in _against_the_readme(commands, public("bass.csv").parent, 5, 8):
        ratios += [row.ratio] * row.measure.endswith(", warm")
        yield row
    yield Row("the median with a warm cache", f"of {len(ratios)} commands", statistics.median(ratios), most=1.5)


def large_survey() -> Iterator[Any]:
    """A simulated survey of 200 traps, over 10,000 cells and about 500 animals, with each way of summing."""
    from numpyro_popmodels import cli

    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(None):
        commands = []
        for detector in ("multi", "proximity"):
            settings = [f"--set={each}" for each in f"rows=10 columns=20 D=13 cell=7.3 detector={detector}".split()]
            cli.main(["simulate", "spatial-capture", *settings, "--out", f"{scratch}/{detector}.csv"])
            files = f"{detector}.csv --traps {detector}_traps.csv --mask {detector}_mask.csv"
            commands.append(f"spatial-capture {files} --occasions 5 --detector {detector}")
        rows = list(_against_the_readme(commands, Path(scratch), 10, math.inf))
    yield from rows


def _staged_command(file: str, arguments: list[str]) -> int:
    """Run a command, and write its seconds by stage. Compiling includes loading programs from the cache."""
    from numpyro_popmodels import _fit, cli
    from numpyro_popmodels.engine import record
    from numpyro_popmodels.engine.inference import fitting
    from numpyro_popmodels.engine.runtime import driver, progress

    marks: list[tuple[str, float]] = []

    def mark(name: str) -> None:
        if not marks or marks[-1][0] not in ("checks", "saving") or name == "saving":
            marks.append((name, time.perf_counter()))

    def marking(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given, **named: mark(name) or function(*given, **named)

    def stage(_: object, name: str, steps: int = 0) -> None:
        if name not in _OF_THE_SAMPLER:
            return
        has_drawn = any(each == "draws" for each, _ in marks)
        mark("further attempts" if has_drawn else "draws" if name == "sampling" else "warm-up")

    def compiled(*given: Any, programs: Callable[..., Any] = driver.Driver._programs) -> Any:
        interrupted = marks[-1][0]
        marks.append(("compiling", time.perf_counter()))
        found = programs(*given)
        marks.append((interrupted, time.perf_counter()))
        return found

    with (
        patch.object(record.Model, "job", marking("reading", record.Model.job)),
        patch.object(progress.Progress, "stage", stage),
        patch.object(driver.Driver, "_programs", compiled),
        patch.object(fitting, "_classical", marking("draws", fitting._classical)),
        patch.object(fitting, "checked", marking("checks", fitting.checked)),
        patch.object(_fit.Fit, "_save", marking("saving", _fit.Fit._save)),
    ):
        status = cli.main(arguments)
    seconds = Counter[str]()
    for (name, began), (_, ended) in pairwise([*marks, ("", time.perf_counter())]):
        seconds[name] += ended - began
    Path(file).write_text(json.dumps(seconds))
    return status


if __name__ == "__main__":
    sys.exit(_staged_command(sys.argv[1], sys.argv[2:]))
