"""Tell the files that the package wrote from a user's own, which must never be lost.

A fit's and a study's files are known by their content. The rest, such as an analysis's tables and simulated data, are
listed with their digests in the folder's `.popmodels.json`, and so count as the user's once they are edited.
"""

import csv
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

LEDGER = ".popmodels.json"

_SUMMARY = "parameter,mean,sd,median,lower,upper,ess_bulk,ess_tail,r_hat"
_STUDY_TABLES = {
    "replicates.csv": "scenario,replicate,parameter,truth,mean,sd,median,lower,upper,rank,at_limit,converged,"
    "tries,error",
    "performance.csv": "scenario,parameter,bias,relative_bias,mae,rmse,width,coverage,replicates,failed,",
    "calibration.csv": "scenario,parameter,p_value,passed",
    "checks.csv": "scenario,check,fits,failed,rate,rate_se",
}
# Version 0.1 kept no ledger. These are how the headers of its analyses' tables begin.
_UNLISTED_ANALYSES: dict[str, str | tuple[str, ...]] = {
    "catchability": "year,",
    "cohort_correlations": "cohort,",
    "corrected_effort": "year,effort,catchability,corrected_effort",
    "curves": "curve,dic,",
    "diagnostics": "parameter,gelman_rubin,",
    "fitted": "period,catch,expected",
    "goodness_of_fit": "distance,observed,replicated",
    "hindcasts": "index,year,observed,predicted,naive",
    "learning": "year,values,r,K,precision",
    "m_array": "released,next caught",
    "m_array_expected": "released,next caught",
    "mase": "index,mase,",
    "mohns_rho": "quantity,rho",
    "outliers": "year,age,cohort,studentised",
    "peels": "last_year,B,",
    "priors": "parameter,prior_median,",
    "probabilities": "year,",
    "profile": "shape,log_likelihood",
    "projection": ("year,median,lower,upper,below_threshold", "catch,year,B_Bmsy,"),
    "recaptures_by_distance": "regions apart,",
    "residuals": "year,",
    "risk": "measure,value",
    "runs_test": "index,values,rmse,runs",
    "status": "year,catch,B,B_Bmsy,",
    "steps": "step,finding,",
}
_UNLISTED_PAGES = (
    *("curves", "diagnose", "hindcast", "learning", "priors", "project"),
    *("residuals", "retrospective", "status", "tables", "viability"),
)


class Entry(NamedTuple):
    """A listed file: the digest of what was written, the command that wrote it, and the fits that it came from."""

    digest: str
    maker: str
    fits: list[str]


def digest(path: Path) -> str:
    """Digest a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_ledger(folder: Path) -> dict[str, Entry]:
    """The folder's listed files that still exist, by name. A damaged ledger lists nothing, which only costs backups."""
    try:
        listed = {name: Entry(**entry) for name, entry in _json(folder / LEDGER)["files"].items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
    return {name: entry for name, entry in listed.items() if Path(name).name == name and (folder / name).is_file()}


def write_ledger(entries: dict[str, Entry], path: Path) -> None:
    """Write a ledger."""
    listed = {name: entry._asdict() for name, entry in sorted(entries.items())}
    about = "The files here that numpyro_popmodels wrote. If this is deleted, it backs them up before replacing them."
    path.write_text(json.dumps({"about": about, "files": listed}, indent=1) + "\n", encoding="utf-8")


def is_ours(path: Path, ledger: dict[str, Entry]) -> bool:
    """Whether the package wrote this file, and nobody has added to it since."""
    try:
        if path.is_symlink():
            return False
        if path.name in ledger and ledger[path.name].digest == digest(path):
            return True
        return _recogniser(path.name)(path)
    except (OSError, ValueError, KeyError, TypeError, IndexError, RecursionError, csv.Error):
        return False


def is_self_evident(name: str) -> bool:
    """Whether a file of this name is known by its content, and needs no place in the ledger."""
    return name in _RECOGNISERS


def unlisted_analyses(folder: Path, ledger: dict[str, Entry]) -> list[str]:
    """If the folder's fit was saved by version 0.1, the files that look like its analyses."""
    run = folder / "run.json"  # which a folder of many series lacks
    if not (run.is_file() and _json(run)["versions"]["numpyro_popmodels"].startswith("0.1.")):
        return []
    found = [f"{name}.html" for name in _UNLISTED_PAGES if is_ours(folder / f"{name}.html", {})]
    for name, header in _UNLISTED_ANALYSES.items():
        try:
            with (folder / f"{name}.csv").open(encoding="utf-8") as file:
                if file.readline(200).startswith(header):
                    found.append(f"{name}.csv")
        except (OSError, ValueError):
            continue
    return [name for name in found if name not in ledger]


def _json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def _is_posterior(path: Path) -> bool:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        return "popmodels_format" in file.attrs


def _is_page(path: Path) -> bool:
    text = path.read_text(encoding="utf-8")
    return ".verdict.caution { border-color: #E69F00" in text[:3000] and text.endswith("</body>\n</html>")


def _is_summary(path: Path) -> bool:
    """Whether a file has the summary's header over nothing but numbers, beside the fit or series that it summarises."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.reader(file)
        header = next(rows, [])
        by = header.index("parameter")
        numbers = ([float(cell or "nan") for cell in row[by + 1 :]] for row in rows)
        regular = all(len(row) == len(header) - by - 1 for row in numbers)
    titled = ",".join(header[by:]) in (_SUMMARY, f"{_SUMMARY},mode,q25,q75")
    if by:
        return titled and regular and by == len(_json(path.with_name("series.json"))["by"])
    return titled and regular and any(is_ours(path.with_name(name), {}) for name in ("run.json", "posterior.nc"))


def _is_design(path: Path) -> bool:
    stored = _json(path)
    return set(stored) == {"format", "design"} and "scenarios" in stored["design"]


def _is_study_table(path: Path) -> bool:
    with path.open(encoding="utf-8-sig") as file:
        header = file.readline(2000).rstrip("\n")
    expected = _STUDY_TABLES[path.name]
    return header == expected or (header.startswith(expected) and header.endswith(",relative_width_se"))


_RECOGNISERS: dict[str, Callable[[Path], bool]] = {
    "posterior.nc": _is_posterior,
    "run.json": lambda path: "numpyro_popmodels" in _json(path)["versions"],
    "summary.csv": _is_summary,
    "report.html": _is_page,
    "design.json": _is_design,
    "series.json": lambda path: {"format", "numpyro_popmodels", "by"} <= set(_json(path)),
    **dict.fromkeys(_STUDY_TABLES, _is_study_table),
    LEDGER: lambda path: "numpyro_popmodels" in _json(path)["about"],
}


def _is_planning(path: Path) -> bool:
    header = path.read_text(encoding="utf-8-sig").partition("\n")[0]
    return header.startswith("scenario,") and header.endswith((",within,met", ",power_se,met"))


def _recogniser(name: str) -> Callable[[Path], bool]:
    if name == "planning.csv":  # it is listed too, so that it goes when a study drops its target
        return _is_planning
    return _RECOGNISERS.get(name, _is_page if name.endswith(".html") else lambda _: False)
