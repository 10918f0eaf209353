"""The public functions that run simulation studies, and gather their results."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from .._analysis import Analysis
from .._errors import InputError, warn
from ..engine.runtime.devices import asking_for
from ..engine.spec.settings import DEVICE
from ..report.study_methods import of_study
from ..studies import designs, runner, store
from ..studies.performance import summarise
from ..studies.store import Folder
from ..tables.staging import Output, check_writable, staged
from .fits import ModelLike


def study(
    design: ModelLike | os.PathLike[str] | Mapping[str, object],
    *,
    out: str | os.PathLike[str],
    scenario: int | Sequence[int] | None = None,
    shard: str | None = None,
    scheduler: str | None = None,
    device: Literal["cpu", "gpu"] | None = None,
    report: bool = True,
    quiet: bool = False,
    **keys: object,
) -> Analysis:
    """Run a simulation study, or resume one, and return its performance measures.

    Args:
        design: A built-in study's name, a TOML file, the same as a dictionary, or the model to study.
        out: The folder in which results are saved as they come.
        scenario: Run only these scenarios, counting from 1.
        shard: "i/n" runs the i-th of n equal parts, for a job array.
        scheduler: The address of a Dask scheduler to run on.
        device: Where to fit. By default a scenario goes to a GPU if there is one, and it has many replicates left.
        report: Whether to write `report.html`.
        quiet: Do not show progress.
        **keys: Keys of the design, which override its own: `model`, `simulator`, `simulate`, `vary`, `scenarios`,
            `fit`, `compare`, `parameters`, `replicates`, `seed`, `calibrate`, `checks` and `target`.
    """

    plan = designs.as_stored(designs.read_design(design, keys), Path(out))
    wanted, device = runner.select(plan, scenario, shard), DEVICE.check(device)
    check_writable(out, store.FILES, [design])
    folder = Folder.create(Path(out), plan.outline)
    with asking_for(device):
        runner.run(plan, wanted, folder, scheduler=scheduler, quiet=quiet)
    return _summarised(folder, report)


def merge(*folders: str | os.PathLike[str], out: str | os.PathLike[str], report: bool = True) -> Analysis:
    """Gather the results of one study from the folders of its shards into `out`, and summarise them.

    With no folders, summarise what `out` holds.
    """

    sources = [Folder.open(Path(folder)) for folder in folders]
    widest = max((source.outline for source in sources), key=lambda outline: len(outline["scenarios"]), default=None)
    merged = Folder.create(Path(out), widest) if widest else Folder.open(Path(out))
    for source in sources:
        merged.absorb(source)
    return _summarised(merged, report)


def _summarised(folder: Folder, report: bool) -> Analysis:
    refusal, replicates = None, max((number for _, number in folder.index()), default=0)
    with staged(folder.path, Output("report", replaces=["report.html"])) as scratch:
        try:
            analysis = Analysis("report", summarise(folder, scratch), of_study(folder.outline, replicates))
            analysis._write(scratch, report)
        except InputError as error:  # if every fit failed, replicates.csv still says why
            refusal = error
            if not any(scratch.iterdir()):
                raise
    if refusal:
        raise refusal
    warn(analysis.warnings)
    return analysis
