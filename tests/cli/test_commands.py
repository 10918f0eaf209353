import json
import subprocess
import sys

import h5py
import pandas as pd
import pytest

import numpyro_popmodels as pop
from numpyro_popmodels.cli import main
from numpyro_popmodels.examples import EXAMPLES

pytestmark = pytest.mark.xdist_group("jolly-seber")

HARVESTMEN = ["fit", "jolly-seber", "example:harvestmen", "--group", "species", "--separate", "entry"]


def test_a_fit_prints_its_priors_and_writes_its_files(tmp_path, capsys):
    assert main([*HARVESTMEN, "--prior", "p=Beta(2,4)", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "p ~ Beta(2, 4)" in printed
    assert "Rebuilt" in printed
    assert "Rebuilt" in (tmp_path / "report.html").read_text()
    assert (
        (tmp_path / "summary.csv")
        .read_text()
        .startswith("parameter,mean,sd,median,lower,upper,ess_bulk,ess_tail,r_hat\n")
    )
    run = json.loads((tmp_path / "run.json").read_text())
    assert {"converged", "divergences", "compile_seconds", "sample_seconds", "warnings", "seed", "versions"} <= set(run)
    assert main(["diagnose", str(tmp_path), "--parameters", "p,N", "--no-report"]) == 0
    assert list(pd.read_csv(tmp_path / "diagnostics.csv")["parameter"]) == ["N[aduncus]", "N[cavernicola]", "p"]
    for wanted, rows in (
        ("entry[2]", ["entry[aduncus,2]", "entry[cavernicola,2]"]),
        ("entry[aduncus, 2],phi[1]", ["entry[aduncus,2]", "phi[1]"]),
    ):
        assert main(["diagnose", str(tmp_path), "--parameters", wanted, "--no-report"]) == 0
        assert list(pd.read_csv(tmp_path / "diagnostics.csv")["parameter"]) == rows


def test_an_unconverged_fit_is_written_says_so_and_exits_3(tmp_path, capsys):
    assert main([*HARVESTMEN, "--quiet", "--out", str(tmp_path)]) == 0
    assert (
        main([*HARVESTMEN, "--draws", "20", "--min-ess", "1e5", "--quiet", "--no-report", "--out", str(tmp_path)]) == 3
    )
    printed = capsys.readouterr()
    assert (printed.out, "has not converged" in printed.err) == ("", True)
    assert not pop.load(tmp_path).converged
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "joly-seber", "x.csv"], "Did you mean 'jolly-seber'"),
        (["fit", "jolly-seber", "absent.csv"], "Cannot read absent.csv"),
        (["fit", "jolly-seber", "example:harvestman"], "Did you mean 'harvestmen'"),
        ([*HARVESTMEN, "--prior", "pi=0.5"], "Unknown parameter 'pi'"),
        ([*HARVESTMEN, "--prior", "p"], "NAME=VALUE"),
        ([*HARVESTMEN, "--prior", "p[3]=0"], "--unsampled"),
        ([*HARVESTMEN, "--prior", "phi[2]=0"], "No valid starting point"),
        ([*HARVESTMEN, "--chains", "0"], "chains cannot be '0'"),
        ([*HARVESTMEN, "--curve", "ricker"], "Unknown option"),
        ([*HARVESTMEN, "--preset", "nicolette2008"], "Unknown preset"),
        ([*HARVESTMEN, "--method", "leslie"], "Unknown method"),
        ([*HARVESTMEN, "--out", __file__], "is a file"),
        (["simulate", "growth", "--out", "x.csv", "--set", "k=5"], "Did you mean 'K'"),
        (["simulate", "growth", "--out", "x.csv", "--set", "model=a"], "cannot choose the model"),
        (["compare", "absent", "also"], "does not exist"),
        (["viability", __file__], "damaged"),
        ([], "required"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(arguments, message, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_fit_from_a_later_format_asks_for_an_upgrade(tmp_path):
    pop.fit("growth", "example:simulated_richards", method="profile", quiet=True).save(tmp_path, report=False)
    with h5py.File(tmp_path / "posterior.nc", "r+") as file:
        file.attrs["popmodels_format"] = 99
    with pytest.raises(pop.InputError, match="Upgrade"):
        pop.load(tmp_path)


def test_every_example_is_listed_and_reads(capsys):
    assert main(["examples"]) == main(["models"]) == 0
    printed = capsys.readouterr().out
    for name in EXAMPLES:
        assert f"example:{name}" in printed
        assert len(pop.example(name).to_frame()) > 5


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()


def test_help_and_refusals_do_not_import_jax():
    code = """
import contextlib, io, sys
from numpyro_popmodels.cli import main
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
    main(["--help"])
print(main(["fit", "state-space", "example:humpback"]), end=" ")
print(main(["fit", "jolly-seber", "example:harvestmen", "--prior", "x=1"]))
print("jax" in sys.modules)
"""
    assert python(code) == ["2", "2", "False"]


def test_importing_changes_no_jax_setting_and_creates_no_array():
    code = """
import jax, numpyro
before, arrays = dict(jax.config.values), len(jax.live_arrays())
import numpyro_popmodels as pop
[getattr(pop, name) for name in pop.__all__], [getattr(pop.models, name) for name in pop.models.__all__]
print(before == dict(jax.config.values), len(jax.live_arrays()) - arrays)
"""
    assert python(code) == ["True", "0"]
